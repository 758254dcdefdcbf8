# %% [markdown]
# # Efficiency with spillovers
#
# Short studies with the spatial stochastic frontier of Carvalho (2018): weather against spillovers
# on Indonesian rice farms, the choice between weights, and simulated firms on a map.

# %%
import os

import arviz as az
import geopandas as gpd
import numpy as np
import pymc as pm
from shapely import box

from econzoo import data, functionals, models, plots

size = 100 if os.environ.get("ECONZOO_QUICK") else 1000
run = {"draws": size, "tune": size, "chains": 2, "cores": 1, "random_seed": 1}
parameters = ["beta", "rho", "mean_inefficiency", "sigma_noise", "sigma_effect"]

# %% [markdown]
# ## Rice farms
#
# Farms in one village are neighbours. Economic theory says that no input lowers output, so we
# say so too.

# %%
farms, villages = data.load_rice_farms()
inputs = ["log(size)", "log(seed)", "log(urea)", "log(totlabor)"]


def fit(weights, **options):
    model = models.spatial_frontier(
        "log(goutput) ~ " + " + ".join(inputs),
        farms,
        unit="id",
        time="season",
        weights=weights,
        kind="production",
        constraints=[f"{term} >= 0" for term in inputs],
        **options,
    )
    return pm.compute_log_likelihood(pm.sample(model=model, **run), model=model)


rice = fit(villages)
az.summary(rice, var_names=parameters)

# %% [markdown]
# Returns to scale are about constant. `rho` is high: a village has good and bad seasons together.
# This model can only call that a spillover, and so finds a great deal of inefficiency.

# %%
returns = functionals.frontier.returns_to_scale(rice)
print(f"returns to scale {returns.mean():.3f} (sd {returns.std():.3f})")
plots.frontier.over_time(rice, "total")

# %% [markdown]
# ## Weather or spillover?
#
# A spillover is skewed, as inefficiency is, and weather need not be. With a shock for each village
# and season, `rho` spreads over most of its range: the data do not show any spillover.

# %%
weather = fit(villages, shocks="region")
az.summary(weather, var_names=[*parameters[1:], "sigma_shock"])

# %% [markdown]
# What is left of inefficiency is small beside the noise, so these farms cannot be ranked.

# %%
print(f"signal to noise {functionals.frontier.signal_to_noise(weather).mean():.2f}")
plots.frontier.ranking(weather, "own", ends=10)

# %% [markdown]
# ## Which weights?
#
# Leave-one-out cross-validation compares weights matrices, as DIC does in the paper's Table 5.
# Here: the true villages, the same villages with the farms dealt out at random, and no weights.

# %%
village_of = farms.groupby("id")["region"].first()
dealt = village_of.sample(frac=1, random_state=1).set_axis(village_of.index)
at_random = dealt.apply(dealt.eq).astype(float) - np.eye(len(dealt))
az.compare({"villages": rice, "random groups": fit(at_random), "no weights": fit(None)})

# %% [markdown]
# ## Firms on a map
#
# The paper's scenario 1: a cost frontier on a ten by ten grid. A GeoDataFrame serves as weights,
# with areas that touch as neighbours.

# %%
firms = data.simulate_frontier(scenario=1, rho=0.6, random_seed=1)
squares = gpd.GeoDataFrame(
    {"unit": range(100)},
    geometry=[box(i % 10, i // 10, i % 10 + 1, i // 10 + 1) for i in range(100)],
)
model = models.spatial_frontier(
    "y ~ x", firms.data, unit="unit", time="time", weights=squares, kind="cost"
)
grid = pm.sample(model=model, **run)
estimate = grid.posterior["inefficiency"].mean(("chain", "draw")).to_numpy()
correlation = np.corrcoef(estimate.ravel(), firms.truth["inefficiency"].ravel())[0, 1]
print(f"correlation of estimated and true inefficiency {correlation:.2f}")
az.summary(grid, var_names=parameters)

# %%
plots.frontier.on_map(grid, squares, "total", time=1)

# %% [markdown]
# Data drawn from the fitted model should be skewed like the real ones.

# %%
replicated = pm.sample_posterior_predictive(grid, model=model, random_seed=1)
residuals = replicated.posterior_predictive["y"] - firms.data["x"].to_numpy()
skew = ((residuals - residuals.mean("observation")) ** 3).mean("observation") / residuals.std(
    "observation"
) ** 3
print(f"replicated skewness {skew.quantile([0.05, 0.95]).to_numpy().round(2)}")
print(f"observed {(firms.data['y'] - firms.data['x']).skew():.2f}")
