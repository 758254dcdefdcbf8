"""A demand system's survey, options and priors, and the arrays that follow from them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from econzoo.equations.easi.coordinates import Coordinates
from econzoo.equations.easi.recipe import Recipe
from econzoo.equations.easi.spread import Spread
from econzoo.equations.easi.system import share_covariance
from econzoo.equations.spec import Record, Spec, data, labels
from econzoo.numerics.mixture import BaseMeasure

Errors = Literal["dp", "normal"]
Endogeneity = Literal["likelihood", "instruments"]

FIRST_STAGE_SD = 10.0
# A cluster takes only households whose 1 - p'Bp/2 is above this. Nearer zero their y explodes, and
# a small cluster that fits a few extreme prices in that way traps the chain.
LEAST_DENOMINATOR = 0.25


@dataclass(frozen=True, eq=False)
class Survey(Record):
    """One row per household; logs and demographics are zero for the reference household.

    In an incomplete system p'w is the log of the price index. A complete one has no
    ``index_weights``.
    """

    price_columns: list[str]
    reference_row: int | None  # its position, if it is in the table
    reference_expenditure: float  # in money
    index_weights: Literal["fixed", "own"] | None
    recipe: Recipe
    households: pd.Index = labels("household")
    goods: pd.Index = labels("good")
    demographic_names: pd.Index = labels("demographic")
    markets: pd.Index = labels("market")
    shares: np.ndarray = data("shares")
    log_prices: np.ndarray = data("log_prices")
    log_expenditure: np.ndarray = data("log_expenditure")
    demographics: np.ndarray = data("demographics")
    survey_weights: np.ndarray | None = data("survey_weights", "household")
    market: np.ndarray | None = data("market_index")
    survey_cluster: np.ndarray | None = data("survey_cluster", "household")  # each in one stratum
    stratum: np.ndarray | None = data("stratum", "household")
    household_size: np.ndarray | None = data("household_size", "household")
    # Each market's "area" and "period", where markets share those and they have effects too.
    market_groups: dict[str, np.ndarray] | None = field(default=None, kw_only=True)
    # With unit values, the part of a rise in real spending on each good that goes on quality.
    quality: np.ndarray | None = field(default=None, kw_only=True)
    # If some goods are bought rarely, a consumer's chance of buying each in the survey's weeks.
    # ``log_expenditure`` is then that of consumption, and the shares stay as recorded.
    purchase_chance: np.ndarray | None = field(default=None, kw_only=True)

    @property
    def size(self) -> int:
        """The number of households."""
        return len(self.shares)

    @cached_property
    def counts(self) -> np.ndarray:
        """How many households each row stands for."""
        return np.ones(self.size) if self.survey_weights is None else self.survey_weights

    @cached_property
    def weights(self) -> np.ndarray:
        """Each row's part in the households' average."""
        return self.counts / self.counts.sum()

    @cached_property
    def levels(self) -> dict[str, np.ndarray]:
        """For each level that has effects, the position of each market's there."""
        own = {} if self.market is None else {"market": np.arange(len(self.markets))}
        return own | (self.market_groups or {})

    @cached_property
    def stone(self) -> np.ndarray:
        """Log expenditure less the Stone index, x - p'w."""
        return self.log_expenditure - (self.log_prices * self.shares).sum(axis=1)

    @cached_property
    def zeros(self) -> np.ndarray:
        """The household and the good of each entry of ``shortfall``, in two rows."""
        return np.array(np.nonzero(self.shares == 0))


