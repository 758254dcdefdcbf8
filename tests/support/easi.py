"""Small EASI models and fits, and the demand system written out plainly."""

import copy
import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import brentq

from econzoo import data, functionals, models
from support.proofs import sample

PLAIN = {"mode": "FAST_COMPILE"}
COLUMNS = {
    "shares": ["w1", "w2", "w3"],
    "prices": ["p1", "p2", "p3"],
    "expenditure": "x",
    "demographics": ["z"],
}
# Free of the data, and narrow enough for each draw to give a well-defined system.
FIXED_PRIORS = models.EASIPriors(
    engel_scale=0.2,
    demographic_scale=0.1,
    price_scale=0.7,
    price_interaction_scale=0.1,
    typical_shares={"w1": 0.15, "w2": 0.35, "w3": 0.5},
    taste_scale=0.45,
    taste_degrees=8,
    mean_strength=2.0,
    slope_scale=0.4,
    slope_degrees=12,
    spread_scale=0.3,
    odd_share=0.2,
    odd_scale=2.0,
)
EVERYTHING = {"market": "region", "survey_weights": "weight", "instruments": "income"}
BY_PERIOD = {"market": "region", "time": "year", "demographics": ()}
NORMAL_MARKETS = {"errors": "normal", "slopes": None, "market": "region"}


def tiny_model():
    survey = data.simulate_easi(40, n_goods=3, n_demographics=1, degree=2, random_seed=1)
    return models.easi(survey.data, **survey.columns, degree=2, symmetry=False, stored_clusters=3)


def _saved_model(indexed=False, **options):
    """Thirty households with zeros, a category, and prices that non-buyers lack."""
    drawn, rng = data.simulate_easi(30, n_goods=3, random_seed=2), np.random.default_rng(2)
    table = drawn.data
    table["region"], table["weight"] = np.resize(list("nsw"), 30), rng.uniform(1, 9, 30)
    table["income"] = table["expenditure"] * rng.lognormal(0, 0.2, 30)
    table["z2"] = np.where(table["z2"] > 0, "own", "rent")
    if "market" in options:
        table["price1"] = table["price1"].where(table["good1"] > 0)
    if indexed:
        return indexed_model(drawn, own=False, **options)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return models.easi(table, **drawn.columns | {"unit_values": False} | options)


SAVED = {
    "everything": partial(_saved_model, degree=1, interactions=(), **EVERYTHING),
    "indexed": partial(_saved_model, True, errors="normal", degree=2, interactions="prices"),
    "paper": partial(
        _saved_model,
        slopes="common",
        endogeneity="instruments",
        degree=1,
        interactions="demographics",
        stored_clusters=2,
        reference=3,
    ),
}


def every_functional(idata):
    easi = functionals.easi
    tax = {"good1": 0.1}
    outputs = {
        "elasticities": easi.elasticities(idata, household="reference"),
        "slutsky": easi.slutsky(idata, group="all"),
        "engel_curves": easi.engel_curves(idata),
        "predict": easi.predict(idata, tax),
        "equivalent_variation": easi.equivalent_variation(idata, tax),
        "regularity_test": easi.regularity_test(idata, random_seed=1),
        "predictive_p_values": easi.predictive_p_values(idata, random_seed=1),
        "tax_incidence": easi.tax_incidence(idata, tax),
        "binned_shares": easi.binned_shares(idata, 3),
    }
    if "cluster" in idata.posterior:
        outputs["clusters"] = easi.clusters(idata)
        outputs["engel_curves_by_cluster"] = easi.engel_curves(idata, group="cluster")
    if idata.posterior.sizes["chain"] * idata.posterior.sizes["draw"] >= 100:
        outputs["symmetry_test"] = easi.symmetry_test(idata)
    return outputs


