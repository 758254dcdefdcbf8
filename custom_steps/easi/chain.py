"""The moves of a chain in which each cluster has its own cost function.

One normal is the case of one cluster, whose spread is constant.
"""

from typing import Any

import numpy as np

from econzoo.custom_steps.easi import coefficients, conditionals
from econzoo.custom_steps.easi.allocation import Average, Candidates, allocate
from econzoo.custom_steps.easi.coefficients import Stride
from econzoo.equations.easi.draw import Draw
from econzoo.equations.easi.likelihood import Members, fit_system
from econzoo.equations.easi.markets import times, total_effects
from econzoo.equations.easi.regression import Conditional, Position
from econzoo.equations.easi.spec import EASISpec
from econzoo.equations.easi.spread import spread_precision, spread_score
from econzoo.numerics.linalg import inverse_wishart

# Information serves until a precision changes by more than this. A rise would make trajectories
# unstable, and a fall only makes them short.
_FALL, _RISE = 1 / 4, 3.0
# A mixture's information is found in every sweep if that takes fewer multiplications than this.
_CHEAP = 6e6
# A draw has a sweep for each such part of the households that changes cluster in a sweep.
_SWITCHED, _MOST_SWEEPS = 0.06, 6
# With fewer households than this for a coefficient, single ones hold a cluster's curves in place.
_HOUSEHOLDS = 8
# Where more of a cluster than this lacks a good, its latent share hardly moves in a sweep.
_MOST_ZEROS, _CENSORED_SWEEPS = 0.8, 12


def leverages(design: np.ndarray, members: np.ndarray) -> np.ndarray:
    """That of each column of ``design`` in a regression on ``members``, with a weak prior."""
    products = members @ members.T
    products += np.diag(0.25 + 1e-9 * products.diagonal())
    white = np.linalg.inv(np.linalg.cholesky(products)) @ design
    return np.einsum("ri,ri->i", white, white)


class Kept:
    """The information of a linearised system, and what tells whether it is near another's.

    A household far out among a cluster's members can multiply its information by joining it. So
    the roots of all households' leverages in each good's regression are kept too, but for 1 / D.
    """

    def __init__(self, density: Conditional, design: np.ndarray, shrink: np.ndarray) -> None:
        self.information, self._reach = density.information(design), {}
        for k, rows, *_ in density.groups:
            members = design.take(rows, 1)
            reach = [leverages(design, members * each) for each in shrink[k].take(rows, 1)]
            self._reach[k] = np.sqrt(reach)
        self._whiteners = np.linalg.inv(np.linalg.cholesky(self._measure(density)[0]))

    def _measure(self, density: Conditional) -> tuple[np.ndarray, float]:
        """A precision for each cluster and level of markets, and the members' highest leverage."""
        spec, basis, found, highest = density.spec, density.spec.coordinates.basis, [], 0.0
        for group in density.groups:
            roots = group.shrink * self._reach[group.label].take(group.rows, 1)
            found.append(basis.T @ (roots @ roots.T * group.form) @ basis)
            highest = max(highest, roots.max() ** 2)
        for level, precision in density.market_precisions.items():
            pooled = spec.size * np.tensordot(density.portions, density.precisions, 1)
            parts = [pooled, (spec.levels[level].max() + 1) * precision]
            found.append(np.linalg.inv(np.linalg.inv(parts).sum(axis=0)))
        return np.array(found), highest

    def serves(self, density: Conditional) -> bool:
        """Whether it is near this conditional's information."""
        if [group.label for group in density.groups] != list(self._reach):
            return False
        precisions, leverage = self._measure(density)
        factors = np.linalg.eigvalsh(self._whiteners @ precisions @ self._whiteners.mT)
        return bool(factors.min() > _FALL and max(factors.max(), leverage) < _RISE)


