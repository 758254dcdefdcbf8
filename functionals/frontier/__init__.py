"""How efficient the units of a spatial frontier are, and how sure we can be of their order."""

from econzoo.functionals.frontier.efficiencies import decompose, efficiency
from econzoo.functionals.frontier.summaries import ranks, signal_to_noise

__all__ = ["decompose", "efficiency", "ranks", "signal_to_noise"]
