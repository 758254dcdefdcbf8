"""A town's bills as they come, with accounts, rounding and uneven periods, and one fit of them."""

from functools import cache

from econzoo import data
from support import proofs
from support.block_rate import billed, build

TOWN = data.simulate_block_rate(240, design="rising", n_tariffs=3, random_seed=0)
FRAME = billed(TOWN, 1).assign(customer=lambda t: 100 - t["customer"])
OPTIONS = {"account": "customer", "period": "months", "rounding": 1, "tastes": None}
NEW = data.Tariff([120, 200], [25], 600)
SEED = {"random_seed": 0}


@cache
def fitted():
    model = build(TOWN, FRAME, **OPTIONS)
    return model, proofs.sample(model, 60, 80, 1, compile_kwargs={"mode": "FAST_COMPILE"})
