"""What a rate case asks: revenue by tier, changes in bills, and prices that meet a target."""

import numpy as np
import pandas as pd
import pytest

from econzoo import data
from econzoo.functionals import block_rate
from support.bills import FRAME, NEW, SEED, TOWN, fitted
from support.block_rate import build, result_at


def test_under_elastic_demand_more_revenue_takes_lower_prices():
    result = result_at(build(TOWN, income=None), TOWN.truth | {"price_elasticity": -1.3})
    flat = data.ColumnTariff(75).scale_prices(2)
    target = 1.05 * block_rate.predict(result, flat, noise="own", **SEED)["revenue"].item()
    found = block_rate.scale_to_revenue(result, flat, target, **SEED).item()
    assert found == pytest.approx(1.05 ** (-1 / 0.3), rel=1e-5)


def test_revenue_by_tier_and_changes_in_bills_add_up():
    idata, options = fitted()[1], {"draws": 3, **SEED}
    after, before = (block_rate.predict(idata, t, noise="own", **options) for t in (NEW, None))
    assert np.abs(before["use"] - FRAME["use"].values).max() <= 0.5
    tiers = block_rate.revenue_by_tier(idata, NEW, **options)
    np.testing.assert_allclose(
        tiers["revenue"].sum("tier") + tiers["fixed_revenue"], after["revenue"]
    )
    above = np.maximum(after["use"] - 25 * FRAME["months"].values, 0)
    np.testing.assert_allclose(tiers["use"].sel(tier=2), above.sum("household"))
    np.testing.assert_allclose(tiers["bills"].sel(tier=2), (above > 0).sum("household"))
    changes, gaps = block_rate.bill_changes(idata, NEW, **options), after["bill"] - before["bill"]
    np.testing.assert_allclose(
        changes["change"].sel(quantile=0.25), gaps.quantile(0.25, "household")
    )
    np.testing.assert_allclose(changes["paying_more"], (gaps > 0).mean("household"))


@pytest.mark.parametrize("fixed", [False, True])
def test_the_scaled_tariff_meets_the_target(fixed):
    idata, options = fitted()[1], {"draws": 1, **SEED}
    target = 1.1 * block_rate.predict(idata, noise="own", **options)["revenue"].item()
    scale = block_rate.scale_to_revenue(idata, NEW, target, fixed_charges=fixed, **options).item()
    scaled = data.Tariff(np.multiply(NEW.prices, scale), NEW.thresholds, 600 * scale**fixed)
    assert block_rate.predict(idata, scaled, noise="own", **options)[
        "revenue"
    ].item() == pytest.approx(target)
    assert block_rate.scale_to_revenue(idata, **options).item() == pytest.approx(1.0)
    with pytest.warns(UserWarning, match="no scaling of these prices"):
        assert np.isnan(block_rate.scale_to_revenue(idata, NEW, target / 1e6, **options)).all()


def test_uniform_prices_are_those_of_the_observed_blocks():
    old = [(TOWN.tariffs[bill.tariff], bill.use / bill.months) for bill in FRAME.itertuples()]
    own = pd.Series([data.Tariff(t.marginal_price(use), (), t.fixed_charge) for t, use in old])
    named, given = (block_rate.predict(fitted()[1], t, draws=2, **SEED) for t in ("uniform", own))
    np.testing.assert_allclose(named["bill"], given["bill"])
