"""The steps of the paper's model: one cost function, and errors from a Dirichlet process."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from econzoo.custom_steps.easi import coefficients, search
from econzoo.custom_steps.easi.conditionals import draw_first_stage, update_shortfalls
from econzoo.custom_steps.easi.gibbs import EASIGibbs
from econzoo.custom_steps.general.chinese_restaurant import ChineseRestaurantGibbs
from econzoo.custom_steps.hooks.fused import Draws, Values, one_draw
from econzoo.custom_steps.kernels.mixture import reseat, size_evidence, split_merge
from econzoo.custom_steps.moves.hamiltonian import QUARTER_TURN, Outcome
from econzoo.custom_steps.moves.warm_up import WarmUp
from econzoo.equations.easi.coordinates import UNIT
from econzoo.equations.easi.likelihood import fit_system
from econzoo.equations.easi.regression import CommonConditional, common_precision
from econzoo.numerics import mixture

_MOST_SWEEPS = 8


class ProcessTuning(WarmUp):
    """A draw's ``sweeps``, and the mean number of ``attempts`` to split or merge in it."""

    def __init__(self) -> None:
        super().__init__(QUARTER_TURN / 2)
        self.sweeps, self.attempts = 2, 6.0
        self._jumps: list[int] = []

    def note(self, chance: float, jumps: int, labels: np.ndarray) -> bool:
        """Note a draw's chance of acceptance and its splits and merges; true as a window ends."""
        self._jumps.append(jumps)
        if not self.learn(chance):
            return False
        # Labels mix more slowly the more equal clusters there are in which two households meet.
        clusters = labels.size / np.bincount(labels)[labels].mean()
        self.sweeps = int(np.clip(clusters, 1, _MOST_SWEEPS))
        # A split or merge costs in proportion to its clusters: try more where they are small.
        wanted = self.attempts * (2.0 if np.mean(self._jumps) >= 0.05 else 0.5)
        self.attempts, self._jumps = float(np.clip(wanted, 0.25 * clusters, 2 * clusters)), []
        return True


