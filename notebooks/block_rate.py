# %% [markdown]
# # Gas, water, and a move to one price
#
# **Every household here is simulated**, and the tariffs are invented, on the pattern of Japanese
# city gas and Californian water. We therefore know the true elasticities, and can see which
# method finds them.

# %%
import os
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

from econzoo import data, functionals, models, plots

QUICK = os.environ.get("ECONZOO_QUICK") == "1"
HOUSEHOLDS, DRAWS = (400, 50) if QUICK else (2000, 1000)
SAMPLING = {"draws": DRAWS, "tune": DRAWS // 2, "chains": 2, "random_seed": 7, "progressbar": False}

# %% [markdown]
# ## The tariffs
#
# A gas company prints a fixed charge for each block, and a price in yen on the whole month's
# cubic metres. A water district prints tiers, in dollars per hundred cubic feet.

# %%
two_part = data.Tariff.from_two_part
gas_tariffs = {
    "Bay": two_part([760, 1060, 1300, 2100], [145, 130, 127, 123], [20, 80, 200]),
    "Castle": two_part([740, 1540, 1840], [205, 165, 159], [20, 50]),
    "Harbour": two_part([900, 1125, 1575], [245, 230, 215], [15, 30]),
    "Island": two_part([850, 1250, 2750], [315, 275, 200], [10, 20]),
    "Plain": two_part([800, 1425], [170, 145], [25]),
    "Valley": two_part([680, 780, 1380], [270, 260, 245], [10, 40]),
}
water_tariffs = {
    "Canyon": data.Tariff([2.1, 2.9, 4.4], [10, 24], fixed_charge=18),
    "Coast": data.Tariff([5.0, 6.6, 9.0], [8, 18], fixed_charge=25),
    "Delta": data.Tariff([1.4, 2.0], [16], fixed_charge=22),
    "Foothill": data.Tariff([3.0, 4.6, 5.8, 7.5], [9, 20, 40], fixed_charge=15),
    "Mesa": data.Tariff([2.6, 4.2], [14], fixed_charge=30),
    "Orchard": data.Tariff(2.4, fixed_charge=20),
}
gas = data.simulate_block_rate(HOUSEHOLDS, tariffs=gas_tariffs, random_seed=1)
water = data.simulate_block_rate(
    HOUSEHOLDS, tariffs=water_tariffs, typical_use=15, typical_income=6000, random_seed=2
)
gas.data.head()

# %% [markdown]
# ## Three methods, side by side
#
# The true price elasticity is -0.6 in both towns, and the income elasticity 0.3.

# %%
fits, rows = {}, {}
for good, town in {"gas": gas, "water": water}.items():
    for method in ("exact", "duality", "naive"):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", 'method="duality" is biased')  # as we are to see
            model = models.block_rate_demand(
                "use ~ members + floor",
                town.data,
                tariffs=town.tariffs,
                tariff="tariff",
                income="income",
                method=method,
            )
        fits[good, method] = idata = pm.sample(model=model, **SAMPLING)
        rows[good, method] = {
            (name, statistic): float(getattr(idata.posterior[name], statistic)())
            for name in ("price_elasticity", "income_elasticity")
            for statistic in ("mean", "std")
        }
print(pd.DataFrame(rows).T.round(3))

# %% [markdown]
# Heavy users of gas pay less for their last unit, and the naive regression reads that as a
# response to price. With water the same mistake runs the other way. The duality approximation
# pins the price elasticity of gas at zero. For water it has no place for households at a kink,
# and bends both elasticities to keep them few.
#
# Rising prices hold some households at a kink, where a small change of price does not move them.
# So total use responds less than the elasticity within a block. Falling prices do the reverse.

# %%
_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
plots.block_rate.tariff(fits["gas", "exact"], "Island", ax=left)
plots.block_rate.tariff(fits["water", "exact"], "Coast", ax=right)

for good in ("gas", "water"):
    overall = functionals.block_rate.overall_elasticity(fits[good, "exact"], draws=100)
    print(f"{good}: overall elasticity {overall.mean():.2f} (sd {overall.std():.2f})")
states = functionals.block_rate.block_probabilities(fits["water", "exact"], draws=100)
print(states.mean(["chain", "draw", "household"]).to_series().round(3))

# %% [markdown]
# ## A uniform price for gas
#
# As in section 5.3 of Miyawaki and Omori (2007), each household keeps its fixed charge and pays,
# on every unit, the price of the block in which it was observed.

# %%
after = functionals.block_rate.predict(fits["gas", "exact"], "uniform", draws=200, random_seed=1)
summary = after[["total_use_change", "revenue_change"]] / HOUSEHOLDS
summary["mean_log_use"] = np.log(after["use"]).mean("household")
print(f"Observed mean log use: {np.log(gas.data['use']).mean():.3f}")
print(summary.to_dataframe().quantile([0.05, 0.5, 0.95]).round(3))

# %% [markdown]
# Use hardly moves, as the paper found, because the price of the last unit is mostly the same.
# Revenue falls, since the dearer first blocks are gone.
#
# ## One price for water
#
# Each district now charges a single price: the average that its households pay for a unit today.
# Heavy users face a lower price for their last unit and use more. Who gains?

# %%
idata = fits["water", "exact"]
flat = {}
for name, old in water_tariffs.items():
    use = water.data.loc[water.data["tariff"] == name, "use"]
    average = (old.bill(use) - old.fixed_charge).sum() / use.sum()
    flat[name] = data.Tariff(average, fixed_charge=old.fixed_charge)

after = functionals.block_rate.predict(idata, flat, draws=200, random_seed=1)
changes = after[["total_use_change", "revenue_change"]] / HOUSEHOLDS
print(changes.to_dataframe().quantile([0.05, 0.5, 0.95]).round(2))

plots.block_rate.winners_and_losers(idata, flat, random_seed=1)

# %% [markdown]
# ## Does the model fit?

# %%
plots.block_rate.fitted_use(idata, random_seed=1)
