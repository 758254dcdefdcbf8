# %% [markdown]
# # What one tariff cannot tell
#
# Santa Monica's single-family homes paid one four-tier water tariff from March 2016. We ask what
# a steeper tariff would do to use, revenue and bills. The first run downloads the bills, unless
# `ECONZOO_SANTA_MONICA` names a local `santamonica.rda`.

# %%
import os

import pymc as pm

from econzoo import data, functionals, models, plots

QUICK = os.environ.get("ECONZOO_QUICK") == "1"
SAMPLING = {"draws": 50, "tune": 100} if QUICK else {}

everything = data.fetch_santa_monica(os.environ.get("ECONZOO_SANTA_MONICA"))
tariff = data.Tariff(**everything.attrs["tariff"])
bills = everything.query("kind == 'RESIDENTIAL_SINGLE' and year == 2016 and month >= 3")
print(f"{len(bills):,} bills, {(bills['use'] == 0).mean():.1%} of them for no use at all")

# %% [markdown]
# Meters show whole units, and the file has no incomes. The factory warns that everyone faces the
# same prices: nothing here shows a home at two different ones.

# %%
given = {"formula": "use ~ C(month)", "data": bills, "tariffs": tariff, "rounding": 1}
alone = pm.sample(model=models.block_rate_demand(**given), random_seed=1, **SAMPLING)
print(functionals.diagnostics.report(alone).head(1))
plots.block_rate.fitted_use(alone, random_seed=1)

# %% [markdown]
# The model follows the bills closely, and does so at almost any elasticity. A response to the tiers
# squeezes the upper tail of use, but so do skewed tastes, and one tariff cannot tell which is at
# work. The wide interval is the right answer. Normal tastes rule out the second explanation, and
# return an absurd elasticity with a narrow interval.

# %%
normal = models.block_rate_demand(**given, tastes="normal")
print(functionals.diagnostics.report(pm.sample(model=normal, random_seed=1, **SAMPLING)).head(1))

# %% [markdown]
# Most homes have several bills, which `account="account"` ties together, in a much slower fit. It
# shows that homes do not bunch at the thresholds: `tier_elasticity` is about zero. That says
# nothing of how they would respond to other prices, and `price_elasticity` stays wide.

# %% [markdown]
# ## An outside elasticity
#
# Suppose that a study of a like city, whose prices did change, found -0.35 with a standard error
# of 0.1. That is the prior. The bills then give the tastes that go with it.

# %%
outside = models.BlockRatePriors(price_mean=-0.35, price_sd=0.1)
idata = pm.sample(
    model=models.block_rate_demand(**given, priors=outside), random_seed=1, **SAMPLING
)
print(functionals.diagnostics.report(idata).head(1))

# %% [markdown]
# ## A rate case
#
# The proposal makes the first tier cheaper and the others dearer. By how much must its prices be
# scaled to bring in a tenth more than today?

# %%
rates, options = functionals.block_rate, {"draws": 50, "random_seed": 1}
proposal = data.Tariff([2.5, 5.0, 8.0, 12.0], tariff.thresholds)
target = 1.1 * tariff.bill(bills["use"]).sum()
for name, fit in {"the bills alone": alone, "with the outside elasticity": idata}.items():
    scale = rates.scale_to_revenue(fit, proposal, target, **options)
    print(f"{name}: {scale.quantile([0.05, 0.5, 0.95]).values.round(2)}")

# %% [markdown]
# On the bills alone the target may be out of reach, since demand may be elastic. We go on with the
# outside elasticity.

# %%
adopted = proposal.scale_prices(float(scale.median()))
sample = ("chain", "draw")
print(rates.revenue_by_tier(idata, adopted, **options).mean(sample).to_pandas().round())
print(rates.bill_changes(idata, adopted, **options).mean(sample).to_pandas().round(2))
plots.block_rate.winners_and_losers(idata, adopted, **options)
