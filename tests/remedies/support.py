"""A case is a piece of a message, a call that provokes it, and a call for each of its remedies."""

import re
import warnings
from functools import partial

import numpy as np
import pytest

from skwy import HolmAdjuster, WestfallYoung
from skwy.exceptions import SkwyWarning
from tests.support import make_trial

TRIAL = make_trial(400)


def drawn(hypotheses, resampler=None, *data, estimator=WestfallYoung, **options):
    """A fit with few draws, on the trial unless there are other data, that is yet to be made."""
    labels = {key: options.pop(key) for key in ("groups", "strata") if key in options}
    test = estimator(hypotheses, resampler, **{"n_resamples": 39, "random_state": 0} | options)
    return partial(test.fit, *(data or [TRIAL]), **labels)


def holm(hypotheses, *data, **labels):
    """The same without draws."""
    return partial(HolmAdjuster(hypotheses).fit, *(data or [TRIAL]), **labels)


def complaints(call):
    """The text of skwy's warnings and of the refusal, if any."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SkwyWarning)
        try:
            call()
            refusal = ""
        except (TypeError, ValueError) as error:
            refusal = str(error)
    return "\n".join([*(str(warning.message) for warning in caught), refusal])


def succeeds(call):
    """No refusal, no warning (they are errors here), and finite p-values or other numbers."""
    result = call()
    values = np.asarray(getattr(result, "adjusted_pvalues_", result), dtype=float)
    assert values.size
    assert np.isfinite(values).all()
    return result


def follow(message, fault, *remedies):
    assert re.search(message, complaints(fault))
    return [succeeds(remedy) for remedy in remedies]


def cases(table):
    """Run a test on each entry of a dict from a name to the arguments of `follow`."""
    return pytest.mark.parametrize("case", table.values(), ids=table.keys())
