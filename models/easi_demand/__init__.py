"""The EASI demand system of Lewbel and Pendakur (2009), censored and with clustered tastes."""

from econzoo.models.easi_demand.factory import easi
from econzoo.models.easi_demand.priors import EASIPriors

__all__ = ["EASIPriors", "easi"]
