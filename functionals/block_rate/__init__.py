"""What a fit of ``block_rate_demand`` says about blocks, new tariffs and welfare."""

from econzoo.functionals.block_rate.choices import block_probabilities, overall_elasticity
from econzoo.functionals.block_rate.reforms import equivalent_variation, predict

__all__ = ["block_probabilities", "equivalent_variation", "overall_elasticity", "predict"]
