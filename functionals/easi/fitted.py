"""A fit of the demand system, as households whose tastes are known in each draw."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from econzoo.data.arguments import check_flag
from econzoo.data.labels import first_few, match_labels, storable
from econzoo.data.stored import SURVEY_WEIGHT
from econzoo.equations.easi.coordinates import UNIT
from econzoo.equations.easi.draw import cluster_thetas
from econzoo.equations.easi.spec import EASISpec
from econzoo.equations.easi.system import build_system
from econzoo.functionals.easi.households import Households, State
from econzoo.functionals.progress import when_slow
from econzoo.functionals.results import read_result
from econzoo.functionals.totals import Figures, collect, replicate_weights


class Fitted:
    """What the functionals read from a result. Draws are numbered through all chains.

    ``spread`` is None unless the clusters have their own slopes.
    """

    def __init__(self, idata: Any, draws: int | None = None, sampling_error: bool = False) -> None:
        check_flag("sampling_error", sampling_error)
        self.result = result = read_result(idata, EASISpec, draws)
        self.spec = spec = result.spec
        self.frame, self.spread = spec.coordinates, spec.spread
        self.typical = None if spec.spread is None else spec.spread.shares
        self.goods, self.labels = spec.goods, spec.households
        self.shape = (result.posterior.sizes["chain"], result.posterior.sizes["draw"])
        self.count, self._read = result.count, cache(result.flat)
        self._weights: Callable[[int], np.ndarray] = lambda draw: spec.counts
        if sampling_error:
            design = spec.counts, spec.survey_cluster, spec.stratum
            self._weights = replicate_weights(result.posterior, *design)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._read(name)

    def values(self, draw: int) -> Callable[[str], Any]:
        """A function that gives each variable's value in one draw."""
        return lambda name: self[name][draw]

    def weights(self, draw: int) -> np.ndarray:
        """A draw's survey weights, and last a 1 for the reference household."""
        return np.append(self._weights(draw), 1.0)

    @property
    def instrumented(self) -> bool:
        """Whether the fit has a first stage for expenditure."""
        return self.spec.endogeneity == "likelihood" and self.spec.stage_responses.size > 0

    def evenly(self, count: int) -> list[int]:
        """This many evenly spaced draws, which repeat if there are fewer."""
        return [k * self.count // count for k in range(count)]

    def blocks(self, draw: Any) -> dict[str, np.ndarray]:
        """The households' average A and b, and any of B, Q, C and D."""
        return {name: self[name][draw] for name in "ABQbCD" if self.frame.has(name)}

    def own_blocks(self, draw: int, cluster: int | None) -> dict[str, np.ndarray]:
        """One cluster's blocks; for None, the reference household's."""
        if cluster is None:
            return self.reference_blocks(draw)
        if self.spread is None:
            return self.blocks(draw)
        return {name: self[f"cluster_{name}"][draw, cluster] for name in self.blocks(draw)}

    @cached_property
    def _full_buyers(self) -> np.ndarray:
        """The weights of those who buy every good; if they are few, of the tenth that buys most."""
        zeros = (self.spec.shares == 0).sum(axis=1)
        most = np.quantile(zeros, 0.1, method="inverted_cdf", weights=self.spec.counts)
        weights = self.spec.counts * (zeros <= most)
        return weights / weights.sum()

    def reference_blocks(self, draw: int) -> dict[str, np.ndarray]:
        """Those of the reference household, which buys every good and responds as others who do.

        A cluster with many zeros has large latent responses, little of which is ever seen.
        """
        if self.spread is None or self.spec.regular:
            return self.blocks(draw)
        labels, count = self["cluster"][draw], self.spec.n_components
        portions = np.bincount(labels.astype(int), self._full_buyers, count)
        return {n: np.tensordot(portions, self[f"cluster_{n}"][draw], 1) for n in self.blocks(draw)}

    def money(self, chosen: Households) -> np.ndarray:
        """Each household's expenditure."""
        return self.spec.reference_expenditure * np.exp(chosen.spending)

    @cached_property
    def sizes(self) -> np.ndarray:
        """How many people each household has; one, if the fit was not told."""
        sizes = self.spec.household_size
        return np.ones(self.spec.size) if sizes is None else sizes

    def shortfall(self, draw: int) -> np.ndarray:
        """What the ``zeros`` of households count along."""
        return np.append(0.0, self["shortfall"][draw] if self.spec.zeros.size else ())

    def unstored(self, draw: Any) -> np.ndarray:
        """Which households sit in clusters too small for their components to be stored."""
        if not self.spec.mixture:
            return np.zeros(len(self.labels), bool)
        return self["cluster"][draw] >= self.spec.n_components

    def rows(self, labels: Any) -> np.ndarray:
        """The positions of households in the table."""
        wanted = storable(list(labels))
        if wanted.empty or wanted.dtype.kind == "b" or set(wanted) <= {"True", "False"}:
            raise ValueError("Name households by their labels, as in table.index[mask].")
        if wanted.has_duplicates:
            raise ValueError(
                f"The households named repeat {first_few(wanted[wanted.duplicated()].unique())}. "
                "To give each one's group, pass a Series with the table's index."
            )
        return match_labels(
            wanted, self.labels, wanted_in="the selection", offered_in="the fit", allow_extra=True
        )

    def select(self, household: Any) -> Households:
        """The households that ``"reference"``, ``"all"``, a label or a list of labels names."""
        labels = None
        if isinstance(household, str) and household == "reference":
            row = self.spec.reference_row
            rows = np.array([-1 if row is None else row])
        elif isinstance(household, str) and household == "all":
            labels, rows = self.labels, np.arange(len(self.labels))
        elif pd.api.types.is_list_like(household) and not isinstance(household, tuple):
            rows = self.rows(household)
            labels = self.labels[rows]
        else:
            rows = self.rows([household])
        spec, inside = self.spec, rows >= 0
        shares = np.where(inside[:, None], spec.shares[rows], spec.reference_shares)
        return Households(
            labels=labels,
            rows=rows,
            shares=shares,
            prices=spec.log_prices[rows] * inside[:, None],
            spending=spec.log_expenditure[rows] * inside,
            traits=spec.demographics[rows] * inside[:, None],
            zeros=np.cumsum(spec.shares == 0).reshape(spec.shares.shape)[rows] * (shares == 0),
            weights=np.where(inside, spec.counts[rows], 1.0),
            markets=np.where(inside, -1 if spec.market is None else spec.market[rows], -1),
        )

    @cached_property
    def everyone(self) -> Households:
        """All households of the survey."""
        return self.select("all")

    def with_weights(self, values: Any, chosen: Households) -> Any:
        """Values by household, with any survey weights as the coordinate ``survey_weight``."""
        if self.spec.survey_weights is None or chosen.labels is None or chosen.rows[0] < 0:
            return values
        return values.assign_coords({SURVEY_WEIGHT: ("household", chosen.weights)})

    def market_effects(self, draw: int, markets: np.ndarray) -> Any:
        """What these markets add to the latent shares; nothing for -1."""
        if self.spec.market is None:
            return 0.0
        return np.vstack([self["market_effect"][draw], np.zeros(len(self.goods))]).take(markets, 0)

    def loadings(self, draw: int, cluster: int) -> np.ndarray:
        """What each of the first stage's errors adds to a cluster's latent shares."""
        theta = cluster_thetas(self.spec, self.values(draw))[cluster]
        return self.frame.loadings(theta) @ self.frame.basis.T

    def control_effects(self, draw: int, cluster: int, rows: np.ndarray) -> Any:
        """What their errors in any first stage add to these households' latent shares."""
        if not (responses := self.spec.stage_responses[rows]).size:
            return 0.0
        controls = responses - self.spec.stage_regressors[rows] @ self["first_stage"][draw]
        return controls * (rows >= 0)[:, None] @ self.loadings(draw, cluster)

    def spread_slopes(self, draw: int, cluster: int | None) -> np.ndarray | None:
        """The coefficients of the spread of a cluster's errors, if it has any."""
        if cluster is None or self.spread is None:
            return None
        return self["spread"][draw, cluster] / UNIT

    def state(self, draw: int, chosen: Households, cluster: int | None = None) -> State:
        """Give each household the tastes under which it buys what it did.

        Without a ``cluster`` all have one cost function: the average, or the reference's own.
        """
        average = cluster is None and chosen.rows[0] >= 0
        blocks = self.blocks(draw) if average else self.own_blocks(draw, cluster)
        shortfalls = self.shortfall(draw)[chosen.zeros]
        stretch = 1.0 + shortfalls.sum(axis=1)
        system = build_system(blocks, chosen.prices, chosen.spending, chosen.traits, self.typical)
        utility = system.utility(chosen.shares)
        tastes = chosen.shares * stretch[:, None] - shortfalls - system.latent(utility)
        errors = tastes - blocks["b"][0] - self.market_effects(draw, chosen.markets)
        if cluster is not None:
            errors -= self.control_effects(draw, cluster, chosen.rows)
        slopes, system = self.spread_slopes(draw, cluster), system.with_tastes(tastes)
        return State(chosen, blocks, system, utility, stretch, tastes, errors, self.spread, slopes)

    def members(self, draw: int, chosen: Households) -> list[tuple[int | None, np.ndarray]]:
        """Each cost function's cluster, and the places among ``chosen`` of those who have it."""
        if self.spread is None or chosen.rows[0] < 0:
            return [(None if chosen.rows[0] < 0 else 0, np.arange(chosen.rows.size))]
        labels = self["cluster"][draw][chosen.rows]
        each = (np.flatnonzero(labels == cluster) for cluster in range(self.spec.n_components))
        return [(cluster, places) for cluster, places in enumerate(each) if places.size]

    def states(self, draw: int, chosen: Households) -> Iterator[tuple[np.ndarray, State]]:
        """For each cost function, the places among ``chosen`` of those who have it, and them."""
        for cluster, places in self.members(draw, chosen):
            yield places, self.state(draw, chosen.take(places), cluster)

    def collect(
        self,
        compute: Callable[[int], Mapping[str, np.ndarray]],
        dims: Mapping[str, tuple[str, ...]],
        along: tuple[str, Any],
        progressbar: bool,
        **coords: Any,
    ) -> xr.Dataset:
        """Run ``compute`` on each draw.

        Its arrays have a first axis whose name and labels are ``along``, and which is dropped if
        those are None; then the axes in ``dims``, whose labels may be among ``coords``.
        """
        first, labels = along

        def figures(draw: int) -> Figures:
            found = compute(draw)
            return {name: ((first, *dims[name]), found[name]) for name in dims if name in found}

        coords |= {first: labels, "good": self.goods, "price": self.goods}
        draws = map(figures, when_slow(range(self.count), "Draws", progressbar))
        demographics = self.spec.demographic_names
        return collect(self.result.posterior, draws, demographic=demographics, **coords)
