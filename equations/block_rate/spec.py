"""A block-rate model's options, bills and priors."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd

from econzoo.data.arguments import check_options
from econzoo.equations.block_rate.budgets import readings_of, use_of
from econzoo.equations.block_rate.households import Households
from econzoo.equations.block_rate.response import effect_names
from econzoo.equations.block_rate.shapes import Shapes
from econzoo.equations.block_rate.tier_effect import Blur
from econzoo.equations.block_rate.usual import Usual, usual_use, waves
from econzoo.equations.spec import Record, Spec, data, labels

Method = Literal["exact", "duality", "naive"]
Demand = Literal["loglinear", "linear"]
Tastes = Literal["mixture", "normal"]
Thresholds = Literal["blurred", "known"]
PerceivedPrice = Literal["learned", "marginal"]

# Effects that bills share. Each has the variables sigma_<stem>, <stem>_score and <stem>_effect.
SHARED = ("tariff", "period", "local", "size", "response")
# The shape of each sigma's gamma prior, if it is not exponential. Two towns say little of how much
# their weather differs, and a control group would lose its worth to a prior that assumed it did.
GAMMA_SHAPES = {"sigma_local": 0.3}
# The prior sd of the log odds of ``average_price_weight``. It puts a third near each pure theory,
# so that where the bills cannot tell them apart, a reform's interval holds what both predict.
ODDS_SD = 5.0


@dataclass(frozen=True)
class Options:
    """The factory's choices of model."""

    method: Method
    demand: Demand
    tastes: Tastes
    thresholds: Thresholds
    rounding: float | None
    perceived_price: PerceivedPrice = "marginal"
    tariff_effects: bool = False

    def __post_init__(self) -> None:
        check_options(self)
        if (step := self.rounding) is not None:
            if isinstance(step, bool) or not isinstance(step, Real) or not 0 < step < np.inf:
                raise ValueError(f"rounding must be the meter's step, such as 1, not {step!r}.")
            object.__setattr__(self, "rounding", float(step))

    @property
    def linear(self) -> bool:
        """Whether demand is linear rather than log-linear."""
        return self.demand == "linear"


@dataclass(frozen=True)
class Hyperparameters:
    """Priors as numbers. Vectors run over the price effect, any income effect and the terms.

    The priors are independent, and those of the terms are for the columns of ``design @ basis``.
    """

    basis: np.ndarray
    centre: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    conjugate: bool
    sigma: np.ndarray  # for taste and noise: (log median, log sd) or (shape, scale)
    scales: dict[str, float] = field(default_factory=dict)  # a sigma's mean, or a variable's sd
    elasticity_sd: tuple[float, ...] = ()
    odds_mean: float = 0.0  # of the log odds of the average price's weight


@dataclass(frozen=True, eq=False)
class History(Record):
    """What bills share with each other, and what the price effect varies with.

    Codes are by bill, and None where the model lacks that effect.
    """

    positions: np.ndarray  # of the periods, between 0 and 1
    elasticity_terms: tuple[str, ...]
    elasticity_centres: np.ndarray
    elasticity_spreads: np.ndarray
    categories: dict[str, list[str]]  # of those terms
    by_name: bool  # whether the tariffs' effects are one for each name
    time_names: pd.Index = labels("time")
    times: np.ndarray | None = data("time_index", "household")
    tariffs: np.ndarray | None = data("tariff_effect_index", "household")
    cells: np.ndarray | None = data("local_effect_index", "household")
    elasticity_design: np.ndarray | None = data(
        "elasticity_design", "household", "elasticity_column"
    )
    centred: tuple[str, ...] = ("local", "size")  # under blurred thresholds, within accounts


@dataclass(frozen=True, eq=False)
class Sample(Record):
    """The bills that were fitted, where those are a random sample of the accounts."""

    rows: np.ndarray = data("fitted_rows", "fitted_bill")
    y: np.ndarray = data("all_y", "household")


@dataclass(frozen=True, eq=False)
class Summary(Record):
    """The other accounts, as a regression with standard normal errors on the same coefficients."""

    design: np.ndarray = data("summary_design", "summary_row", "summary_column")
    observed: np.ndarray = data("summary")


