"""Algebra with no economics in it, and the one way to compile a kernel. Nothing here is public."""
