"""What is tested: the built-in hypotheses, the user's own functions, and what they return."""
