"""Simulated data with known effects, for examples and tests."""

from skwy.datasets._experiment import make_experiment

__all__ = ["make_experiment"]
