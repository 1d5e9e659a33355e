"""Speed and memory beside each peer. Run with ``python -m tests.benchmarks``."""
