"""The three steps that serve any PyMC model."""
