# %% [markdown]
# # Output and employment across the United States
#
# Do a state's capital and unemployment matter beyond its borders? We fit two responses at once
# with the spatial panel of Mendonca and Medrano (2016), read off impacts, impulse responses and a
# forecast, and then ask what fitting the equations jointly buys.

# %%
import os

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

from econzoo import data, functionals, models, plots

QUICK = os.environ.get("ECONZOO_QUICK") == "1"
DRAWS, TUNE = (60, 20) if QUICK else (1000, 200)


def fit(formula, table, **options):
    model = models.spatial_panel(formula, table, **options)
    return pm.sample(
        DRAWS,
        tune=TUNE,
        chains=2,
        cores=1,
        model=model,
        random_seed=1,
        progressbar=False,
        compute_convergence_checks=not QUICK,
    )


states, shapes = data.load_us_states()
where = {"weights": shapes, "unit": "state", "time": "year"}

# %% [markdown]
# ## Levels, with fixed effects
#
# Each response depends on its own average among the bordering states, with the weight `phi`.

# %%
levels = fit("log(gsp) + log(emp) ~ log(pcap) + log(pc) + unemp", states, effects="fixed", **where)
print(az.summary(levels, var_names=["beta", "phi"]))

# %% [markdown]
# With spillovers, `beta` is not a regressor's effect. The direct impact adds what comes back from
# the neighbours, and the indirect impact is what all other states gain together.

# %%
impacts = functionals.panel.impacts(levels)
print(impacts.mean(["chain", "draw"]).to_dataframe().round(3))
plots.panel.impacts(levels)

# %% [markdown]
# ## Growth, with a lag
#
# The levels trend, so we model the dynamics on growth rates, in percent. A full `phi` lets one
# response depend on the neighbours' value of the other.

# %%
logs = np.log(states.set_index(["state", "year"])[["gsp", "emp", "pc", "pcap"]])
growth = 100 * logs.groupby("state").diff().dropna()
dynamic = fit("gsp + emp ~ pc + pcap", growth, spatial="full", lags=1, **where)
print(az.summary(dynamic, var_names=["phi", "gamma"]))
print("P(stable) =", functionals.panel.stability(dynamic).probability)

# %% [markdown]
# How does a surprise of one point in Texan output growth reach employment, there and elsewhere?

# %%
plots.panel.impulse_response(dynamic, unit="Texas", shock="gsp", response="emp", steps=8)

# %%
paths = functionals.panel.impulse_response(dynamic, unit="Texas", steps=1, draws=200)
next_year = paths["by_unit"].sel(step=1, shock="gsp", response="emp").mean(["chain", "draw"])
print(next_year.to_series().nlargest(5).round(3))

# %% [markdown]
# A forecast for the next three years, if both kinds of capital grow by 2% a year.

# %%
index = pd.MultiIndex.from_product([shapes.index, [1987, 1988, 1989]], names=["state", "year"])
future = pd.DataFrame({"pc": 2.0, "pcap": 2.0}, index)
forecast = functionals.panel.forecast(dynamic, future, random_seed=1)
texas = forecast.sel(unit="Texas", response="gsp")
print(texas.quantile([0.05, 0.5, 0.95], ["chain", "draw"]).to_pandas().round(1))

# %% [markdown]
# ## Joint against single equations
#
# Section 4 of the paper fits one simulated panel in four ways: jointly or one equation at a time,
# with or without random effects. Here are the posterior means and standard deviations of `phi`.

# %%
sim = data.simulate_panel(random_seed=1)
grid = {"weights": sim.weights, "unit": "unit", "time": "time"}
responses = ["y3"] if QUICK else ["y1", "y2", "y3", "y4"]
columns = {}
for effects in ["random"] if QUICK else ["random", "pooled"]:
    joint = fit(sim.formula, sim.data, effects=effects, **grid)
    singles = [fit(f"{y} ~ 0 + x1 + x2", sim.data, effects=effects, **grid) for y in responses]
    for label, results in (("joint", [joint]), ("single", singles)):
        draws = pd.concat([r.posterior["phi"].to_series() for r in results]).groupby("response")
        columns[f"{label}, {effects}"] = draws.agg(["mean", "std"])
comparison = pd.concat(columns, axis=1)
comparison.insert(0, ("truth", ""), sim.truth["phi"])
print(comparison.round(3).to_string())

# %% [markdown]
# With random effects both fits find the truth, the negative `phi` included, and the joint one is
# tighter because it uses the correlation between the equations' errors. Leaving the effects out
# costs far more precision than splitting the equations.
