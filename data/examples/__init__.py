"""Real data sets, read from an installed package or a pinned download."""
