# %% [markdown]
# # Who pays for a tax? The EASI demand system
#
# A simulated survey of four goods, with two taste groups that nobody observes. A sixth of the
# households buy none of the first good. It runs offline.

# %%
import os

import arviz as az
import pandas as pd
import pymc as pm

from econzoo import data, functionals, models, plots

QUICK = os.environ.get("ECONZOO_QUICK") == "1"
draws, tune, households = (60, 30, 400) if QUICK else (1000, 300, 2000)

survey = data.simulate_easi(households, random_seed=1)
table = survey.data
table.head()

# %% [markdown]
# Prices and expenditure go in as levels. The keys of `shares` name the goods.

# %%
columns = {
    "shares": {"gas": "good1", "food": "good2", "housing": "good3", "leisure": "good4"},
    "prices": ["price1", "price2", "price3", "price4"],
    "expenditure": "expenditure",
    "demographics": ["z1", "z2"],
}
model = models.easi(table, **columns)
idata = pm.sample(draws, tune=tune, chains=2, model=model, random_seed=1)
az.summary(idata, var_names=["A"]).assign(truth=survey.truth["A"].ravel())

# %% [markdown]
# ## Elasticities and Engel curves
#
# First at the median household, then for the total demand of each quarter of the survey.

# %%
plots.easi.elasticities(idata)

# %%
quarters = pd.qcut(table["expenditure"], 4, labels=["poorest", "second", "third", "richest"])
by_quarter = functionals.easi.elasticities(idata, group=quarters, draws=100)
by_quarter["income"].mean(("chain", "draw")).to_pandas().round(2)

# %%
plots.easi.engel_panels(idata, group="cluster")

# %% [markdown]
# ## A 10% tax on gas
#
# Equivalent variation is in money, and negative for a loss. Households that buy no gas, before or
# after, lose nothing.

# %%
tax = {"gas": 0.10}
after = functionals.easi.predict(idata, tax, draws=100)
loss = functionals.easi.equivalent_variation(idata, tax, draws=100)
print("Mean share of gas after the tax:", after.sel(good="gas").mean().item())
print("Mean gain, 90% interval:", loss.mean("household").quantile([0.05, 0.95]).values)
plots.easi.welfare_by_group(idata, tax, quarters)

# %% [markdown]
# What the tax raises from each fifth of the households, and what they lose beyond that.

# %%
incidence = functionals.easi.tax_incidence(idata, tax, draws=100).mean(("chain", "draw"))
incidence[["revenue", "deadweight_loss", "burden"]].to_pandas().round(3)

# %% [markdown]
# ## Taste groups

# %%
found = functionals.easi.clusters(idata)
print(pd.crosstab(found["cluster"].values, survey.truth["cluster"], colnames=["true group"]))
found["taste"].mean(("chain", "draw")).to_pandas().round(3)

# %% [markdown]
# ## Does consumer theory hold?
#
# Regularity is tested on the fit at hand, and symmetry on one that does not impose it.

# %%
functionals.easi.regularity_test(idata, random_seed=1).to_dataframe()

# %%
free = models.easi(table, **columns, symmetry=False)
unrestricted = pm.sample(draws, tune=tune, chains=2, model=free, random_seed=1)
functionals.easi.symmetry_test(unrestricted).to_pandas()

# %%
functionals.easi.predictive_p_values(idata, random_seed=1)["shares"].to_pandas()
