"""The spatial stochastic frontier of Carvalho (2018)."""

from econzoo.models.frontier.factory import spatial_frontier
from econzoo.models.frontier.priors import FrontierPriors

__all__ = ["FrontierPriors", "spatial_frontier"]
