"""What the frontier's warm-up learns: a metric, a step, a length, and the sweeps for each draw."""

import numpy as np

from econzoo.custom_steps.frontier.kernels import types as at
from econzoo.custom_steps.frontier.kernels.sweep import Sweep, Tuning
from econzoo.custom_steps.moves.warm_up import WarmUp

_USUAL_SWEEPS, _DRAWS_PER_EFFECTIVE = 2, 2.5
_MOST_LEAPS = 24  # and twice as many on few cells, whose steps are short
_LENGTH = 2.2  # in posterior standard deviations of the slowest direction
_BRACKET, _FEW_CELLS = 6.0, 300
_CAREFUL, _VAGUE = 0.92, 0.4  # a chance of acceptance, and a standard deviation of rho's logit
# The coordinates in which the posterior's peaks differ.
DRAGGED = [at.NOISE, at.MODE, at.RHO, at.PSI]


class Tuner:
    """Adapts the moves of one chain. The first ``free`` directions of beta feel no constraint."""

    def __init__(self, target: at.Target, free: int) -> None:
        design, present = target.design, target.prior.present
        sds = np.full(at.NU, np.sqrt(2 / design.counted.sum()))
        sds[[at.LASTING, at.EFFECT, at.SHOCK, at.LASTING_MODE]] = np.sqrt(2 / design.units)
        slopes = [np.sqrt(2 / np.sum(terms**2, axis=1)) for terms in design.terms]
        sds = np.r_[sds * present[: at.NU], *slopes, np.arange(len(design.x)) < free]
        few = design.counted.size <= _FEW_CELLS  # which may allow little noise, and so need care
        self.warm_up = WarmUp(0.4, np.diag(sds)[:, sds > 0], target=_CAREFUL if few else 0.8)
        # Slices serve what constraints feel, and the long tails of the ratios of scales.
        sliced = list(range(at.NU + design.first_slope[-1] + free, sds.size))
        sliced += [at.EFFECT] * int(present[at.LASTING] and present[at.EFFECT])
        sliced += [at.NOISE] * int(few)
        self.brackets = _BRACKET * np.eye(sds.size)[sliced]
        self.curvatures, self._most_leaps = np.ones(at.LAYERS), _MOST_LEAPS * (2 if few else 1)
        self.count, self._cells, self._first = 0, design.counted.size, design.first_score
        self._fewest_sweeps = 1
        self.forget(settled=False)

    def forget(self, settled: bool = True) -> None:
        """Begin to learn afresh, from the present step and metric.

        Only a ``settled`` chain's positions say how far the parameters spread.
        """
        self._settled = settled
        self.warm_up = WarmUp(self.warm_up.step, self.warm_up.root, target=self.warm_up.target)
        self.warm_up.longest_window = max(160, 8 * len(self.warm_up.root))
        self.length = 1.5 * _LENGTH
        self.history: list[np.ndarray] = []  # 1 / nu, and the other parameters' coordinates

    def tuning(self, pull: np.ndarray | None = None) -> Tuning:
        """For the kernels. Given a step for ``DRAGGED`` in each sweep, the moves hold those."""
        axes, step = self.warm_up.root.T.copy(), float(self.warm_up.step)
        brackets, drag = self.brackets, np.zeros(0 if pull is None else at.NU)
        if pull is not None:
            axes[:, DRAGGED], drag[DRAGGED] = 0.0, pull
            brackets = brackets[brackets[:, at.NOISE] == 0]
        spreads = np.repeat(np.r_[0.0, self.curvatures**-0.5], np.diff(self._first, prepend=0))
        length = min(self.length, self._most_leaps * step)
        return Tuning(axes, spreads, step, length, brackets, drag)

    def learn(self, chance: float, sweep: Sweep, nu: float) -> None:
        """Note a sweep."""
        gradient, *layers = np.split(sweep.gradient, self._first[:-1])
        squares = np.nan_to_num([own @ own / max(own.size, 1) for own in layers]).clip(0.1, 100)
        self.count += 1
        self.curvatures += 4 / (self.count + 10) * (squares - self.curvatures)
        self.history.append(np.r_[1 / nu, sweep.position[: gradient.size]])
        position = self.history[-1][1:] if self._settled else None
        if self.warm_up.learn(chance, position, gradient.copy()):
            self._fit_length()

    def _fit_length(self) -> None:
        """The metric lies between the parameters' spread given the scores and their whole one."""
        if len(self.history) > 50:
            settled = np.transpose(self.history[len(self.history) // 2 :])[1:]
            whitened = np.linalg.lstsq(self.warm_up.root, settled)[0]
            self.length = _LENGTH * max(np.linalg.eigvalsh(np.cov(whitened))[-1], 1.0) ** 0.5
            if settled[at.RHO].std() > _VAGUE:  # it will come near 1, where long steps stick
                self.warm_up.target, self._fewest_sweeps = _CAREFUL, 4

    def finish(self) -> int:
        """Returns how many sweeps a draw needs, by the slowest parameter's autocorrelations."""
        self.warm_up.finish()
        self._fit_length()
        if len(self.history) < 100:
            return _USUAL_SWEEPS
        settled = np.array(self.history[len(self.history) // 4 :])
        ranks = settled[:, (settled != settled[0]).any(axis=0)].argsort(axis=0).argsort(axis=0)
        away, rate = ranks - ranks.mean(axis=0), 0.0
        # As for a first-order autoregression, but judged too where the fast part has died out.
        for lag in (1, 2, 6):
            lagged = ((away[lag:] * away[:-lag]).sum(axis=0) / (away**2).sum(axis=0)).max()
            if lagged > 3.5 / np.sqrt(len(away)):
                rate = max(rate, lagged ** (1 / lag))
        most = max(4, 12_000 // (self._cells + 500))  # few cells mix the worst, and cost the least
        needed = np.ceil((1 + rate) / (1 - rate) / _DRAWS_PER_EFFECTIVE)
        return int(np.clip(needed, self._fewest_sweeps, most))
