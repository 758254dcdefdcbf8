"""Kernels for Dirichlet-process mixtures of normals with a normal-inverse-Wishart base."""
