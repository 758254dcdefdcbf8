"""The steps of the spatial stochastic frontier, and what they share."""
