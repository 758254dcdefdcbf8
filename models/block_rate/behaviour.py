"""What the fitted model says that households do: the kernels, for use after sampling."""

from econzoo.custom_steps.block_rate import effect_names
from econzoo.custom_steps.kernels.block_rate.budgets import build_budget
from econzoo.custom_steps.kernels.block_rate.households import (
    choose,
    draw_tastes,
    expected_use,
    state_probabilities,
)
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
