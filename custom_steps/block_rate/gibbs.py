"""The fused step for demand under block tariffs, with its start and its tuning."""

from collections.abc import Callable

import numpy as np
from scipy import optimize
from scipy.linalg import helmert

from econzoo.custom_steps.block_rate.marginal import Evaluation, Marginal
from econzoo.custom_steps.hooks.fused import HAMILTONIAN_STATS, Draws, FusedStep, Values, one_draw
from econzoo.custom_steps.moves import hamiltonian
from econzoo.custom_steps.moves.warm_up import WarmUp
from econzoo.equations.block_rate.response import tier_name
from econzoo.equations.block_rate.shapes import expand, trade_variance
from econzoo.equations.block_rate.spec import BlockRateSpec
from econzoo.equations.block_rate.usual import means_by, within

Density = Callable[[np.ndarray], Evaluation]

_STARTS, _REVIEW, _MOST_STEPS, _MOST_REPEATS = 3, 20, 100, 3
# In radians. Near a half turn each draw mirrors the last: means look exact, and sds hardly mix.
_TURN = 0.6 * np.pi


def curvature_root(density: Density, x: np.ndarray, widest: np.ndarray) -> np.ndarray:
    """A root of the inverse curvature, which is nowhere wider than the sds in ``widest``."""
    slope = density(x).gradient
    rows = np.array([slope - density(x + 1e-4 * step).gradient for step in np.diag(widest)])
    values, vectors = np.linalg.eigh(0.5e4 * (rows * widest + (rows * widest).T))
    return widest[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1.0))


