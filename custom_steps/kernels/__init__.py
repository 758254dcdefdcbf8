"""Kernels that several steps share: pure functions of arrays and a ``Generator``."""
