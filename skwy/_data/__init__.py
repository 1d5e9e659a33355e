"""The user's X, y, groups and strata, as checked columns and integer codes."""
