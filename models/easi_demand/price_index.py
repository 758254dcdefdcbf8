"""What the price index of an incomplete system says of the numeraire, and how it was weighted."""

import warnings

import numpy as np
import pandas as pd

from econzoo.data.tables import describe_rows

# Standard errors. Nearly every published index has fixed weights, so leaving them takes this much.
_EVIDENCE = 4.0


def numeraire_price(table: pd.DataFrame, shares: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """The log price that makes p'w equal the log index, which is the last column of ``logs``."""
    if (none := shares[:, -1] == 0).any():
        raise ValueError(
            f"The numeraire's share is zero in {describe_rows(table, none)}, so its price "
            "cannot be worked out from price_index."
        )
    # The index's level would be divided by each household's share, and pass for a price.
    if np.abs(logs[:, -1]).min() > 1:
        warnings.warn(
            "price_index is far from 1 for every household, so the numeraire's price will be "
            "wrong. With reference=None, divide the index by its value at prices of 1.",
            stacklevel=4,
        )
    return (logs[:, -1] - (shares * logs)[:, :-1].sum(axis=1)) / shares[:, -1]


def _residuals(responses: np.ndarray, *regressors: np.ndarray) -> np.ndarray:
    design = np.column_stack(regressors)
    design = design - design.mean(axis=0)
    design /= np.maximum(np.abs(design).max(axis=0), np.finfo(float).tiny)
    responses = responses - responses.mean(axis=0)
    return responses - design @ np.linalg.lstsq(design, responses)[0]


def own_weight(shares: np.ndarray, prices: np.ndarray, controls: np.ndarray) -> tuple[float, float]:
    """How far the index follows a household's tastes, and the standard error of that.

    Tastes e move an index of own shares by e'p, and one of fixed weights not at all. So the slope
    of the index on e'p is 1 or 0. ``prices`` are logs, and end with the numeraire's.
    """
    index, known = (shares * prices).sum(axis=1), prices[:, :-1]
    markets = np.unique(index.round(9), return_inverse=True)[1]
    tastes = _residuals(shares[:, :-1], known, index, controls)
    # The numeraire's price holds the tastes under fixed weights: use what the others predict.
    relative = known - (prices[:, -1] - _residuals(prices[:, -1], known))[:, None]
    effect = (tastes * (relative - relative.mean(axis=0))).sum(axis=1)
    index, effect = _residuals(np.c_[index, effect], known, controls).T
    if index.std() < 1e-9 or (spread := effect @ effect) == 0:
        return 0.0, np.inf
    # The error under fixed weights, where a market's households share an index, and tastes too.
    error = np.linalg.norm(np.bincount(markets, effect * index)) / spread
    return float(effect @ index / spread), float(error)


def choose_weights(shares: np.ndarray, prices: np.ndarray, controls: np.ndarray) -> str:
    """``"fixed"``, unless the data show that the index is weighted by each household's shares."""
    slope, error = own_weight(shares, prices, controls)
    if slope < max(0.5, _EVIDENCE * error):
        return "fixed"
    warnings.warn(
        f"price_index moves with each household's own shares (slope {slope:.2f}, standard error "
        f"{error:.2f}), so it is taken to be weighted by them. The wrong choice biases B: say "
        "which it is with index_weights='own' or 'fixed'.",
        stacklevel=4,
    )
    return "own"
