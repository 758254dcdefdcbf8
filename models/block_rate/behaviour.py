"""What the fitted model says that households do: the kernels, for use after sampling."""

from econzoo.custom_steps.block_rate.kernels.budgets import build_budget
from econzoo.custom_steps.block_rate.kernels.households import (
    choose,
    draw_tastes,
    expected_use,
    state_probabilities,
)
from econzoo.custom_steps.block_rate.problem import effect_names
from econzoo.models.block_rate.graph import METHODS

__all__ = [
    "METHODS",
    "build_budget",
    "choose",
    "draw_tastes",
    "effect_names",
    "expected_use",
    "state_probabilities",
]
