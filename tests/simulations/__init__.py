"""Error rates, power and coverage, measured on simulated data."""
