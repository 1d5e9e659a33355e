"""What is tested: `Estimate`, the built-in hypotheses, and the batched algebra that they share."""
