"""What the EASI sampler learns during warm-up."""

from dataclasses import dataclass, field

import numpy as np

_WINDOW = 20
_MOST_SWEEPS, _MOST_OWN_SWEEPS = 8, 5


@dataclass
class Tuning:
    """How much work a draw gives to each move.

    Attributes
    ----------
    steps : int
        Of each Hamiltonian trajectory.
    sweeps : int
        The more clusters the households spread over, the more slowly their labels mix.
    attempts : float
        The mean number of splits and merges tried. It falls while none is accepted.
    """

    steps: int = 2
    sweeps: int = 2
    attempts: float = 6.0
    _chances: list[float] = field(default_factory=list)
    _jumps: int = 0

    def learn(self, chance: float, jumps: int, labels: np.ndarray) -> bool:
        """Note a draw's chance of acceptance and its splits and merges; true as a window ends."""
        self._chances.append(chance)
        self._jumps += jumps
        if len(self._chances) < _WINDOW:
            return False
        rate = np.mean(self._chances)
        self.steps = int(np.clip(self.steps + (rate < 0.7) - (rate > 0.93), 1, 8))
        # The number of equal clusters in which two households would meet as often.
        clusters = labels.size / np.bincount(labels)[labels].mean()
        self.sweeps = int(np.clip(clusters, 1, _MOST_SWEEPS))
        # A split or merge costs in proportion to its clusters: try more where they are small.
        wanted = self.attempts * (2.0 if self._jumps else 0.5)
        self.attempts = float(np.clip(wanted, 0.25 * clusters, 2 * clusters))
        self._chances, self._jumps = [], 0
        return True


@dataclass
class OwnTuning:
    """The same where clusters have their own cost functions.

    Attributes
    ----------
    steps : tuple of int
        Of the trajectories of the coefficients, and of the spread.
    sweeps : int
        The more households change clusters in a sweep, the less their labels say, and the more
        slowly the clusters move.
    factor : numpy.ndarray or None
        Shapes the coefficients' move in all sweeps of a draw but the first, while that serves.
    """

    steps: tuple[int, int] = (3, 2)
    sweeps: int = 2
    factor: np.ndarray | None = None
    _window: list[tuple[float, ...]] = field(default_factory=list)

    def learn(self, chances: np.ndarray, switched: float, factor: np.ndarray) -> bool:
        """Note a draw's chances of acceptance, with a row per sweep; true as a window ends."""
        self._window.append((chances[0, 0], *chances[-1], switched))
        if len(self._window) < _WINDOW:
            return False
        fresh, *rates, switched = np.mean(self._window, axis=0)
        first, second = (
            int(np.clip(steps + (rate < 0.6) - (rate > 0.88), least, 8))
            for steps, rate, least in zip(self.steps, rates, (2, 1), strict=True)
        )
        self.steps, self.factor = (first, second), factor if rates[0] > fresh / 2 else None
        self.sweeps, self._window = int(np.clip(np.ceil(25 * switched), 1, _MOST_OWN_SWEEPS)), []
        return True
