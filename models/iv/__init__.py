"""Instrumental variables with spatial effects (Ramirez-Hassan and Montoya-Blandon 2015)."""

from econzoo.models.iv.factory import spatial_iv
from econzoo.models.iv.priors import IVPriors

__all__ = ["IVPriors", "spatial_iv"]
