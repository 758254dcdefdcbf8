# %% [markdown]
# # What Antioquia's tariff reform was worth
#
# In 2006 the company serving Medellín took over the one serving rural Antioquia, and the two
# electricity tariffs became one. This replicates Ramirez-Hassan and Montoya-Blandon (2015): it
# estimates the poorest households' demand in 124 municipalities, and maps their gains.
#
# The data are downloaded on first use. To use a local copy, put its folder in the environment
# variable `ECONZOO_ANTIOQUIA`.

# %%
import os

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

from econzoo import data, functionals, models, plots

DRAWS = 100 if os.environ.get("ECONZOO_QUICK") == "1" else 2500
SAMPLING = {"draws": DRAWS, "tune": 200, "chains": 4, "random_seed": 2015, "progressbar": False}

towns = data.fetch_antioquia(path=os.environ.get("ECONZOO_ANTIOQUIA"))
FORMULA = "L_CONS_OLD ~ L_ING_US + L_P_SUST + NM + L_URB + [L_P_OLD ~ EADE1]"

# %% [markdown]
# ## The paper's model
#
# The average price depends on how much is used, so it is instrumented by which company served
# the municipality. The map itself gives the neighbours. The paper fits the reduced form.

# %%
model = models.spatial_iv(FORMULA, towns, weights=towns, form="reduced", priors="paper")
idata = pm.sample(model=model, **SAMPLING)
az.summary(idata, var_names=["beta", "sigma_spatial"])

# %% [markdown]
# ## With and without the map
#
# The published medians (Table 5, queen contiguity) are those of the model *without* spatial
# effects. With them, the price elasticity hardly moves, but urbanisation's falls by a third. Our
# default priors, scaled to the data, give the map more of the variance and a smaller elasticity.

# %%
plain = models.spatial_iv(FORMULA, towns, weights=None, form="reduced", priors="paper")
scaled = models.spatial_iv(FORMULA, towns, weights=towns)
fits = {
    "paper's model": idata,
    "no spatial effects": pm.sample(model=plain, **SAMPLING),
    "our defaults": pm.sample(model=scaled, **SAMPLING),
}
medians = {
    name: fit.posterior["beta"].median(("chain", "draw")).to_series() for name, fit in fits.items()
}
pd.DataFrame(medians).assign(published=[1.961, 0.298, 0.117, 0.135, 0.566, -0.876]).round(2)

# %%
print(functionals.iv.instrument_strength(idata)["first_stage_f"].to_series())
print("Spatial share:", float(functionals.iv.spatial_share(idata).median()))
plots.iv.effects_map(idata, towns)

# %% [markdown]
# ## The reform
#
# Use is subsidised up to a subsistence level: 173 kWh a month per household in the lowlands and
# 130 above them, which we put per person and year, at 4.04 people to a household. The reform
# changed the two tiers' prices by the percentages of the paper's Table 6.
#
# The data hold only each municipality's average price, so both tiers start from it here. For the
# 115 municipalities that stay within the first tier, it is that tier's price.

# %%
before, after = {}, {}
for town in towns.itertuples():
    subsistence = (173 if town.NM else 130) * 12 / 4.04
    change = np.array([-0.0033, 0.0812] if town.VALLE else [-0.1753, -0.0095])
    before[town.Index] = data.Tariff([town.P_OLD, town.P_OLD], [subsistence])
    after[town.Index] = data.Tariff(town.P_OLD * (1 + change), [subsistence])

gain = functionals.iv.equivalent_variation(
    idata, price="L_P_OLD", income="L_ING_US", before=before, after=after, share_of_income=True
)
print(f"Masked: {gain.attrs['n_masked'] / gain.size:.1%} of the values")
plots.choropleth(gain, towns)

# %%
area = towns["VALLE"].map({1: "Metropolitan area", 0: "Rest"})
print(gain.median(("chain", "draw")).to_series().groupby(area).median().map("{:.2%}".format))
plots.welfare_by_group(gain, area)

# %% [markdown]
# Outside the metropolitan area the reform is worth about 0.6% of income. Inside it there is next
# to nothing to gain, since the first tier fell by 0.33% and the second rose.
