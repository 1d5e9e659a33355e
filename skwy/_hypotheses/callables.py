"""The user's own function as a bound hypothesis. It has no kernel, so it is refitted."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from skwy._data.sample import Dataset, Sample
from skwy._hypotheses.base import BoundHypothesis
from skwy._hypotheses.results import read


class BoundCallable(BoundHypothesis):
    def __init__(self, function: Callable, sample: Sample) -> None:
        self.function, self.takes_groups = function, takes_groups(function)
        observed, info = read(self.call(sample.dataset()))
        if info.labels and info.takes_every_column:  # it cannot know the design's own columns
            kept = [
                i for i, label in enumerate(info.labels) if label.outcome not in sample.reserved
            ]
            observed, info = observed.subset(np.array(kept, dtype=int)), info.subset(kept)
        self.observed, self.info = observed, replace(info, is_given_groups=self.takes_groups)

    def call(self, data: Dataset) -> Any:
        if self.takes_groups:
            return self.function(data.X, data.y, groups=data.groups)
        return self.function(data.X, data.y)


def takes_groups(function: Callable) -> bool:
    try:
        return "groups" in inspect.signature(function).parameters
    except (TypeError, ValueError):  # some compiled callables have no signature
        return False
