"""The fused step of the EASI demand system."""

from typing import Any

import numpy as np

from econzoo.custom_steps.easi import search
from econzoo.custom_steps.easi.chain import Chain
from econzoo.custom_steps.easi.coefficients import Tuning
from econzoo.custom_steps.hooks.fused import HAMILTONIAN_STATS, Draws, FusedStep, Values, one_draw
from econzoo.data.arguments import check_count, check_flag
from econzoo.equations.easi.coordinates import UNIT
from econzoo.equations.easi.markets import total_effects
from econzoo.equations.easi.spec import EASISpec
from econzoo.numerics.mixture import pack

# Draws of warm-up after which each has one sweep, since only the steps are still being learned.
_SETTLING = 70


class EASIGibbs(FusedStep):
    """Update every variable of ``models.easi``; ``pm.sample`` picks it by itself.

    A sweep moves the labels and latent shares together, then all coefficients with any market
    effects integrated out, those effects, the covariances and the errors' spread.

    Parameters
    ----------
    sweeps : int, optional
        Sweeps per draw. By default warm-up chooses up to six, twelve where most of a cluster lacks
        a good, or eight for common slopes.
    shared_start : bool
        Whether all chains begin about one partition of the households into clusters, which ``rng``
        seeds. By default each searches for its own, so that R-hat shows whether they agree.
    model : pymc.Model, optional
    """

    name = "easi_gibbs"
    stats_dtypes_shapes = HAMILTONIAN_STATS
    problem: EASISpec
    chain: Chain
    _tuning: Any

    def __init__(
        self,
        vars: Any = None,
        *,
        sweeps: int | None = None,
        shared_start: bool = False,
        **options: Any,
    ) -> None:
        if sweeps is not None:
            check_count("sweeps", sweeps)
        check_flag("shared_start", shared_start)
        self._sweeps, self._shared_start = sweeps, shared_start
        super().__init__(vars, **options)

    def prepare(self) -> None:
        self._found = search.search(self.problem, self.rng) if self._shared_start else None

    def reset_tuning(self) -> None:
        self._tuning, self._warmed = Tuning(), 0
        self.chain = Chain(self.problem, self.rng)

    def stop_tuning(self) -> None:
        super().stop_tuning()
        self._tuning.finish()

    def start(self) -> Values:
        if self._found is not None:
            return self._begin_at(search.disperse(self._found, self.rng))
        return self._begin_at(search.search(self.problem, self.rng))

    def trial_start(self) -> Values:
        return self._begin_at(search.one_cluster(self.problem, self.rng, 2))

    def _begin_at(self, chain: Chain) -> Values:
        if self.problem.regular:
            chain.make_concave()
        self.chain = chain
        return self._values()

    def load(self, values: Values) -> None:
        last, self.chain = self.chain, Chain(self.problem, self.rng)
        self.chain.load(values.__getitem__)
        self.chain.anchor, self.chain.utility = last.anchor, last.utility
        self.chain.kept = None if self.tune else last.kept

    def draw(self, draws: int) -> Draws:
        chain, tuning = self.chain, self._tuning
        self._warmed += self.tune
        settled = self.tune and self._warmed > _SETTLING
        chances = np.empty((self._sweeps or (1 if settled else tuning.sweeps), 2))
        chain.diverging, chain.learning = False, self.tune
        for sweep in range(len(chances)):
            chain.move_households()
            chances[sweep] = chain.move_parameters(tuning.strides)
        chain.draw_first_stage()
        if self.tune and tuning.learn(chances.mean(axis=0)):
            chain.linearise()
            tuning.sweeps = chain.sweeps_needed()
        return one_draw(
            self._values(), acceptance_rate=chances[:, 0].mean(), diverging=chain.diverging
        )

    def _averages(
        self, theta: np.ndarray, mean: np.ndarray, shortfall: np.ndarray, first_stage: np.ndarray
    ) -> Values:
        """The variables of every model, from the households' average coefficients and intercept."""
        frame = self.problem.coordinates
        values = frame.natural(theta) | {"coefficients": UNIT * theta}
        values["b"][0] += frame.origin + frame.basis @ mean
        if shortfall.size:
            values["shortfall"] = shortfall
        if first_stage.size:
            values["first_stage"] = first_stage
            values["control_effect"] = frame.basis @ frame.loadings(theta)[0]
        return values

    def _values(self) -> Values:
        chain, spec, frame = self.chain, self.problem, self.problem.coordinates
        theta, mean = chain.portions @ chain.thetas, chain.portions @ chain.means
        values = self._averages(theta, mean, chain.shortfall, chain.first_stage)
        for level, learned in chain.covariances.items():
            whole = frame.basis @ spec.market_covariance(level, learned) @ frame.basis.T
            values |= {
                f"{level}_tastes": chain.tastes[level],
                f"{level}_cov": learned,
                f"{level}_multiplier": chain.multipliers[level],
                f"sigma_{level}": np.sqrt(np.diag(whole)),
            }
        if spec.levels:
            values["market_effect"] = total_effects(spec.levels, chain.tastes) @ frame.basis.T
        order = np.argsort(-chain.sizes, kind="stable")
        thetas, parts = chain.thetas[order], pack(chain.means[order], chain.roots[order])
        if spec.spread is None:
            return values | {"taste_mean": parts[0, 0], "taste_cov": parts[0, 1:]}
        # The deviations' own mean enters nothing, so it comes from its prior.
        deviations = (thetas - thetas.mean(axis=0)) / np.sqrt(chain.variances)[frame.block_of]
        deviations += self.rng.standard_normal(frame.size) / np.sqrt(len(thetas))
        values |= {f"cluster_{name}": each for name, each in frame.natural(thetas).items()}
        values["cluster_b"][:, 0] += frame.origin + parts[:, 0] @ frame.basis.T
        return values | {
            "cluster": np.argsort(order)[chain.labels],
            "n_clusters": np.count_nonzero(chain.sizes),
            "concentration": chain.concentration,
            "components": parts,
            "cluster_mean": parts[:, 0],
            "cluster_cov": parts[:, 1:],
            "deviations": UNIT * deviations,
            "slope_variance": chain.variances,
            "spread": UNIT * chain.spread[order],
        }