def small_table(n=12, seed=0):
    """Normalised data, whose prices differ enough for the Jacobian to matter; many zeros."""
    rng = np.random.default_rng(seed)
    shares = np.maximum(rng.normal([0.15, 0.3, 0.3], 0.25, (n, 3)), 0)
    shares[:2] = [[0.0, 1.0, 0.0], [0.6, 0.4, 0.0]]
    shares[shares.sum(axis=1) == 0] = 1.0
    prices = np.exp(rng.normal([0.0, 0.6, -0.6], 0.2, (n, 3)))
    others = [np.exp(np.linspace(-1.2, 1.2, n)), rng.uniform(-1, 1, n)]
    columns = [*COLUMNS["shares"], *COLUMNS["prices"], "x", "z"]
    values = np.column_stack([shares / shares.sum(axis=1, keepdims=True), prices, *others])
    return pd.DataFrame(values, columns=columns)


def small_model(table=None, **options):
    """The paper's model, unless the options say otherwise."""
    defaults = {"degree": 2, "reference": None, "priors": FIXED_PRIORS, "stored_clusters": 2}
    defaults |= {"slopes": "common", "unit_values": False, "regular": False}
    defaults["endogeneity"] = "likelihood"
    return models.easi(small_table() if table is None else table, **COLUMNS | defaults | options)


def indexed_model(drawn, own, **options):
    """A simulated survey's model, with an index in place of the last good's share and price."""
    goods, prices = drawn.columns["shares"], drawn.columns["prices"]
    shares = drawn.data[goods].to_numpy()
    index = (np.log(drawn.data[prices]) * (shares if own else shares.mean(axis=0))).sum(axis=1)
    table = drawn.data.assign(cpi=(1 if own else 100) * np.exp(index)).drop(
        columns=[goods[-1], prices[-1]]
    )
    columns = drawn.columns | {"shares": goods[:-1], "prices": prices[:-1]}
    return models.easi(table, **columns, price_index="cpi", **options)


class Household:
    """One household's demand, straight from the equations."""

    def __init__(self, blocks, p, x, z, error=0.0):
        self.A, self.b = blocks["A"], blocks["b"]
        self.B = blocks.get("B", 0 * self.A)
        self.Q = blocks.get("Q", 0.0)
        self.C = blocks.get("C", np.zeros((len(z), len(p))))
        self.D = blocks.get("D", 0 * self.C)
        self.p, self.x, self.z, self.error = p, x, z, error

    def moved(self, **changes):
        other = copy.copy(self)
        other.__dict__.update(changes)
        return other

    def latent(self, y):
        curve = y ** np.arange(len(self.b)) @ self.b
        return curve + self.z @ (self.C + self.D * y) + (self.A + self.B * y) @ self.p + self.error

    def utility(self, shares):
        p = self.p
        return (self.x - p @ shares + p @ self.A @ p / 2) / (1 - p @ self.B @ p / 2)

    def solve(self):
        """The latent shares."""
        ends = [self.utility(corner) for corner in np.eye(len(self.p))]

        def gap(y):
            return y - self.utility(censor(self.latent(y)))

        return self.latent(brentq(gap, min(ends) - 1e-6, max(ends) + 1e-6, xtol=1e-14))

    def shares(self):
        return censor(self.solve())

    def who_buys(self, shares, shortfalls):
        """This household, with the error that leads to these shares."""
        latent = shares * (1 + shortfalls.sum()) - shortfalls
        return self.moved(error=self.error + latent - self.latent(self.utility(shares)))


def censor(latent):
    return np.maximum(latent, 0) / np.maximum(latent, 0).sum()


def household_of(idata, row, draw=0):
    """A household of a fit, in one draw of its first chain."""
    posterior, constants = idata.posterior, idata.constant_data
    blocks = {name: posterior[name].values[0, draw] for name in "ABbCD" if name in posterior}
    shares = idata.observed_data["shares"].values
    shortfalls = np.zeros(shares.shape)
    shortfalls[shares == 0] = posterior["shortfall"].values[0, draw]
    given = [constants[n].values[row] for n in ("log_prices", "log_expenditure", "demographics")]
    return Household(blocks, *given).who_buys(shares[row], shortfalls[row])


