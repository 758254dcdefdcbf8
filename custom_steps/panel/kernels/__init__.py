"""Kernels of the multivariate spatial panel."""
