"""The multivariate spatial panel of Mendonca and Medrano (2016)."""

from econzoo.models.panel.factory import spatial_panel
from econzoo.models.panel.priors import PanelPriors

__all__ = ["PanelPriors", "spatial_panel"]
