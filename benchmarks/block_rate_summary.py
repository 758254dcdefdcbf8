"""What a large file's sample and summary cost in precision, against a fit of every bill.

Run ``python -m benchmarks.block_rate_summary [--quick] [--large]``. Each world has 2,000 accounts
by 12 bills, of which 200 are sampled. ``--large`` takes 4,000 by 36, with the usual sample.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

from benchmarks import block_rate_histories as worlds
from benchmarks import harness, rate_case
from econzoo.custom_steps.sampling.chain import draw_chain
from econzoo.equations.block_rate import summary


def compare(label: str, build: Callable[[], Any], bills: int, draws: int) -> None:
    """Print the elasticity's interval from all bills, and from so many with a summary."""
    ends = []
    for sampled in (10**9, bills):
        with mock.patch.object(summary, "_SAMPLED_BILLS", sampled):
            found = draw_chain(build(), draws, tune=100, random_seed=1)["price_elasticity"]
        ends.append(np.quantile(found, [0.025, 0.975]))
    ratio = np.ptp(ends[1]) / np.ptp(ends[0])
    harness.show(label, f"{ends[0].round(3)} and {ends[1].round(3)}: {ratio:.2f} times as wide")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    parser.add_argument("--large", action="store_true", help="a tenth of 4,000 keep the old rates")
    options = parser.parse_args()
    draws = 50 if options.quick else 2000
    if options.large:
        build = partial(rate_case.model_of, rate_case.billing_file(4000, control=0.1))
        compare("a control group", build, summary._SAMPLED_BILLS, draws // 2)
        return
    for name in ("weather", "control", "rough_control"):
        worlds.WORLDS[name](history := worlds.History(0, accounts=2000))
        compare(name, history.model, 2400, draws)


if __name__ == "__main__":
    main()
