# %% [markdown]
# # Canadian households and a rise in rents
#
# The survey of Lewbel and Pendakur (2009): 4,847 households and nine goods. The first run
# downloads it, unless `ECONZOO_CANADA` names a local `hixdata.rda`.

# %%
import os

import arviz as az
import pandas as pd
import pymc as pm

from econzoo import data, functionals, models, plots

QUICK = os.environ.get("ECONZOO_QUICK") == "1"
draws, tune = (20, 20) if QUICK else (1000, 300)

table = data.fetch_canada(path=os.environ.get("ECONZOO_CANADA"))
goods = ["foodh", "foodr", "rent", "oper", "furn", "cloth", "tranop", "recr", "pers"]
(table[[f"s{good}" for good in goods]] == 0).mean().round(3)

# %% [markdown]
# The table is already measured from a reference household, hence `reference=None`.

# %%
model = models.easi(
    table,
    shares={good: f"s{good}" for good in goods},
    prices={good: f"p{good}" for good in goods},
    expenditure="expenditure",
    demographics=["age", "hsex", "carown", "time", "tran"],
    survey_weights="wgt",
    degree=5,
    interactions=(),
    reference=None,
)
idata = pm.sample(draws, tune=tune, chains=2, model=model, random_seed=1)
az.summary(functionals.easi.elasticities(idata)[["income"]])

# %% [markdown]
# Prices take only 48 distinct values, so the cross-price elasticities are loosely estimated.

# %%
plots.easi.elasticities(idata, "hicksian")

# %%
plots.easi.engel_panels(idata)

# %% [markdown]
# ## Rents rise by 15%

# %%
real = table["expenditure"] / table["prent"]
fifths = pd.qcut(real, 5, labels=["poorest", "second", "third", "fourth", "richest"])
plots.easi.welfare_by_group(idata, {"rent": 0.15}, fifths)

# %% [markdown]
# ## Tastes
#
# Budget shares are skewed, and the mixture spends its clusters on that shape. They
# describe the errors, and need not be kinds of people.

# %%
found = functionals.easi.clusters(idata, draws=100)
found["shares"].to_pandas().assign(members=found["members"]).round(2)
