"""The posterior odds that a parameter has the sign that theory gives it."""

import numpy as np
import xarray as xr

from econzoo.data.arguments import check_choice, check_flag
from econzoo.data.stored import Sampled
from econzoo.functionals.diagnostics.chains import VarNames, read_draws, warn_of_gaps


def sign_odds(
    idata: Sampled,
    var_names: VarNames = None,
    *,
    sign: str = "positive",
    reference: float = 0.0,
    pooled: bool = False,
) -> xr.Dataset:
    """The posterior odds of a sign: the draws that have it over the draws that do not.

    They are a Bayes factor only if the prior gives that sign even odds.

    Parameters
    ----------
    idata, var_names
        As for :func:`geweke`.
    sign : {"positive", "negative"}
    reference : float
        The sign is that of the parameter less this. Demand is elastic if the price elasticity
        has ``sign="negative"`` with ``reference=-1``.
    pooled : bool
        Join the chains.

    Returns
    -------
    xarray.Dataset
        Each variable's odds by chain and element. Infinity says only that no draw had the
        other sign, so that the odds are about the effective sample size or more.

    Examples
    --------
    >>> import numpy as np
    >>> from econzoo.functionals import diagnostics
    >>> diagnostics.sign_odds(np.array([0.3, -0.1, 0.2, 0.5]), pooled=True)["x"].item()
    3.0
    """
    check_choice("sign", sign, ("positive", "negative"))
    check_flag("pooled", pooled)
    if not np.isfinite(reference):
        raise ValueError(f"reference must be a finite number, not {reference!r}.")
    draws = read_draws(idata, var_names)
    warn_of_gaps(draws)
    sample = ["chain", "draw"] if pooled else ["draw"]
    agreeing = (draws > reference if sign == "positive" else draws < reference).sum(sample)
    return (agreeing / (draws.count(sample) - agreeing)).drop_attrs()
