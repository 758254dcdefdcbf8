"""Kernels of the general steps."""
