"""One chain of the panel sampler: lays values out for the kernels, and needs no PyMC model."""

from typing import Any

import numpy as np
from scipy import sparse

from econzoo.custom_steps.panel.kernels.coefficients import Free, Moments
from econzoo.custom_steps.panel.kernels.covariances import (
    FIXED,
    POOLED,
    RANDOM,
    Wisharts,
    precisions_of,
)
from econzoo.custom_steps.panel.kernels.gaps import Moves, update_gaps
from econzoo.custom_steps.panel.kernels.jacobian import Spectrum
from econzoo.custom_steps.panel.kernels.sweep import run_sweeps
from econzoo.custom_steps.panel.problem import PanelProblem

_KINDS = {"pooled": POOLED, "fixed": FIXED, "random": RANDOM}


class PanelChain:
    """The state of a chain, and its update.

    ``walked`` names variables that another step updates, and that this one holds still.
    """

    def __init__(self, problem: PanelProblem, walked: tuple[str, ...] = ()) -> None:
        self.panel, self.priors = panel, priors = problem.panel, problem.priors
        units, periods, size = panel.shape
        heights = [size, size, panel.lags * size, len(priors.beta_sd), len(priors.effect_slope_sd)]
        edges = np.cumsum(heights).tolist()
        names = ("phi", "gamma", "beta", "effect_slope")
        self.rows = {name: slice(edges[i], edges[i + 1]) for i, name in enumerate(names)}
        self.coef = np.zeros((edges[-1], size))
        self.coef[:size] = -np.eye(size)
        self.psi = np.zeros(size)
        self.covariances = priors.scales.copy()
        self.responses = panel.responses.copy()
        self.move_psi = panel.spatial_error and "psi" not in walked
        self.free = self._free_entries(walked)
        self.spectrum = Spectrum(
            panel.rule.nodes,
            panel.rule.counts,
            float(panel.copies),
            panel.full,
            *priors.phi_bounds,
            panel.rule.lower,
            panel.lags if panel.corrected else 0,
            periods,
        )
        self.wisharts = Wisharts(
            priors.degrees, priors.scales, _KINDS[panel.effects], units, periods
        )

        # Only the units that a gap reaches need their cross-products worked out again.
        self.moves = self._gap_moves() if len(panel.gaps) else None
        self._changing = np.unique(self.moves.reached) if self.moves else np.empty(0, np.int64)
        self._steady = _roots(np.delete(self._columns(), self._changing, axis=0))
        self._refresh()

    def _free_entries(self, walked: tuple[str, ...]) -> Free:
        panel, priors, rows = self.panel, self.priors, self.rows
        mean, precision = np.zeros((2, *self.coef.shape))
        mean[rows["beta"]] = priors.beta_mean
        precision[rows["beta"]] = priors.beta_sd**-2
        precision[rows["effect_slope"]] = priors.effect_slope_sd**-2
        precision[rows["gamma"]] = np.tile(priors.gamma_sd**-2, (panel.lags, 1))
        precision[rows["phi"]] = priors.phi_sd**-2 if panel.full else 0.0
        held, normal, adjusted = 0, 1, 2
        kind = np.full(self.coef.shape, held)
        kind[rows["gamma"].start :] = normal
        if panel.corrected:
            kind[rows["gamma"]] = adjusted
        if panel.weights is not None:
            kind[rows["phi"]] = adjusted if panel.full else adjusted * np.eye(panel.shape[2])
        for name in set(walked) & set(rows):
            kind[rows[name]] = held
        at = tuple(np.vstack([np.argwhere(kind == normal), np.argwhere(kind == adjusted)]).T)
        return Free(
            at[0].copy(), at[1].copy(), mean[at], precision[at], int((kind == normal).sum())
        )

    def _gap_moves(self) -> Moves:
        gaps, units = self.panel.gaps, self.panel.shape[0]
        # Single gaps, then all those of a unit's response at once, which moves its level.
        firsts = np.flatnonzero(np.r_[True, np.diff(gaps[:, [0, 2]], axis=0).any(axis=1)])
        ends = np.r_[firsts[1:], len(gaps)]
        several, singles = ends - firsts > 1, np.arange(len(gaps))
        chosen = sparse.diags_array(np.isin(np.arange(units), gaps[:, 0]).astype(float))
        powers = [sparse.csr_array(power @ chosen) for power in self.panel.reach()]
        pattern = sparse.csc_array(sum(powers[1:], powers[0]))
        links = pattern.indices, np.repeat(np.arange(units), np.diff(pattern.indptr))
        loadings = np.zeros((pattern.nnz, 3))
        for k, power in enumerate(powers):
            loadings[:, k] = power[links]
        return Moves(
            np.r_[singles, firsts[several]],
            np.r_[singles + 1, ends[several]],
            np.ascontiguousarray(gaps),
            self.priors.gap_mean,
            (gaps[:, 1] < self.panel.lags) / self.priors.gap_sd**2,
            pattern.indptr.astype(np.int64),
            pattern.indices.astype(np.int64),
            loadings,
        )

    def _columns(self) -> np.ndarray:
        """[G, controls], followed if the errors are spatial by [W G, 0]."""
        panel = self.panel
        plain = panel.columns(self.responses)
        controls = panel.controls(self.responses) - self.priors.control_centre
        controls = np.repeat(controls[:, None], panel.shape[1], axis=1)
        near = [panel.spatial_lag(plain), np.zeros_like(controls)] if panel.spatial_error else []
        return np.concatenate([plain, controls, *near], axis=2)

    def _refresh(self) -> None:
        columns = self._columns()
        self._changing_columns = columns[self._changing]
        roots = _roots(self._changing_columns, self._steady)
        self.moments = Moments(roots, roots.transpose(0, 2, 1) @ roots)
        self._means = np.ascontiguousarray(columns.mean(axis=1).T)

    def load(self, values: dict[str, Any]) -> None:
        """Take the state from values keyed by variable name. The effects are not needed."""
        for name in self.rows.keys() & values.keys():
            value = np.asarray(values[name])
            matrix = np.diag(value) if name == "phi" and not self.panel.full else value
            self.coef[self.rows[name]] = matrix.reshape(-1, self.psi.size)
        self.psi[:] = values.get("psi", 0.0)
        self.covariances[:] = values["error_cov"], values.get("effect_cov", self.priors.scales[1])
        if self.moves is not None:
            self.responses[*self.panel.gaps.T] = values["y_missing"]
            self._refresh()

    def advance(
        self, rng: np.random.Generator, sweeps: int, draws: int = 1
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Up to ``draws`` draws along a first axis, and psi's acceptance rate in each.

        The gaps move first, then the parameters, and only then are the effects drawn. Gaps
        change the cross-products, so with them there is one draw at a time.
        """
        panel, size, values = self.panel, self.psi.size, {}
        if self.moves is not None:
            missing = self.responses[*panel.gaps.T]
            update_gaps(rng, missing, *self.gap_terms(), self.moves)
            self.responses[*panel.gaps.T] = missing
            self._refresh()
            values["y_missing"], draws = missing[None], 1
        state = self.coef, self.psi, self.covariances
        given = self.moments, self.free, self.spectrum, self.wisharts, self._means
        first_control = self.rows["effect_slope"].start
        coef, psi, covariances, effects, accepted = run_sweeps(
            rng, *state, *given, first_control, self.move_psi, sweeps, draws
        )
        values |= {name: coef[:, at] for name, at in self.rows.items() if at.stop > at.start}
        if panel.weights is None:
            del values["phi"]
        elif not panel.full:
            values["phi"] = values["phi"].diagonal(axis1=1, axis2=2)
        if panel.lags:
            values["gamma"] = values["gamma"].reshape(draws, panel.lags, size, size)
        if panel.spatial_error:
            values["psi"] = psi
        values["error_cov"] = covariances[:, 0]
        if panel.effects == "random":
            values["effect_cov"] = covariances[:, 1]
        if panel.effects != "pooled":
            values["effect"] = effects
        return values, accepted

    def gap_terms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The errors, their slopes in a response, and those times a unit's precision."""
        (units, periods, size), lags, coef = self.panel.shape, self.panel.lags, self.coef
        filtered = np.vstack([coef, -coef * self.psi]) if self.panel.spatial_error else coef
        errors = np.zeros((units, periods, size))
        errors[self._changing] = -self._changing_columns @ filtered

        slopes = np.zeros((lags + periods, size, 3, periods, size))
        now, phi = np.arange(periods), coef[self.rows["phi"]]
        slopes[lags + now, :, 0, now] = np.eye(size)
        for lag, gamma in enumerate(coef[self.rows["gamma"]].reshape(lags, size, size), start=1):
            slopes[lags + now - lag, :, 0, now] = -gamma
        slopes[lags + now, :, 1, now] = -phi
        slopes[:, :, 1:] -= slopes[:, :, :2] * self.psi
        if self.panel.has_controls:
            powers = 1 if self.panel.weights is None else 2
            initial = coef[self.rows["effect_slope"]][: powers * lags * size]
            for k, slope in enumerate(initial.reshape(powers, lags, size, 1, size)):
                slopes[:lags, :, k] -= slope

        within, between = precisions_of(self.covariances, self.wisharts)
        weighted = slopes @ within + slopes.mean(axis=3, keepdims=True) @ (between - within)
        flat = (lags + periods, size, 3, periods * size)
        return errors.reshape(units, -1), slopes.reshape(flat), weighted.reshape(flat)


def _roots(columns: np.ndarray, earlier: np.ndarray | None = None) -> np.ndarray:
    """Triangular roots of the cross-products within and between units, added to earlier ones."""
    _, periods, width = columns.shape
    earlier = np.zeros((2, width, width)) if earlier is None else earlier
    means = columns.mean(axis=1)
    parts = (columns - means[:, None]).reshape(-1, width), np.sqrt(periods) * means
    stacked = (np.vstack(pair) for pair in zip(earlier, parts, strict=True))
    return np.ascontiguousarray([np.linalg.qr(rows, mode="r") for rows in stacked])
