"""Kernels for demand under block tariffs."""
