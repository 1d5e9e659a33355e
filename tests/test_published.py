"""The families that Stata's wyoung has published results for."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skwy
from tests.support import ignoring_advice

FAMILIES = [("auto", i) for i in range(10)] + [("wellness", i) for i in range(5)]


def load(shared, name):
    if name != "auto":
        return pd.read_csv(shared / "data" / "wellness" / f"{name}.csv")
    from causaldata import auto

    frame = auto.load_pandas().data
    return frame.assign(foreign=frame.foreign.cat.codes, mpg_band=frame.mpg // 11)


def build(spec):
    return getattr(skwy, spec["class"])(**spec["params"])


def printed_rounding(column, family):
    """Half of the last printed digit of each figure."""
    if family["name"].startswith("JAMA"):
        return 0.005
    if "spending" in family["name"]:
        return np.where(np.abs(family["published"][column]) > 1, 0.05, 0.0005)
    return 0.0005


@pytest.mark.parametrize(("source", "number"), FAMILIES)
def test_published_family(shared, source, number):
    family = json.loads((shared / "reference" / f"{source}.json").read_text())[number]
    hypotheses = [build(spec) for spec in family["hypotheses"]]
    test = skwy.WestfallYoung(hypotheses, build(family["resampler"]), random_state=0, n_jobs=-1)
    with ignoring_advice():
        test.fit(load(shared, family["data"]))
    table = test.summary(compare=["holm", "holm-sidak"]).rename(columns={"holm-sidak": "sidak"})

    for column, published in family["published"].items():
        published = np.array(published)
        if column == "westfall_young":
            variance = np.maximum(published * (1 - published), 0.01)
            error = np.sqrt(variance * (1 / test.n_resamples_ + 1 / family["published_draws"]))
            # The printed rounding, and four standard errors of the difference of two runs.
            assert (np.abs(test.adjusted_pvalues_ - published) <= 0.005 + 4 * error).all()
        elif source == "auto":
            assert_allclose(table[column], published, rtol=1e-5, err_msg=column)
        else:
            assert (np.abs(table[column] - published) <= printed_rounding(column, family)).all()


def test_every_family_is_covered(shared):
    for source in ("auto", "wellness"):
        families = json.loads((shared / "reference" / f"{source}.json").read_text())
        assert len(families) == sum(name == source for name, _ in FAMILIES)
