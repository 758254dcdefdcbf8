"""What the mean of some bills is made of, besides the formula's terms and the choice of block."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from econzoo.equations.block_rate.households import Households
from econzoo.equations.block_rate.response import Offer
from econzoo.equations.block_rate.spec import SHARED, BlockRateSpec
from econzoo.equations.block_rate.usual import means_by, within

SIZE_TERM = "account size"
RESPONSE_GROUPS = 60


class Effect(NamedTuple):
    """``size`` coefficients, of which each bill takes those in its ``index``, times its ``value``.

    If there are ``means``, each account's row of them is taken off its bills.
    """

    name: str
    size: int
    index: np.ndarray  # type: ignore[assignment]
    value: np.ndarray
    means: np.ndarray | None = None

    @property
    def variable(self) -> str:
        """The name of its coefficients in the model."""
        return f"{self.name}_effect" if self.name in SHARED else self.name

    def at(self, coefficients: Any, accounts: Any = None) -> Any:
        """What it adds to each bill, whose account is at that place; for tensors too."""
        total = (coefficients[self.index] * self.value).sum(axis=1)
        if self.means is not None:
            total -= (coefficients * self.means).sum(axis=1)[accounts]
        return total


def dense(name: str, value: np.ndarray) -> Effect:
    """An effect with a coefficient for each column."""
    index = np.broadcast_to(np.arange(value.shape[1]), value.shape)
    return Effect(name, value.shape[1], index, value)


def threshold_scale(fitted: Households, homes: Households) -> np.ndarray:
    """How high each bill's thresholds are, in logs; with accounts, among those of its tariff."""
    old, new = (np.log(each.limits[each.rows, :-1]) for each in (fitted, homes))
    gaps = np.zeros((2, len(homes.rows)))
    groups = [each.groups * (fitted.accounts is not None) for each in (fitted, homes)]
    for before, after in zip(old.T, new.T, strict=False):
        # A threshold that is next to nothing stands for a block that the customer lacks.
        least = np.median(before[np.isfinite(before)]) - 10 if np.isfinite(before).any() else np.inf
        had, has = (np.isfinite(each) & (each > least) for each in (before, after))
        shares = means_by(groups[0], 1.0 * had)
        usual = means_by(groups[0], np.where(had, before, 0.0)) / np.where(shares > 0, shares, 1.0)
        has &= shares[groups[1]] > 0
        gaps += np.where(has, after - usual[groups[1]], 0.0), has
    return gaps[0] / np.maximum(gaps[1], 1)


def common_price(spec: BlockRateSpec, homes: Households) -> np.ndarray:
    """Each bill's marginal price at one use for all."""
    use = np.full(len(homes.rows), spec.y.mean())
    return Offer(homes, spec.linear).perceived(use, spec.blur_scale).prices[0]


def mean_price(spec: BlockRateSpec, homes: Households) -> np.ndarray:
    """Each account's mean of `common_price`, less that of the fitted bills."""
    old, new = (common_price(spec, each) for each in (spec.homes, homes))
    return new - within(homes.codes, new) - old.mean()