@cache
def survey():
    """Two taste groups, a sixth of the first good's shares at zero, and text labels."""
    drawn = data.simulate_easi(1200, random_seed=3)
    drawn.data.index = [f"h{row}" for row in range(len(drawn.data))]
    return drawn


@cache
def fit(**options):
    """A model of :func:`survey`, by default with common slopes, and its ``pm.sample`` result."""
    model = models.easi(survey().data, **survey().columns, **{"slopes": "common"} | options)
    return model, sample(model, draws=150, tune=60, compile_kwargs={**PLAIN})


def with_draws(idata, **values):
    """A copy of a result in which these variables have other draws."""
    groups = {
        name: getattr(idata[name], "to_dataset", lambda name=name: idata[name])()
        for name in ("posterior", "constant_data", "observed_data")
    }
    posterior = groups["posterior"].copy()
    for name, value in values.items():
        posterior[name] = posterior[name].copy(data=np.broadcast_to(value, posterior[name].shape))
    return xr.DataTree.from_dict(groups | {"posterior": posterior})


def own_model(n=40, table=None, **options):
    """A small model with own slopes, whose table has a ``region``, a ``weight`` and ``income``."""
    table, rng = small_table(n) if table is None else table, np.random.default_rng(0)
    extra = {"region": np.arange(n) % 3, "weight": rng.uniform(0.2, 3, n)}
    extra["year"] = 2001 + np.arange(n) % 2
    table = table.assign(**extra, income=table["x"] * rng.lognormal(0, 0.5, n))
    return small_model(table, **{"slopes": "cluster"} | options)


def spread_errors(errors, logs, typical):
    """What standard errors add to the latent shares, straight from the manual."""
    scales = np.exp(logs)
    return scales * errors - scales * typical * (scales @ errors) / (scales @ typical)


class OwnHousehold(Household):
    """A household whose error changes in size with its prices, expenditure and demographics."""

    def logs(self):
        relative = self.p - self.spread.price_centres
        index = relative @ self.spread.shares
        traits = (self.z - self.spread.centres) @ self.spread.whitener
        terms = np.append(self.x - self.spread.spending_centre - index, traits)
        return self.slopes[0] * (relative - index) + terms @ self.slopes[1:]

    def latent(self, y):
        typical = self.spread.shares
        bends = self.Q * (self.p - self.p @ typical) ** 2 / 2
        errors = spread_errors(self.standard, self.logs(), typical)
        return super().latent(y) + bends - typical * bends.sum() + errors

    @classmethod
    def of(cls, blocks, given, spread, slopes, standard, shift=0.0):
        return cls(blocks, *given, shift).moved(spread=spread, slopes=slopes, standard=standard)

    def who_buys(self, shares, shortfalls):
        blank = self.moved(standard=np.zeros(len(shares)))
        gap = shares * (1 + shortfalls.sum()) - shortfalls - blank.latent(self.utility(shares))
        ratios = gap / np.exp(self.logs())
        return self.moved(standard=ratios - self.spread.shares * ratios.sum())


def own_household(problem, values, given, cluster, row):
    """A household in a cluster of one draw, with its market's and its first stage's effects."""
    blocks = {n: values[f"cluster_{n}"][cluster] for n in "ABQbCD" if f"cluster_{n}" in values}
    shift, frame = np.zeros(len(blocks["A"])), problem.coordinates
    if problem.market is not None:
        shift = shift + values["market_effect"][problem.market[row]]
    if problem.stage_responses.size:
        apart = values["deviations"] * np.sqrt(values["slope_variance"][frame.block_of])
        theta = values["coefficients"] + apart[cluster] - problem.weights @ apart[values["cluster"]]
        control = (
            problem.stage_responses[row] - problem.stage_regressors[row] @ values["first_stage"]
        )
        shift = shift + frame.basis @ (control @ frame.table(theta / 100)[frame.rows["controls"]])
    slopes = values["spread"][cluster] / 100
    return OwnHousehold.of(blocks, given, problem.spread, slopes, 0 * shift, shift)
