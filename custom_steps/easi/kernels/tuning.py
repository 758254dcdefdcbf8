"""What the EASI sampler learns during warm-up."""

from dataclasses import dataclass, field

import numpy as np

_WINDOW = 20
_MOST_SWEEPS = 8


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