class Chain(Draw):
    """A draw that moves.

    The model sums the ``widths`` out, so :meth:`move_households` draws them afresh before any other
    move. The system is linearised about the average coefficients ``anchor`` and the y ``utility``.
    Its information is costly, so it is ``kept`` while the chain is ``learning``. The momenta and
    the clusters' weights are carried from sweep to sweep, and are no part of the model.
    """

    def __init__(self, spec: EASISpec, rng: np.random.Generator) -> None:
        super().__init__(spec)
        self.rng, self.shortfall = rng, rng.exponential(0.01, self.shortfall.size)
        self.anchor, self.utility = np.zeros(spec.coordinates.size), spec.stone
        self.doubts = np.ones(spec.size)  # further widths, in the search for a start
        self.kept: Kept | None = None
        self.learning, terms = True, len(spec.coordinates.index) + 1
        self._cheap = spec.mixture and spec.shares.size * terms**2 * len(spec.goods) < _CHEAP
        self.momentum = rng.standard_normal(self.thetas.size + self.means.size)
        self.spread_momentum = rng.standard_normal(self.spread.shape)
        self.log_weights, self.persistence = np.full(spec.n_components, np.nan), 0.0
        # Whether a good is lacked often enough to be lacked by most of a sizeable cluster.
        least = _MOST_ZEROS / 10 if spec.mixture else _MOST_ZEROS
        self._censored = (spec.shares == 0).mean(axis=0).max() >= least
        self.diverging = False  # whether any trajectory has, since this was last cleared
        self._first_zero = np.searchsorted(spec.zeros[0], np.arange(spec.size + 1))
        self._powers = (spec.shares > 0).sum(axis=1) - 2.0  # of s, in the Jacobian

    def linearise(self) -> None:
        """Move the point about which the system is linearised to the present one."""
        self.anchor = self.portions @ self.thetas
        self.utility = fit_system(self.spec, self.anchor, self.exogenous).utility
        self.kept = None
        self.factor(self.conditional(self.groups()))

    def _most_lacked(self) -> tuple[float, int, int]:
        """The largest part of a sizeable cluster that lacks one good, that cluster and the good."""
        (households, goods), n_goods, sizes = self.spec.zeros, len(self.spec.goods), self.sizes
        counts = np.bincount(self.labels[households] * n_goods + goods, None, sizes.size * n_goods)
        lacking = counts / np.maximum(sizes, self.spec.size / 10).repeat(n_goods)
        return lacking.max(), *divmod(int(lacking.argmax()), n_goods)

    def sweeps_needed(self) -> int:
        """The less that the data say of the latent values, the more slowly the clusters move."""
        spec, last = self.spec, self.labels.copy()
        self.move_households()
        if self._most_lacked()[0] > _MOST_ZEROS:
            return _CENSORED_SWEEPS
        scarcity = spec.mixture * _HOUSEHOLDS * self.thetas.size / spec.size
        return min(int(max(np.mean(self.labels != last) / _SWITCHED, scarcity)) + 1, _MOST_SWEEPS)

    def make_concave(self) -> None:
        """Shrink the average price effects until they lie below the ceiling."""
        frame = self.spec.coordinates
        prices = self.thetas[:, -len(frame.price_directions) :]
        while True:
            average = self.portions @ prices
            if np.linalg.eigvalsh(self.spec.ceiling - frame.price_effects(average))[0] > 0:
                return self.linearise()
            prices -= average / 10

    @np.errstate(invalid="ignore", over="ignore", divide="ignore")  # of impossible clusters
    def move_households(self) -> float:
        """Update the concentration, the widths, the labels and the shortfalls.

        Returns an estimate of the log-likelihood with those summed out, up to a constant.
        """
        spec, frame = self.spec, self.spec.coordinates
        count, width = self.means.shape
        log_odds = -np.linalg.slogdet(self.roots)[1]
        if spec.mixture:
            given = (self.sizes, self.concentration, spec.priors.concentration, self.persistence)
            self.concentration = conditionals.move_weights(self.rng, self.log_weights, *given)
            log_odds += self.log_weights - np.logaddexp.reduce(self.log_weights)
        whiteners = self.whiteners
        white, tilt = np.empty((count, width, spec.size)), np.empty((count, spec.size))
        observed = self.observed - self.market_effects(slice(None))
        for k in range(count):
            fit = fit_system(spec, self.thetas[k], self.exogenous, self.means[k])
            gaps = frame.basis @ (observed - fit.mean)
            gaps *= self.shrink[k]
            np.matmul(whiteners[k], gaps, out=white[k])
            tilt[k] = np.where(fit.denominator > spec.least_denominator, fit.tilt, -np.inf)
        slacks = np.zeros((count, 0, 0))
        if spec.regular:
            slacks = spec.ceiling - frame.price_effects(self.thetas)
        volumes, outliers = log_odds[:, None] - self.log_scales.sum(axis=1), (0.0, 1.0)
        if (own := spec.spread) is not None:
            volumes += np.log(own.shares @ (1 / self.shrink))
            outliers = (float(own.outlier_log_odds(0.0, width)), own.outlier_scale)
        candidates = Candidates(white, tilt, self.shrink, whiteners, volumes)
        average = Average(spec.weights, self.portions, self.thetas @ self.thetas.T, slacks)
        state = (self.labels, self.widths, self.shortfall)
        zeros = (spec.shares, self._first_zero, spec.zeros[1])
        total = allocate(self.rng, state, zeros, candidates, average, outliers)
        self.widths *= self.doubts
        return total

    def factor(self, density: Conditional) -> np.ndarray:
        """The Cholesky factor of the precision of the linearised system.

        Whether the kept information serves depends only on what the coefficients' move holds fixed.
        """
        if self.kept is not None and self.kept.serves(density):
            return coefficients.factorise(self.kept.information + density.prior_precision)
        design = self.spec.design(self.utility, self.exogenous)
        if self.learning and not self._cheap:
            self.kept = Kept(density, design, self.shrink)
            information = self.kept.information
        else:
            information = density.information(design)
        return coefficients.factorise(information + density.prior_precision)

    def move_markets(self, density: Conditional, gaps: list[np.ndarray]) -> list[np.ndarray]:
        """Draw the markets' tastes and their covariances; returns the gaps less those effects.

        Tastes are the sum of a part with the learned covariance and one with the floor's, and the
        first is drawn given that sum, after a walk that finds the shape of a covariance far below
        its floor. Small tastes and a small covariance hold each other in place, so both are also
        multiplied by one factor (Yu and Meng 2011). The root of the multiplier has a half-normal
        prior, which leaves that factor normal.
        """
        rng, spec, totals = self.rng, self.spec, density.market_totals(gaps)
        self.tastes, information = density.markets.tastes(totals, rng), density.markets.information
        scale, rate, nu = spec.priors.market_scale, spec.priors.market_rate, len(spec.goods)
        for level, places in spec.levels.items():
            tastes, covariance = self.tastes[level], self.covariances[level]
            if floors := spec.priors.market_floors:
                floor, prior = floors[level] @ floors[level].T, self.multipliers[level] * scale
                covariance = conditionals.walk_covariance(rng, covariance, prior, floor, tastes)
                noise = rng.standard_normal((2, *tastes.shape))
                learned, rest = (
                    noise[0] @ np.linalg.cholesky(covariance).T,
                    noise[1] @ floors[level].T,
                )
                gain = np.linalg.solve(covariance + floor, covariance)
                tastes = learned + (tastes - learned - rest) @ gain
            scatter = self.multipliers[level] * scale + tastes.T @ tastes
            covariance = inverse_wishart(rng, float(nu + len(tastes)), scatter)
            multiplier = rng.gamma(0.5 + nu * len(scale) / 2)
            multiplier /= rate + np.trace(np.linalg.solve(covariance, scale)) / 2
            own, others = tastes[places], total_effects(spec.levels, self.tastes) - tastes[places]
            weighted = times(information, own)
            precision = np.vdot(weighted, own) + 2 * rate * multiplier
            shift = np.vdot(own, totals) - np.vdot(weighted, others)
            factor = rng.normal(shift / precision, precision**-0.5)
            self.tastes[level] = self.tastes[level] + (factor - 1) * tastes
            self.covariances[level] = factor**2 * covariance
            self.multipliers[level] = factor**2 * multiplier
        return density.less_markets(gaps, self.tastes)

    def move_covariances(self, groups: list[Members], errors: list[np.ndarray]) -> None:
        """Each is inverse Wishart, and its intercept's prior counts as one more error."""
        base = self.spec.base
        scales = base.scale + base.kappa * self.means[:, :, None] * self.means[:, None]
        for group, each in zip(groups, errors, strict=True):
            standard = self.standard_errors(group, each)
            scales[group.label] += standard @ standard.T
        degrees = base.nu + self.sizes + 1.0
        self.roots = conditionals.move_roots(
            self.rng, self.roots, scales, degrees, self.persistence
        )

    def move_spread(
        self, groups: list[Members], errors: list[np.ndarray], stride: Stride | None
    ) -> float:
        """Update the spread's coefficients; returns the chance of acceptance."""
        if (own := self.spec.spread) is None:
            return 1.0
        basis, whiteners, chance = self.spec.coordinates.basis, self.whiteners, 0.0
        spread = own.scale * self.rng.standard_normal(self.spread.shape)  # for the empty
        for (k, rows, *_), each in zip(groups, errors, strict=True):
            terms = [part.take(rows, 1) for part in self.spec.spread_terms]
            given = (own, (*terms, basis @ each / self.widths[rows]), whiteners[k].T @ whiteners[k])

            def density(flat: np.ndarray, given: Any = given) -> Position:
                return Position(flat, *spread_score(flat, *given))

            wide, old = basis @ self.roots[k], density(self.spread[k].ravel())
            factor = coefficients.factorise(spread_precision(*given, wide @ wide.T))
            momentum = self.spread_momentum[k].reshape(-1)
            new, outcome = coefficients.rotate(self.rng, density, old, factor, stride, momentum)
            spread[k] = new.theta.reshape(own.shape)
            chance += outcome.chance / len(groups)
            self.diverging |= outcome.diverging
        self.set_spread(spread)
        return chance

    def draw_first_stage(self) -> None:
        """Draw the first stage's coefficients, if there are any."""
        if self.first_stage.size:
            drawn = conditionals.draw_normal(self.rng, *self.first_stage_conditional())
            self.set_first_stage(drawn.reshape(self.first_stage.shape))

    def _stretch(self, k: int, good: int, factor: float) -> float:
        """Multiply a cluster's latent shares of a good, but for the effects of prices.

        The other goods make up the change in typical proportions. Returns the log Jacobian of the
        coefficients, the intercept, the covariance and the shortfalls.
        """
        spec, frame = self.spec, self.spec.coordinates
        own, (households, goods) = frame.basis[good], spec.zeros
        along = (factor - 1) * spec.standardiser[:, good] / (own @ spec.standardiser[:, good])
        free = np.vstack([frame.index[frame.rows[name]] for name in ("b", "D", "C", "controls")])
        chosen = (goods == good) & (self.labels[households] == k)
        self.thetas[k, free] += np.outer(self.thetas[k, free] @ own, along)
        self.means[k] += (frame.origin[good] + self.means[k] @ own) * along
        self.roots[k] += np.outer(along, own @ self.roots[k])
        self.shortfall[chosen] *= factor
        return (len(free) + len(own) + 2 + chosen.sum()) * np.log(factor)

    def _situation(self) -> tuple[Conditional, Position]:
        density = self.conditional(self.groups())
        return density, density(density.pack(self.thetas, self.means))

    def _log_density(self, k: int, density: Conditional, position: Position) -> float:
        """The conditional's value, with the terms in the shortfalls and in one covariance."""
        spec, precision = self.spec, density.precisions[k]
        degrees = self.sizes[k] + spec.base.nu + len(precision) + 2
        rest = degrees * np.linalg.slogdet(precision)[1] - np.vdot(spec.base.scale, precision)
        rest -= density.markets.log_determinant() if spec.levels else 0.0
        for group in density.groups:
            rest += 2 * self._powers[group.rows] @ np.log(group.stretch)
        return position.value + rest / 2

    def move_scale(self) -> tuple[Conditional, Position]:
        """Rescale a latent share that few of a cluster buy; returns the coefficients' conditional.

        As in a probit, the data say little of that scale and the shortfalls nearly all (Liu and
        Sabatti 2000). The markets' effects are integrated out, and must be drawn next.
        """
        (lacking, k, good), old = self._most_lacked(), self._situation()
        if lacking < _MOST_ZEROS:
            return old
        # Those who buy the good resist, and a little those who do not.
        change = 2.0 * self.rng.normal() / np.sqrt(self.sizes[k] * (4.1 - 4 * lacking))
        gain = -self._log_density(k, *old) + self._stretch(k, good, np.exp(change))
        new = self._situation()
        if gain + self._log_density(k, *new) > -self.rng.standard_exponential():
            return new
        self._stretch(k, good, np.exp(-change))
        return old

    def move_parameters(self, strides: Any = (None, None)) -> np.ndarray:
        """Update all but the households and the first stage; returns two chances of acceptance.

        ``strides`` are those of the coefficients and of the spread. By default both climb.
        """
        self.persistence = strides[0].persistence if strides[0] else 0.0
        density, old = self.move_scale() if strides[0] and self._censored else self._situation()
        spec, groups = self.spec, density.groups
        path = (self.factor(density), strides[0], self.momentum, self.anchor)
        new, outcome = coefficients.update(self.rng, spec, density, old, *path)
        self.thetas, self.means = density.unpack(new.theta)
        self.diverging |= outcome.diverging
        if spec.spread is not None and strides[0]:
            self.variances = conditionals.draw_variances(self.rng, spec, self.thetas)
        errors = self.move_markets(density, new.found) if spec.levels else new.found
        self.move_covariances(groups, errors)
        return np.array([outcome.chance, self.move_spread(groups, errors, strides[1])])
