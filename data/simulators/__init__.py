"""Simulators written straight from each model's equations, sharing no code with it."""
