"""Demand under block tariffs."""

from econzoo.models.block_rate.factory import block_rate_demand
from econzoo.models.block_rate.priors import BlockRatePriors

__all__ = ["BlockRatePriors", "block_rate_demand"]