class Bills:
    """The fitted table's bills at ``rows``, which hold whole accounts."""

    def __init__(self, spec: BlockRateSpec, rows: np.ndarray) -> None:
        self.spec, self.rows = spec, rows
        self.homes = spec.homes if len(rows) == len(spec.y) else spec.homes.take(rows)
        self.offer = Offer(self.homes, spec.linear)

    @cached_property
    def accounts(self) -> np.ndarray:
        """The numbers of their accounts."""
        return np.unique(self.homes.codes)

    @cached_property
    def codes(self) -> np.ndarray:
        """Each one's place among those; all zero without accounts."""
        if self.homes.accounts is None:
            return np.zeros(len(self.rows), np.int64)
        return np.searchsorted(self.accounts, self.homes.accounts)

    @cached_property
    def levels(self) -> np.ndarray:
        """The usual use of each one's account."""
        return self.spec.usual.levels[self.homes.accounts]

    @cached_property
    def sizes(self) -> np.ndarray:
        """The standard size of each one's account."""
        return self.spec.usual.sizes(self.levels)

    @cached_property
    def waves(self) -> np.ndarray:
        """What each one's ``wander_score`` multiply."""
        history = self.spec.history
        if history is None or history.times is None or self.homes.accounts is None:
            return np.zeros((len(self.rows), 0))
        return self.spec.waves[history.times[self.rows]]

    @cached_property
    def effects(self) -> list[Effect]:
        """Those that bills share, and then single coefficients."""
        if (history := self.spec.history) is None:
            return []
        spec, rows, found = self.spec, self.rows, []
        coded = {"tariff": history.tariffs, "period": history.times, "local": history.cells}
        for name, codes in coded.items():
            if codes is not None:
                count = len(spec.homes.tariff_names) * (name == "tariff" and history.by_name)
                size = max(int(codes.max()) + 1, count)
                found.append(Effect(name, size, codes[rows, None], np.ones((len(rows), 1))))
        if "sigma_size" in spec.priors.scales:
            found.append(self._by_size())
        if "sigma_response" in spec.priors.scales:
            found.append(self._by_account_group())
        if "trend" in spec.priors.scales and history.times is not None:
            found.append(dense("trend", history.positions[history.times[rows], None] - 0.5))
        centred = history.centred if spec.blurred else ()
        found = [self._centred(effect) if effect.name in centred else effect for effect in found]
        return found + controls(spec, self.homes)

    def _by_size(self) -> Effect:
        """Each period and tariff has an effect on large accounts against small ones, as on all.

        So it has on accounts that differ in the terms of the price effect.
        """
        history, index, value, size = self.spec.history, [], [], 0
        assert history is not None
        for codes in (each for each in (history.times, history.tariffs) if each is not None):
            used, codes = np.unique(codes, return_inverse=True)
            varies = [True]  # a term that a whole period shares, such as a season, has its effect
            if (terms := history.elasticity_design) is not None:
                varies += list(within(codes, terms).std(axis=0) > 1e-9 * terms.std(axis=0))
            for column in (self.interactions / history.elasticity_spreads).T[varies]:
                index.append(size + codes[self.rows])
                value.append(column)
                size += used.size
        return Effect("size", size, np.transpose(index), np.transpose(value))

    def _by_account_group(self) -> Effect:
        """A slope for each group of accounts, in its price relative to the period's.

        Accounts respond differently, and their own swings may follow their prices. These slopes
        widen the elasticity's interval as clustering by the groups would.
        """
        spec, codes = self.spec, self.spec.homes.codes
        assert spec.history is not None and spec.history.times is not None
        prices = within(spec.history.times, within(codes, common_price(spec, spec.homes)))
        prices *= spec.y.mean() / spec.price_centre if spec.linear else 1.0
        groups = codes[:, None] % RESPONSE_GROUPS
        return Effect("response", int(groups.max()) + 1, groups[self.rows], prices[self.rows, None])

    def _centred(self, effect: Effect) -> Effect:
        """Less each account's mean, so that accounts' levels say nothing of it or of prices."""
        places = (effect.size * self.codes[:, None] + effect.index).ravel()
        sums = np.bincount(places, effect.value.ravel(), effect.size * self.accounts.size)
        means = sums.reshape(-1, effect.size) / np.bincount(self.codes)[:, None]
        return effect._replace(means=means)

    @cached_property
    def interactions(self) -> np.ndarray:
        """What ``elasticity_by`` multiplies."""
        history = self.spec.history
        given = None if history is None else history.elasticity_design
        return interactions(self.spec, self.sizes, None if given is None else given[self.rows])

    @cached_property
    def _changes(self) -> np.ndarray:
        """The two prices less those on the account's first bill: all that a season multiplies."""
        prices = self.offer.perceived(self.levels, self.spec.blur_scale).prices
        history, keys = self.spec.history, [prices[1], prices[0]]
        if history is not None and history.times is not None:
            keys.append(history.times[self.rows])
        order = np.lexsort([*keys, self.codes])
        return prices - prices[:, order[np.searchsorted(self.codes[order], self.codes)]]

    @cached_property
    def slopes(self) -> np.ndarray:
        """The two prices' slopes in use, averaged over the bills whose prices changed.

        One slope serves all in the fit. Accounts near a threshold respond less to weather too, so
        a slope for each would let any common shock pass for evidence on the elasticity.
        """
        weights = (within(self.codes, self._changes.T) ** 2).sum(axis=1)
        slopes = self.offer.perceived(self.levels, self.spec.blur_scale).slopes
        return np.average(slopes, axis=1, weights=weights if weights.any() else None)

    def multiplied(self, changes: np.ndarray) -> np.ndarray:
        """By price and bill: a change in that price, and then times each of `interactions`."""
        return changes[:, :, None] * np.column_stack([np.ones(len(self.rows)), self.interactions])

    @cached_property
    def prices(self) -> np.ndarray:
        """Those of the marginal and the average price, less their account's means."""
        return np.array([within(self.codes, each) for each in self.multiplied(self._changes)])


def controls(spec: BlockRateSpec, homes: Households) -> list[Effect]:
    """What stands for needs that go with thresholds, and tastes that go with a town's prices."""
    scales, found = {} if spec.history is None else spec.priors.scales, []
    if "threshold_effect" in scales:
        found.append(dense("threshold_effect", threshold_scale(spec.homes, homes)[:, None]))
    if "mean_price_effect" in scales:
        found.append(dense("mean_price_effect", mean_price(spec, homes)[:, None]))
    return found


def interactions(spec: BlockRateSpec, sizes: np.ndarray, terms: np.ndarray | None) -> np.ndarray:
    """The account's size and any terms, from their means over the fitted table, in their units."""
    if spec.history is None or not spec.history.elasticity_terms:
        return np.zeros((len(sizes), 0))
    found = np.column_stack([np.tanh(sizes), *([] if terms is None else [terms])])
    return found - spec.history.elasticity_centres
