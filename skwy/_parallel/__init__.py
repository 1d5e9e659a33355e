"""Run blocks of draws on workers, and leave the user's process as it was. No statistics here."""