@dataclass(frozen=True, eq=False)
class BlockRateSpec(Spec):
    """``y`` is use in one billing period, and its log unless demand is linear."""

    factory = "block_rate_demand"
    latent = (
        *("latent_use", "account_taste", "wander_score"),
        *(f"{stem}_effect" for stem in SHARED),
    )
    internal = (
        *("beta_centred", "taste_shape", "odd_shape", "taste_components"),
        *("account_share", "account_shape", "account_spread", "account_components"),
        *(f"{stem}_score" for stem in SHARED),
    )

    options: Options
    homes: Households
    priors: Hyperparameters
    observed: np.ndarray = data("y")
    observed_block: np.ndarray | None = data("observed_block")  # from 0, in the naive regression
    history: History | None = None
    sample: Sample | None = None
    summary: Summary | None = None
    blur: Blur | None = None  # only in older results, whose households choose by a tier effect

    @property
    def y(self) -> np.ndarray:
        """Of all the bills, fitted or not."""
        return self.observed if self.sample is None else self.sample.y

    @property
    def fitted(self) -> np.ndarray:
        """The positions of the bills that were fitted."""
        return np.arange(len(self.observed)) if self.sample is None else self.sample.rows

    @cached_property
    def blurred(self) -> bool:
        """Whether use follows a perceived price, and nobody chooses a block."""
        return self.options.thresholds == "blurred" and self.blur is None

    @cached_property
    def chooses(self) -> bool:
        """Whether households choose their block."""
        return not self.blurred and self.options.method != "naive"

    @property
    def linear(self) -> bool:
        """Whether demand is linear rather than log-linear."""
        return self.options.linear

    @property
    def effects(self) -> tuple[str, ...]:
        """The names of the price effect and of any income effect."""
        return effect_names(self.linear)[: self.homes.n_effects]

    @cached_property
    def use(self) -> np.ndarray:
        """The reading on each bill."""
        return use_of(self.y, self.homes.periods, self.options.rounding, self.linear)

    @property
    def rate(self) -> np.ndarray:
        """The use on each bill in one billing period."""
        return self.use / self.homes.periods

    @cached_property
    def readings(self) -> np.ndarray:
        """y as a row, or two rows with the ends of each rounded reading."""
        return readings_of(self.y, self.homes.periods, self.options.rounding, self.linear)

    @cached_property
    def price_centre(self) -> float:
        """The mean real price, or that of its log."""
        prices, deflator = self.homes.tariffs.prices[self.homes.rows], self.homes.deflator
        prices = prices if deflator is None else prices / deflator[:, None]
        return float(prices.mean() if self.linear else np.log(prices[prices > 0]).mean())

    @cached_property
    def blur_scale(self) -> float:
        """The scale of the logistic curve that blurs a threshold."""
        return float(self.y.std() / 4)

    @cached_property
    def waves(self) -> np.ndarray:
        """By period, the curves along which an account's taste may wander."""
        return waves(np.zeros(0) if self.history is None else self.history.positions)

    @cached_property
    def usual(self) -> Usual:
        """The accounts' usual use."""
        times = None if self.history is None else self.history.times
        assert self.homes.accounts is not None
        return usual_use(self.y, self.homes.accounts, self.homes.design, times, self.waves)

    @cached_property
    def shapes(self) -> Shapes:
        """A bill's taste has three normals, or two beside its account's three."""
        bills, accounts = (1, 1) if self.options.tastes == "normal" else (2, 3)
        if self.homes.accounts is None:
            bills, accounts = accounts, 0
        sigma, conjugate = self.priors.sigma, self.priors.conjugate
        return Shapes(bills, accounts, 2 * math.exp(sigma[0, 0]), sigma, conjugate, self.chooses)

    @property
    def extensions(self) -> list[str]:
        """What the model has beyond the paper's, in the user's words."""
        free = not self.linear and (self.homes.prices[:, 0] == 0).any()
        present = {
            'tastes="mixture"': self.options.tastes == "mixture",
            "account=": self.homes.accounts is not None,
            "time=": self.homes.columns.time is not None,
            "tariff_effects=True": self.options.tariff_effects,
            "rounding=": self.options.rounding is not None,
            "income=None": self.homes.n_effects == 1,
            "a free block under log-linear demand": free,
        }
        return [name for name, has in present.items() if has]

    def beta(self, x: np.ndarray) -> np.ndarray:
        """The terms' coefficients, from the effects and the centred coefficients."""
        basis, shift = self.priors.basis, (x @ self.priors.centre)[..., None]
        return x[..., -len(basis) :] @ basis.T - self.homes.constant * shift
