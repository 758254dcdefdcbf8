"""Speed, memory and repeated simulations. Run as ``python -m benchmarks``."""
