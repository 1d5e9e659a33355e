"""The errors and the warning that skwy raises."""

__all__ = ["DesignError", "ResamplingError", "SkwyWarning"]


class DesignError(ValueError):
    """The hypotheses and the resampler do not make a valid test of these data."""


class ResamplingError(ValueError):
    """Too many draws failed for the result to mean anything."""


class SkwyWarning(UserWarning):
    """The fit finished, but something in it deserves a look."""
