"""Tests of models that other libraries fit. None of those libraries is imported."""

from skwy._hypotheses.fitted.model import FittedModel

__all__ = ["FittedModel"]
