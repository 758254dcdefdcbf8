"""From the shares that a survey records to what is consumed, where some goods are bought rarely.

The fit is of recorded shares, given all that a household consumes. A dearer rare purchase adds to
recorded expenditure, so the recorded share understates the change in spending on it.
"""

import numpy as np

from econzoo.equations.easi.purchases import Chance, consumed, log_recorded
from econzoo.functionals.easi.fitted import Fitted
from econzoo.functionals.easi.groups import living_standards
from econzoo.functionals.easi.households import Households

_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over the unit interval


class Purchases:
    """What some households bought. Unless ``rare``, that is what they consume.

    In totals, buyers stand for all consumers of a rare good. So they also make the cuts that all
    make to pay for it, in the goods that are bought more often.
    """

    def __init__(self, fitted: Fitted, chosen: Households) -> None:
        chances, self.shares = fitted.spec.purchase_chance, chosen.shares
        self.rare = chances is not None
        self.chances = np.ones(len(fitted.goods)) if chances is None else chances
        self.recorded = np.exp(log_recorded(fitted.spec, self.shares))[:, None]
        self.consumed = consumed(self.shares, self.chances) if self.rare else self.shares

    def _cuts(self, shares: np.ndarray) -> np.ndarray:
        parts = shares * (self.chances - self.chances.min())
        return parts / np.maximum(parts.sum(axis=1, keepdims=True), 1e-300)

    def spent(self, shares: np.ndarray) -> np.ndarray:
        """Recorded spending by good, over the budget, once they have these recorded shares."""
        if not self.rare:
            return shares
        rise = (self.shares @ self.chances / (shares @ self.chances))[:, None]
        return self.recorded * (rise * shares + (1 - rise) * self._cuts(shares))

    def derivatives(self, of_recorded: np.ndarray, places: np.ndarray, alone: bool) -> np.ndarray:
        """Those of :meth:`spent` for some households; if each stands ``alone``, of ``consumed``."""
        if not self.rare:
            return of_recorded
        shares = self.shares[places]
        used = (shares @ self.chances)[:, None]
        fall = (self.chances @ of_recorded / used)[:, None]  # in log recorded expenditure
        each = of_recorded - shares[..., None] * fall
        if alone:
            return each * (self.chances / used)[..., None]
        return self.recorded[places, None] * (each + self._cuts(shares)[..., None] * fall)


class Consumption:
    """Who bears a ``change`` in log prices: all who consume a good, and not only its buyers.

    That leaves totals as they are. Without instruments the survey cannot tell the two apart.
    """

    def __init__(self, fitted: Fitted, chosen: Households, change: np.ndarray) -> None:
        bought, spec = chosen.shares > 0, fitted.spec
        doubtful = change.any(axis=0) & bought.any(axis=0) & ~bought.all(axis=0)
        self.goods = np.flatnonzero(doubtful & fitted.instrumented)
        if not self.goods.size:
            return
        self.rows, self.bought, self.change = chosen.rows, bought[:, self.goods], change
        self.chances = [Chance(spec, spec.stage_regressors, good) for good in self.goods.tolist()]
        # One who consumes without buying does so as the buyer next below in living standards.
        order = np.argsort(living_standards(fitted)[chosen.rows], kind="stable")
        ranks = np.argsort(order)
        peers = [order[buys][np.maximum(buys.cumsum() - 1, 0)] for buys in self.bought[order].T]
        self.peers = np.column_stack(peers)[ranks]
        self.lots = (ranks * _GOLDEN % 1)[:, None]

    def relief(self, spent: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The cost of the change on what each ``spent``, less that on what it consumes."""
        buyers = np.average(self.bought, axis=0, weights=weights[self.rows])
        chance, spent = (
            np.array([each.at(weights[:-1]) for each in self.chances]),
            spent[:, self.goods],
        )
        consumes = self.bought | (self.lots * chance * (1 - buyers) < buyers * (1 - chance))
        used = np.where(consumes, chance * np.take_along_axis(spent, self.peers, 0), spent)
        return (self.change[:, self.goods] * (spent - used)).sum(axis=1)
