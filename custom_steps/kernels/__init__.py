"""Pure numba functions of arrays and a ``numpy.random.Generator``."""
