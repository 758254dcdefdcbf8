"""What a spatial panel's draws mean: impacts, impulse responses, forecasts and stability."""

from econzoo.functionals.panel.forecasts import forecast
from econzoo.functionals.panel.multipliers import impacts, impulse_response, stability

__all__ = ["forecast", "impacts", "impulse_response", "stability"]
