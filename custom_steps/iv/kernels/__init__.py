"""Kernels of the spatial instrumental-variables model."""
