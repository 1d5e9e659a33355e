"""The estimators and functions that users call, with their tables and plots."""
