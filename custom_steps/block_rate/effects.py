"""All that is normal given each bill's component: terms, shared effects and accounts."""

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import expit, logit

from econzoo.custom_steps.block_rate import kernels
from econzoo.custom_steps.block_rate.kernels import ODDS, PERSISTENCE, PRICE, SIGMAS
from econzoo.custom_steps.hooks.fused import Values
from econzoo.equations.block_rate.bills import Bills
from econzoo.equations.block_rate.regression import Regression, whiten
from econzoo.equations.block_rate.spec import GAMMA_SHAPES, ODDS_SD, SHARED

_PRICE_MOVES = 5


class Effects(Regression):
    """The regression, and the chain's state in it.

    Attributes
    ----------
    scales : numpy.ndarray
        As in `kernels`.
    scores : numpy.ndarray
        One for each column. Those of the terms, which come first, are the step's and are zero here.
    accounts : numpy.ndarray
        Each account's taste, and then its wandering.
    """

    def __init__(self, bills: Bills, terms: np.ndarray, term_sds: np.ndarray) -> None:
        super().__init__(bills, terms)
        self.spec = spec = bills.spec
        priors, prices = spec.priors, 0
        sds: dict[str, Any] = {"terms": term_sds}
        sds |= {name: 1.0 for name in (*SHARED, "average")}
        if spec.blurred:
            prices, sds["marginal"] = bills.prices.shape[2], [0, *priors.elasticity_sd]
        self.shared = [name for name in self.places if name in SHARED]
        self.single = [part.name for part in bills.effects if part.name not in SHARED]
        sd, owner = np.empty(self.size), np.zeros(self.size, np.int64)
        for name, place in self.places.items():
            sd[place] = (priors.scales | sds)[name]
            owner[place] = SIGMAS + self.shared.index(name) if name in SHARED else 0
        self.others = 0.0  # the cross products of the accounts outside a sample
        if (summary := spec.summary) is not None:
            left = summary.observed - summary.design[:, self.places["terms"]] @ priors.mean[1:]
            self.others = (rows := np.column_stack([summary.design, left])).T @ rows
        # An effect's means are left in its rows, to keep them sparse, and taken off the accounts'.
        self.centred, self.means = slice(0, 0), np.zeros((self.codes.max() + 1, 0))
        if centred := {part.name: part.means for part in self.parts if part.means is not None}:
            places = [self.places[name] for name in centred]  # which are adjacent
            self.centred = slice(places[0].start, places[-1].stop)
            self.means = np.hstack(list(centred.values()))
        shapes = [GAMMA_SHAPES.get(f"sigma_{name}", 1.0) for name in self.shared]
        rates = np.divide(shapes, [priors.scales[f"sigma_{name}"] for name in self.shared])
        moments = [(priors.mean[0], priors.sd[0]), (priors.odds_mean, ODDS_SD), (0, 0)]
        moments += zip(shapes, rates, strict=True)
        period = self.places.get("period", slice(0, 0))
        slopes = bills.slopes if prices else np.zeros(2)
        periods = int(period.start), int(period.stop - period.start)
        self.prior = kernels.Prior(sd, owner, *periods, prices, slopes, np.array(moments))
        self.learned = spec.options.perceived_price == "learned"
        # The scales move again, where that costs little beside the bills.
        again = np.clip(100 * len(terms) // self.size**3, 1, 4)
        free = np.flatnonzero([0, 0, periods[1], *np.ones(len(shapes))])
        self.free = np.tile(free, again)
        if "local" in self.shared:  # it and the periods' effects explain the same, on a ridge
            rivals = [PERSISTENCE, *(SIGMAS + self.shared.index(n) for n in ("period", "local"))]
            self.free = np.r_[self.free, rivals, rivals]
        self.wanders, depth = bills.waves.size > 0, self.basis.shape[1]
        # Where each entry of the basis finds its coefficient among all the accounts'.
        self._own = (depth * self.codes[:, None] + np.arange(depth)).astype(np.int32)

    def start(self, rng: np.random.Generator, tastes: np.ndarray) -> None:
        """No effects but the accounts' tastes, and scales from about their priors."""
        shape, rate = self.prior.moments[SIGMAS:].T
        sigmas = rng.lognormal(np.log(shape / rate))
        odds = rng.normal(0, 2) if self.learned else -np.inf
        self.scales = np.r_[0.0, odds, rng.random(), sigmas]
        self.wander = self.spec.priors.scales.get("sigma_wander", 1.0) * rng.uniform(0.2, 1.5)
        self.scores = np.zeros(self.prior.sd.size)
        self.accounts = tastes[:, None] * (np.arange(self.basis.shape[1]) == 0)

    def _innovations(self) -> np.ndarray:
        """The matrix that takes the periods' scores to independent ones."""
        count, rho = self.prior.periods, self.scales[PERSISTENCE]
        matrix = np.eye(count) - rho * np.eye(count, k=-1)
        matrix[1:] /= np.sqrt(1 - rho**2)
        return matrix

    def load(self, values: Values) -> None:
        """Take the state from the model's variables."""
        odds = logit(values.get("average_price_weight", 0.0))
        sigmas = [values[f"sigma_{name}"] for name in self.shared]
        first = values[self.spec.effects[0]], odds, values.get("period_persistence", 0.0)
        self.scales, self.wander = np.r_[first, sigmas], float(values.get("sigma_wander", 1.0))
        self.scores = scores = np.zeros(self.prior.sd.size)
        for name in self.shared:
            scores[self.places[name]] = values[f"{name}_score"]
        for name in self.single:
            scores[self.places[name]] = values[name] / self.spec.priors.scales[name]
        if place := self.places.get("period"):
            scores[place] = np.linalg.solve(self._innovations(), scores[place])
        if place := self.places.get("marginal"):
            scores[place][1:] = values["elasticity_by"] / self.prior.sd[place][1:]
        self.accounts = np.zeros((self.codes.max() + 1, self.basis.shape[1]))
        if self.basis.size:
            self.accounts[:, 0] = values["account_taste"]
        if self.wanders:
            self.accounts[:, 1:] = self.wander * values["wander_score"]

    def values(self) -> Values:
        """The state as the model's variables."""
        places, scores = self.places, self.scores
        values: Values = {}
        for name, sigma in zip(self.shared, self.scales[SIGMAS:], strict=True):
            own = scores[places[name]]
            values |= {f"sigma_{name}": sigma, f"{name}_score": own, f"{name}_effect": sigma * own}
        values |= {n: self.spec.priors.scales[n] * scores[places[n].start] for n in self.single}
        if "period" in places:
            values["period_score"] = self._innovations() @ values["period_score"]
            values["period_persistence"] = self.scales[PERSISTENCE]
        if place := places.get("marginal"):
            values["elasticity_by"] = (self.prior.sd * scores)[place][1:]
        if self.learned:
            values["average_price_weight"] = expit(self.scales[ODDS])
        if self.basis.size:
            values["account_taste"] = self.accounts[:, 0]
        if self.wanders:
            values["sigma_wander"] = self.wander
            values["wander_score"] = self.accounts[:, 1:] / self.wander
        return values

    def _coefficients(self, scores: np.ndarray) -> np.ndarray:
        stretch = kernels.stretches(self.prior, self.scales)
        found = stretch * scores
        if place := self.places.get("marginal"):
            found[place.start] = stretch[place.start]
            found[self.places["average"]] = expit(self.scales[ODDS]) * found[place]
            found[place] -= found[self.places["average"]]
        return found

    def total(self) -> np.ndarray:
        """What all but the terms add to each bill's mean."""
        coefficients, accounts = self._coefficients(self.scores), self.accounts.copy()
        accounts[:, :1] -= (self.means @ coefficients[self.centred])[:, None]
        own = kernels.combine(self._own, self.basis, accounts.ravel())
        return own + kernels.combine(self.index, self.value, coefficients)

    def _products(
        self, response: np.ndarray, weights: np.ndarray, sds: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        gram, own, cross = self.products(response, weights)
        if self.means.size:  # a taste's prior is then on the level plus those means
            weighted = self.means / sds[:, None] ** 2
            gram[self.centred, self.centred] += self.means.T @ weighted
            cross[:, 0, self.centred] += weighted
        return gram, own, cross

    def _draw_price(self, rng: np.random.Generator, gram: np.ndarray) -> None:
        """The price effect and the average price's weight lie on a ridge, and take several moves.

        Those are cheap once all columns but the prices' are integrated out.
        """
        prior, first = self.prior, self.places["marginal"].start
        # A unit prior is lent to the prices' columns and taken back, so they must be of unit size.
        squares = gram.diagonal()[first:-1]
        units = np.append(np.where(squares > 0, squares, 1.0) ** -0.5, 1.0)
        plain = prior._replace(sd=np.append(prior.sd[:first], units[:-1]), prices=0)
        root = np.linalg.cholesky(kernels.precision(plain, self.scales, gram))[first:, first:]
        left = prior._replace(sd=prior.sd[first:], owner=prior.owner[first:], periods=0)
        free = np.tile([PRICE, ODDS][: 1 + self.learned], _PRICE_MOVES)
        gram = (root @ root.T - np.eye(len(root))) / np.outer(units, units)
        kernels.draw_scales(rng, left, self.scales, free, gram)

    def update(
        self,
        rng: np.random.Generator,
        response: np.ndarray,
        weights: np.ndarray,
        levels: tuple[np.ndarray, np.ndarray],
        terms: np.ndarray,
    ) -> np.ndarray:
        """Draw the state, given the mean and sd of each account's component.

        ``terms`` are the present scores of the terms, and the result is their new ones.
        """
        (means, sds), place = levels, self.places["terms"]
        gram, own, cross = self._products(response - means[self.codes], weights, sds)
        if self.wanders:
            self.scores[place] = terms
            left = cross @ np.append(-self._coefficients(self.scores), 1.0)[:, None]
            rate = 1 / self.spec.priors.scales["sigma_wander"]
            self.wander = kernels.draw_wander(rng, own, left, sds, self.wander, rate)
        roots, white, _ = whiten(own, cross, sds, self.wander)
        gram += self.others - (flat := white.reshape(-1, len(gram))).T @ flat
        kernels.draw_scales(rng, self.prior, self.scales, self.free, gram)
        if self.prior.prices:
            self._draw_price(rng, gram)
        root = np.linalg.cholesky(kernels.precision(self.prior, self.scales, gram))
        noisy = root[-1, :-1] + rng.standard_normal(len(root) - 1)
        self.scores = solve_triangular(root[:-1, :-1].T, noisy, check_finite=False)
        coefficients = self._coefficients(self.scores)
        drawn = (flat @ np.append(-coefficients, 1.0)).reshape(own.shape[:2])
        drawn += rng.standard_normal(drawn.shape)
        for j in reversed(range(drawn.shape[1])):  # back substitution, for all accounts at once
            drawn[:, j] /= roots[:, j, j]
            drawn[:, :j] -= roots[:, j, :j] * drawn[:, j, None]
        drawn[:, :1] += (means + self.means @ coefficients[self.centred])[:, None]
        self.accounts, terms = drawn, self.scores[place].copy()
        self.scores[place] = 0.0
        return terms

    def prepare_slopes(self, regressors: np.ndarray) -> None:
        """Keep what `slopes` needs, for which rough sds of bills and accounts serve."""
        bill_sd = account_sd = self.spec.observed.std()
        if self.basis.size:
            bill_sd, account_sd = self.spec.usual.within, self.spec.usual.spread
        weights, found = np.full(len(regressors), bill_sd**-2), []
        for column in regressors.T:
            gram, own, cross = self._products(np.array(column), weights, np.ones(1))
            level = cross[:, :1].sum(axis=1)  # zeros without accounts
            levels = level / (own[:, :1, :1].sum(axis=2).sum(axis=1)[:, None] + account_sd**-2)
            gram -= level.T @ levels
            found.append((gram[-1, :-1], levels[:, -1]))
        self._gram, self._levels = gram, levels[:, :-1]
        self._by_columns, self._by_accounts = map(np.transpose, zip(*found, strict=True))

    def slopes(self) -> tuple[np.ndarray, ...]:
        """The regressions of the scores and of the accounts' tastes on those regressors.

        Also what the two add to each bill's mean, and the scores' prior precision.
        """
        stretch = kernels.stretches(self.prior, self.scales)
        whole, prior = (kernels.precision(self.prior, self.scales, k * self._gram) for k in (1, 0))
        free = slice(self.places["terms"].stop, stretch.size)
        scores = stretch[:, None] * self._by_columns
        scores[: free.start], scores[free] = 0.0, np.linalg.solve(whole[free, free], scores[free])
        tastes = self._by_accounts - self._levels @ (stretch[:, None] * scores)
        added = [kernels.combine(self.index, self.value, stretch * column) for column in scores.T]
        return scores, tastes, np.transpose(added) + tastes[self.codes], prior[:-1, :-1]
