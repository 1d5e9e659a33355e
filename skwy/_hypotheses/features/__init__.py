"""Every feature against the target, for feature selection."""