class DirichletGibbs(EASIGibbs):
    """What ``EASIGibbs`` becomes under ``slopes="common"``.

    A sweep moves the labels with the components integrated out, draws the covariances, updates all
    coefficients with the clusters' means integrated out, and draws those means, the first stage
    and the latent shares. The first of a draw also tries splits and merges.
    """

    moves_labels = True

    def prepare(self) -> None:
        spec, frame = self.problem, self.problem.coordinates
        self._households, goods = spec.zeros
        self._directions = spec.shares[self._households] @ frame.inverse.T - frame.inverse.T[goods]
        self._exponents = (spec.shares > 0).sum(axis=1) - 1.0
        self._evidence = size_evidence(spec.size, len(frame.inverse), *spec.base[1:3])

    def reset_tuning(self) -> None:
        self._tuning = ProcessTuning()
        # The point about which the system is linearised; it follows the chain during warm-up.
        self._anchor, self._utility = np.zeros(self.problem.coordinates.size), self.problem.stone

    def start(self) -> Values:
        spec, rng = self.problem, self.rng
        normal = search.one_cluster(replace(spec, errors="normal", n_components=1), rng)
        if spec.regular:
            normal.make_concave()
        self._anchor, self._utility = normal.anchor, normal.utility
        values: Values = {
            "coefficients": UNIT * normal.thetas[0],
            "shortfall": normal.shortfall,
            "cluster": normal.labels,
            "concentration": rng.gamma(2.0),
            "first_stage": normal.first_stage,
        }
        self.load(values)
        return values | {"cluster": mixture.scatter_partition(rng, spec.base.whiten(self._errors))}

    trial_start = start

    def load(self, values: Values) -> None:
        spec = self.problem
        self._shortfall = np.array(values.get("shortfall", ()), float)
        self._stretch = 1.0 + np.bincount(self._households, self._shortfall, spec.size)
        self._labels = np.array(values["cluster"], np.int64)
        self._concentration = float(values["concentration"])
        self._first_stage = np.array(values.get("first_stage", np.zeros((0, 0))), float)
        self._refit(np.asarray(values["coefficients"], float) / UNIT)
        self._errors = (spec.observed - self._fit.mean).T.copy()
        np.add.at(self._errors, self._households, self._directions * self._shortfall[:, None])

    def _refit(self, theta: np.ndarray) -> None:
        """Work out all that depends on the first stage, or on the point of linearisation."""
        self._exogenous = self.problem.exogenous(self._first_stage)
        self._regressors = self.problem.design(self._utility, self._exogenous)[:-1].T.copy()
        self._fit = fit_system(self.problem, theta, self._exogenous)

    def _move_labels(self, jumping: bool) -> int:
        """Returns how many splits and merges were accepted."""
        base, rng = self.problem.base, self.rng
        given = (base.whiten(self._errors), self._concentration, *base[1:3], self._evidence)
        reseat(rng, self._labels, np.arange(self._labels.size), *given)
        attempts = int(self._tuning.attempts + rng.random()) * jumping
        jumps = split_merge(rng, self._labels, attempts, *given) if attempts else 0
        self._labels = mixture.number_by_size(self._labels)
        self._concentration = mixture.draw_concentration(
            rng, self._concentration, self._labels, *self.problem.priors.concentration
        )
        return jumps

    def _draw_covariances(self, stored: int) -> tuple[CommonConditional, np.ndarray]:
        """Returns the coefficients' conditional, and the factor of its linearised precision."""
        spec, labels = self.problem, self._labels
        moments = mixture.cluster_moments(self._errors, labels, stored)
        self._roots = mixture.draw_roots(self.rng, moments, spec.base)
        inverses = np.linalg.inv(self._roots[: labels.max() + 1])
        self._precisions = inverses.mT @ inverses
        scatter = mixture.cluster_moments(self._regressors, labels).scatter(spec.base.kappa)
        factor = coefficients.factorise(common_precision(spec, scatter, self._precisions))
        latent, each = self._fit.mean + self._errors.T, self._precisions.T.take(labels, 2)
        return CommonConditional(spec, latent, self._stretch, self._exogenous, labels, each), factor

    def _move_parameters(self, stored: int) -> Outcome:
        """Update all but the labels, with at least this many components."""
        spec, rng, labels = self.problem, self.rng, self._labels
        density, factor = self._draw_covariances(stored)
        path = (factor, coefficients.Stride(self._tuning.step), np.zeros(len(factor)), self._anchor)
        new, outcome = coefficients.update(rng, spec, density, density.at(self._fit), *path)
        self._fit = new.found
        errors = (density.latent - self._fit.mean).T
        moments = mixture.cluster_moments(errors, labels, len(self._roots))
        self._means = mixture.draw_means(rng, moments, self._roots, spec.base)
        if self._first_stage.size:
            loadings = spec.coordinates.loadings(new.theta)
            explained = spec.stage_regressors @ self._first_stage @ loadings
            gaps = errors - self._means[labels] - explained
            self._first_stage = draw_first_stage(
                rng, spec, loadings, gaps, labels, self._precisions
            )
            self._refit(new.theta)
        self._errors = (density.latent - self._fit.mean).T.copy()
        state = (self._shortfall, self._stretch, self._errors)
        zeros = (self._households, self._directions, self._exponents, self._fit.tilt)
        update_shortfalls(rng, *state, *zeros, labels, self._means, self._precisions)
        return outcome

    def draw(self, draws: int) -> Draws:
        sweeps = self._sweeps or (self._tuning.sweeps if self.moves_labels else 1)
        outcomes, jumps = [], 0
        for sweep in range(sweeps):
            jumps += self._move_labels(sweep == 0) if self.moves_labels else 0
            outcomes.append(
                self._move_parameters(self.problem.n_components * (sweep == sweeps - 1))
            )
        accepted = sum(outcome.chance for outcome in outcomes) / sweeps
        if self.tune and self._tuning.note(accepted, jumps, self._labels):
            self._anchor, self._utility = self._fit.theta, self._fit.utility
            self._refit(self._anchor)
        diverging = any(outcome.diverging for outcome in outcomes)
        return one_draw(self._values(), acceptance_rate=accepted, diverging=diverging)

    def _values(self) -> Values:
        stored = self.problem.n_components
        parts = mixture.pack(self._means[:stored], self._roots[:stored])
        sizes = np.bincount(self._labels, minlength=stored)[:stored]
        mean = sizes @ parts[:, 0] / sizes.sum()
        return self._averages(self._fit.theta, mean, self._shortfall, self._first_stage) | {
            "cluster": self._labels,
            "components": parts,
            "concentration": self._concentration,
            "n_clusters": self._labels.max() + 1,
        }


class EASIConditionals(DirichletGibbs):
    """Update the covariances, coefficients, means and latent shares, given the labels."""

    name = "easi_conditionals"
    moves_labels = False


def paper_steps(model: pm.Model) -> list[Any]:
    """The paper's scheme: the conditionals, then labels one at a time and the concentration."""
    if "cluster" not in model.named_vars:
        return [EASIGibbs(model=model)]
    variables = [model["cluster"], model["concentration"]]
    labels = ChineseRestaurantGibbs(variables, split_merge=0, model=model)
    return [EASIConditionals(model=model), labels]