@dataclass(frozen=True, eq=False)
class Hyperparameters(Record):
    """The priors as numbers, besides the scales in `Coordinates` and `Spread`.

    Market effects at each level have the covariance InverseWishart(J, a market_scale), where the
    multiplier a is gamma with shape 1/2 and ``market_rate`` (Huang and Wand 2013). To that is added
    R R', for the level's root R among any ``market_floors``.
    """

    kappa: float  # these three make the errors' base measure
    nu: float
    scale: np.ndarray
    concentration: tuple[float, float]  # a gamma's shape and rate
    slope_variance: tuple[float, float]  # an inverse gamma's shape and scale, for each block
    market_scale: np.ndarray
    market_rate: float
    market_floors: dict[str, np.ndarray] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class EASISpec(Survey, Spec):
    """A survey with its model. The derived regressors have a column per household."""

    factory = "easi"
    latent = tuple(
        "cluster shortfall market_effect market_tastes area_tastes period_tastes".split()
    )
    # In the sampler's own coordinates, or tied to labels, and of no use in a published table.
    internal = tuple(
        "coefficients components first_stage taste_mean taste_cov deviations slope_variance spread "
        "market_cov area_cov period_cov market_multiplier area_multiplier period_multiplier "
        "cluster_mean cluster_cov cluster_A cluster_B cluster_Q cluster_b cluster_C "
        "cluster_D".split()
    )

    errors: Errors
    endogeneity: Endogeneity
    regular: bool
    n_components: int  # that the model holds
    reference_shares: np.ndarray
    coordinates: Coordinates
    spread: Spread | None  # None unless each cluster has its own cost function
    priors: Hyperparameters
    # Whether everyone buys each good, so that predictive draws are conditioned on buying it.
    necessities: np.ndarray | None = None
    stage_responses: np.ndarray = data("stage_responses")  # whitened; no columns without a stage
    stage_regressors: np.ndarray = data("stage_regressors")

    @property
    def mixture(self) -> bool:
        """Whether tastes come in clusters."""
        return self.errors == "dp"

    @property
    def jacobian(self) -> bool:
        """Whether the likelihood allows for the dependence of ``stone`` on the shares."""
        return self.endogeneity == "likelihood" and self.index_weights != "fixed"

    @property
    def least_denominator(self) -> float:
        """What 1 - p'Bp/2 must exceed."""
        return 0.0 if self.spread is None else LEAST_DENOMINATOR

    @cached_property
    def base(self) -> BaseMeasure:
        """The prior of a cluster's mean and covariance."""
        priors = self.priors
        return BaseMeasure(np.zeros(len(priors.scale)), priors.kappa, priors.nu, priors.scale)

    @cached_property
    def ceiling(self) -> np.ndarray:
        """The matrix that A's symmetric part may not exceed under ``regular``, in coordinates."""
        inverse = self.coordinates.inverse
        return inverse @ share_covariance(self.reference_shares) @ inverse.T

    @cached_property
    def standardiser(self) -> np.ndarray:
        """From a change in all shares to coordinates, once typical shares take back its sum."""
        typical = self.coordinates.origin if self.spread is None else self.spread.shares
        return self.coordinates.inverse @ (np.eye(len(typical)) - typical[:, None])

    @cached_property
    def observed(self) -> np.ndarray:
        """The shares, in coordinates."""
        return self.coordinates.inverse @ (self.shares - self.coordinates.origin).T

    @cached_property
    def prices(self) -> np.ndarray:
        """Relative log prices."""
        return self.coordinates.basis.T @ self.log_prices.T

    @cached_property
    def squares(self) -> np.ndarray:
        """The regressors of ``Q``, if the system has it."""
        if not self.coordinates.has("Q"):
            return np.zeros((0, self.size))
        return (self.log_prices.T - self.log_prices @ self.coordinates.typical) ** 2 / 2

    @cached_property
    def traits(self) -> np.ndarray:
        """Standardised demographics."""
        return self.coordinates.standardise(self.demographics).T.copy()

    @cached_property
    def interacted(self) -> np.ndarray:
        """The regressors that multiply y."""
        frame = self.coordinates
        traits = self.traits[: len(frame.scales["D"])] / frame.utility_spread
        return np.vstack([traits, self.prices[: len(frame.scales["B"])]])

    @cached_property
    def leverage(self) -> np.ndarray:
        """s times the derivative of the Stone index in the latent shares; 0 for no Jacobian."""
        index = (self.log_prices * self.shares).sum(axis=1, keepdims=True)
        gaps = (self.log_prices - index) * (self.shares > 0) * self.jacobian
        return self.coordinates.basis.T @ gaps.T

    @cached_property
    def spread_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """The relative prices, and the other terms, on which the errors' spread depends."""
        assert self.spread is not None
        terms = self.spread.terms(self.log_prices, self.log_expenditure, self.demographics)
        return terms[0].T.copy(), np.ascontiguousarray(np.vstack([terms[1], terms[2].T]))

    def market_covariance(self, level: str, learned: Any) -> Any:
        """That of the tastes at one level of markets, for an array or a tensor."""
        floors = self.priors.market_floors
        return learned + floors[level] @ floors[level].T if floors else learned

    def exogenous(self, first_stage: np.ndarray) -> np.ndarray:
        """The regressors that do not involve y, at these coefficients of the first stage."""
        controls = self.stage_responses - self.stage_regressors @ first_stage
        return np.vstack([self.traits, controls.T, self.squares, self.prices])

    def design(self, utility: np.ndarray, exogenous: np.ndarray) -> np.ndarray:
        """All regressors at a given y, and last a constant."""
        polynomials = self.coordinates.polynomials
        curves = polynomials @ np.vander(utility, polynomials.shape[1], increasing=True).T
        return np.vstack([curves, self.interacted * utility, exogenous, np.ones(self.size)])