def climb(density: Density, x: np.ndarray, widest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some way towards the nearest mode; returns the point, and the root that guided it."""
    root = curvature_root(density, x, widest)

    def downhill(z: np.ndarray) -> tuple[float, np.ndarray]:
        found = density(x + root @ z)
        return min(-found.value, 1e100), -found.gradient @ root

    limits = {"maxfun": 30, "gtol": 0.2, "ftol": 0}
    found = optimize.minimize(downhill, 0 * x, jac=True, method="L-BFGS-B", options=limits)
    return x + root @ found.x, root


class Tuning(WarmUp):
    """A warm-up that also fits the moves' length and number to the reported parameters.

    Attributes
    ----------
    steps, turn : float
        The most leaps in a move, and the most radians.
    repeats : int
        How many moves should make a draw. More than one only where no length of move serves.
    """

    def __init__(self, root: np.ndarray, watched: int, target: float = 0.9) -> None:
        """``watched`` is how many of the first coordinates are reported."""
        super().__init__(0.3, root, target=target)
        self.watched, self.steps, self.turn, self.repeats = watched, 8.0, _TURN, 1
        self._moves, self._points = list[np.ndarray](), list[np.ndarray]()

    @property
    def length(self) -> float:
        """That of the next move."""
        return min(self.steps * self.step, self.turn)

    def learn_from(self, chance: float, path: list[np.ndarray], gradient: np.ndarray) -> None:
        """Note a move by the points on its path, or by its start alone if it was rejected."""
        self._moves.append(np.array([path[0], path[len(path) // 2], path[-1]])[:, : self.watched])
        self._points.append(path[-1][: self.watched])
        if len(self._moves) >= max(_REVIEW, len(self._points) // 8):
            self._fit_length()
        if self.learn(chance, path[-1], gradient) and (tens := len(self._points) // 24) > 10:
            batches = np.reshape(self._points[-10 * tens :], (tens, 10, -1))
            # The share of the variance that the means of ten moves keep.
            kept = batches.mean(axis=1).var(axis=0) / np.maximum(batches.var(axis=(0, 1)), 1e-300)
            self.repeats = int(np.clip(10 * kept.max() - 2.0, 1, _MOST_REPEATS))

    def _fit_length(self) -> None:
        """Go further while the slowest coordinate is slow, and was still on its way at the end."""
        starts, middles, ends = np.transpose(self._moves, (1, 0, 2))
        half, whole = (((points - starts) ** 2).mean(axis=0) for points in (middles, ends))
        jumps = whole / np.maximum(2 * ends.var(axis=0), 1e-300)
        slowest, self._moves = np.argmin(jumps), []
        if jumps[slowest] < 0.7 and whole[slowest] > 1.5 * half[slowest]:
            self.steps, self.turn = min(1.4 * self.steps, _MOST_STEPS), 1.4 * self.length
        elif jumps[slowest] > 1.0 or whole[slowest] < 1.2 * half[slowest]:
            self.steps, self.turn = max(self.steps / 1.25, 3.0), self.turn / 1.25
        self.turn = max(self.turn, _TURN)


class BlockRateGibbs(FusedStep):
    """Updates all variables of ``block_rate_demand``. Plain ``pm.sample`` picks it by itself.

    A draw has two parts. Given each bill's component, all that is normal is drawn at once, after
    the sds of the shared effects, from which it is integrated out; with blurred thresholds that
    takes in the elasticity. Then a Hamiltonian move, which reports ``diverging``, updates the rest
    with each bill's taste and component integrated out. Further moves jump between splits of the
    variance, or between shapes of the noise.

    Parameters
    ----------
    vars : list of variables, optional
        All the model's free variables.
    model : pymc.Model, optional
    """

    name = "block_rate_gibbs"
    stats_dtypes_shapes = HAMILTONIAN_STATS
    _x: np.ndarray
    _found: Evaluation

    def prepare(self) -> None:
        self.spec: BlockRateSpec = self.problem
        self.density = density = Marginal(self.spec)
        bills, accounts = density.shapes[:2]
        self._watched = density.size + density.shapes.sds
        sizes = {"taste_shape": 3 * (bills - 1), "odd_shape": 3} if bills > 1 else {}
        sizes |= {"account_shape": 3 * (accounts - 1), "account_spread": 2} if accounts > 1 else {}
        ends = self._watched + np.cumsum(list(sizes.values()))
        self._places = {
            name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)
        }
        self._contrasts = {count: helmert(count) for count in (bills, accounts) if count > 1}
        self._widest = np.ones(self._watched + sum(sizes.values()))
        self._widest[: density.size] = self.spec.priors.sd[: density.size]
        if self.spec.priors.conjugate:
            self._widest[: density.size] *= self.spec.y.std()
        if density.walls is not None:
            self._widest[0] = 1.0

    def reset_tuning(self) -> None:
        self.tuning: Tuning | None = None

    def stop_tuning(self) -> None:
        super().stop_tuning()
        if self.tuning is not None:
            self.tuning.finish()

    def _guess(self) -> None:
        """Start from a regression at a price effect of the usual sign, with random shapes."""
        rng, density, priors, y = self.rng, self.density, self.spec.priors, self.spec.observed
        usual = y.mean() / self.spec.price_centre if self.spec.linear else 1.0
        price = min(priors.mean[0], 0.0) - rng.uniform(0.05, 0.6) * min(priors.sd[0], 1.5 * usual)
        left, others = y - price * density.regressors[:, 0], density.regressors[:, 1:]
        prior = (y.std() / priors.sd[1:]) ** 2
        rest = np.linalg.solve(
            others.T @ others + np.diag(prior), left @ others + prior * priors.mean[1:]
        )
        left -= others @ rest
        split = [np.exp(rng.uniform(0.0, 1.2))] * density.shapes.split
        sds = [max(left.std(), 0.05 * y.std()), *split]
        if (effects := density.effects) is not None:
            effects.start(rng, 0.9 * means_by(effects.codes, left))
            effects.scales[0] = price
        shapes = 0.7 * rng.standard_normal(self._widest.size - self._watched)
        if density.shapes.account_parts:
            # From a wide start the mixture takes the outliers for itself, and is slow to let go.
            usual, rows, history = self.spec.usual, self.spec.fitted, self.spec.history
            gaps, times = y - usual.bills[rows], None if history is None else history.times
            gaps = np.abs(gaps if times is None else within(times[rows], gaps))
            sds = [max(np.quantile(gaps, 0.68), 0.05 * usual.within), *split, usual.spread]
            if place := self._places.get("odd_shape"):
                shapes[place.start - self._watched] += 1.5
        self._place(np.append(price, rest), np.r_[np.log(sds), shapes])

    def _place(self, coefficients: np.ndarray, rest: np.ndarray) -> None:
        """Put the chain at these coefficients and other coordinates, and at the present effects."""
        self._x = np.append(self.density.coordinates(coefficients), rest)
        self.density.anchor(coefficients)
        self._found = self.density(self._x)

    def _move_effects(self) -> None:
        if self.density.effects is not None:
            self._place(self.density.draw_effects(self.rng, self._x), self._x[self.density.size :])

    def _climb(self, rounds: int) -> np.ndarray:
        """Go some way towards the nearest mode; returns the root of the last curvature."""
        for _ in range(rounds):
            self._move_effects()
            self._x, root = climb(self.density, self._x, self._widest)
        self._found = self.density(self._x)
        return root

    def trial_start(self) -> Values:
        self._guess()
        # The curvature would take a pass over the bills for each coordinate.
        self.tuning = Tuning(np.diag(1e-3 * self._widest), self._watched)
        self.tuning.steps = 1.0
        return self._current()

    def start(self) -> Values:
        tried, several = [], self._places and not self.density.shapes.account_parts
        with np.errstate(all="ignore"):
            for _ in range(_STARTS if several else 1):
                self._guess()
                self._climb(2)
                tried.append((self._found.value, self._current()))
            self._load(max(tried, key=lambda each: each[0])[1])
            noise = self._climb(1) @ self.rng.standard_normal(self._x.size)
            least = self._found.value - 4 * noise.size
            # As far from the mode as a normal posterior would allow, or less where it is not one.
            for length in (1.5, 0.5, 0.1, 0.0):
                if self.density(x := self._x + length * noise).value > least:
                    break
        self._x = x
        return self._current()

    def _load(self, values: Values) -> None:
        noise, spec = values["sigma_noise"], self.spec
        sds = [noise, *([values["sigma_account"]] if spec.blurred else [])]
        if spec.chooses:
            taste, share = values["sigma_taste"], values.get("account_share", 0.0)
            own = taste * np.sqrt(1 - share)
            sds = [np.hypot(own, noise), own / noise, *([taste * np.sqrt(share)] if share else [])]
        if self.density.effects is not None:
            self.density.effects.load(values)
        coefficients = np.r_[[values[name] for name in spec.effects], values["beta_centred"]]
        self._place(coefficients, np.r_[np.log(sds), *(np.ravel(values[n]) for n in self._places)])

    def load(self, values: Values) -> None:
        self._load(values)
        if self.tuning is None:
            # Each mixture's shapes have narrow places, where longer steps would diverge.
            target = (0.8, 0.9, 0.95)[len(self._contrasts)]
            root = curvature_root(self.density, self._x, self._widest)
            self.tuning = Tuning(root, self._watched, target)

    def _try(self, x: np.ndarray, log_ratio: float) -> None:
        """The test of Metropolis and Hastings."""
        new = self.density(x)
        if new.value - self._found.value + log_ratio > -self.rng.standard_exponential():
            self._x, self._found = x, new

    def _move_shape(self) -> None:
        """Resample the shape of the noise, or less often that of its outliers."""
        place = self._places["taste_shape" if self.rng.random() < 0.6 else "odd_shape"]
        x, log_ratio = self.density.other_shape(self.rng, self._x, int(place.start))
        if log_ratio:
            self._try(x, log_ratio)

    def _move_split(self) -> None:
        """Trade noise for taste: the split may have two modes, or stick near no price effect."""
        size, rng = self.density.size, self.rng
        change = 0.1 * 15 ** rng.random() * rng.standard_normal()
        if (traded := trade_variance(self.density.shapes, self._x[size:], change)) is not None:
            self._try(np.append(self._x[:size], traded[0]), traded[1])

    def _move_all(self, tuning: Tuning) -> hamiltonian.Outcome:
        path = [self._x]

        def density(x: np.ndarray) -> Evaluation:
            path.append(x)
            return self.density(x)

        self._x, self._found, outcome = hamiltonian.move(
            self.rng, density, self._x, self._found, tuning.root, tuning.step, tuning.length
        )
        if self.tune:
            moved = path if outcome.accepted else path[:1]
            tuning.learn_from(outcome.chance, moved, self._found.gradient)
        return outcome

    def draw(self, draws: int) -> Draws:
        assert self.tuning is not None
        diverging = False
        for _ in range(1 if self.tune else self.tuning.repeats):
            self._move_effects()
            outcome = self._move_all(self.tuning)
            diverging |= outcome.diverging
            if self.spec.blurred and self._places:
                self._move_shape()
            # Few leaps serve a posterior that is near normal, and so seldom has a second mode.
            trades = (self.tuning.length / self.tuning.step - 1) / 5 * self.spec.chooses
            for _ in range(int(trades + self.rng.random())):
                self._move_split()
        return one_draw(self._current(), acceptance_rate=outcome.chance, diverging=diverging)

    def _by_mean(self, shape: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """A mixture's contrasts with its components in the order of their means, and that order."""
        raw = shape.reshape(3, -1) @ self._contrasts[count]
        order = np.argsort(raw[1])
        return raw[:, order] @ self._contrasts[count].T, order

    def _current(self) -> Values:
        spec, density, x = self.spec, self.density, self._x
        (bills, accounts), coefficients = density.shapes[:2], density.settle(x)
        table = expand(density.shapes, x[density.size :])[0]
        sds = np.exp(x[density.size : self._watched])
        values: Values = dict(zip(spec.effects, coefficients, strict=False))
        values |= {name: x[place] for name, place in self._places.items()}
        values |= {} if density.effects is None else density.effects.values()
        values["beta_centred"] = coefficients[len(spec.effects) :]
        values["beta"] = spec.beta(coefficients)
        values["sigma_noise"] = sds[0] / np.hypot(1, sds[1]) if spec.chooses else sds[0]
        if spec.chooses:
            values["sigma_taste"] = values["sigma_noise"] * sds[1]
        if accounts:
            own = values["sigma_taste"] if spec.chooses else values.get("sigma_wander", 0.0)
            values |= {"sigma_account": sds[-1], "sigma_taste": np.hypot(own, sds[-1])}
        if spec.blurred:
            weight = values.get("average_price_weight", 0.0)
            values[tier_name(spec.linear)] = coefficients[0] * (1 - weight)
        elif accounts:
            values["account_share"] = (sds[-1] / values["sigma_taste"]) ** 2
        if bills > 1:
            values["taste_shape"], order = self._by_mean(values["taste_shape"], bills)
            values["taste_components"] = table[[*order, bills]]
            values["odd_share"] = table[bills, 0]
        if accounts > 1:
            values["account_shape"], order = self._by_mean(values["account_shape"], accounts)
            values["account_components"] = table[-accounts:][order, :3]
        return values
