"""Households that maximise utility under block tariffs, by trying every block and kink."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import boxcox

from econzoo.data.arguments import Seed, check_choice, check_count
from econzoo.data.tariffs import Tariff

_DESIGNS = ("falling", "rising", "mixed", "paper")


@dataclass(frozen=True)
class SimulatedBlockRate:
    """Simulated households, and what lies behind them.

    Attributes
    ----------
    data : pandas.DataFrame
        ``use``, ``income``, ``tariff`` and the formula's terms.
    tariffs : dict of Tariff
        Keyed by the ``tariff`` column.
    formula : str
        The true model, for ``block_rate_demand``.
    truth : dict
        The parameters, by the model's names.
    latent : pandas.DataFrame
        Each household's ``taste``, and its ``use`` before noise.
    """

    data: pd.DataFrame
    tariffs: dict[Hashable, Tariff]
    formula: str
    truth: dict[str, Any]
    latent: pd.DataFrame


def best_use(
    tariff: Tariff, income: np.ndarray, taste: np.ndarray, a: float, b: float, linear: bool = False
) -> np.ndarray:
    """The use with the highest utility among all blocks and kinks, at effects ``a`` and ``b``."""

    def demand(price: Any, virtual: Any) -> Any:
        if linear:
            return a * price + b * virtual + taste
        return price**a * virtual**b * np.exp(taste)

    def utility(price: Any, virtual: Any) -> Any:  # from Roy's identity
        if not linear:
            return boxcox(virtual, 1 - b) - np.exp(taste) * boxcox(price, 1 + a)
        z = np.asarray(b * price, dtype=float)
        small = np.abs(z) < 1e-4
        first = np.where(small, 1 - z / 2 + z**2 / 6, -np.expm1(-z) / z)
        second = np.where(small, 1 / 2 - z / 3 + z**2 / 8, (first - np.exp(-z)) / z)
        return np.exp(-z) * virtual - taste * price * first - a * price**2 * second

    def at_kink(use: float, low: float, high: float) -> Any:
        """Utility at the price between low and high that makes ``use`` the demand, if any."""
        other = income - tariff.bill(use)
        reached = (demand(low, other + low * use) >= use) & (demand(high, other + high * use) < use)
        left, right = np.full(len(income), low), np.full(len(income), high)
        for _ in range(45):
            price = (left + right) / 2
            more = demand(price, other + price * use) > use
            left, right = np.where(more, price, left), np.where(more, right, price)
        return np.where(reached, utility(price, other + price * use), np.nan)

    # A falling tariff's budget set is the union of its blocks' own, so any of them may be chosen.
    anywhere = tariff.shape == "falling" and not linear
    edges = (0.0, *tariff.thresholds, np.inf)
    options, affordable = [], np.ones(len(income), dtype=bool)
    with np.errstate(all="ignore"):
        if linear:
            choke = -(b * (income - tariff.fixed_charge) + taste) / a
            none = utility(choke, income - tariff.fixed_charge)
            options.append((np.where(choke <= tariff.prices[0], none, np.nan), 0.0 * income))
        for k, price in enumerate(np.array(tariff.prices)):
            virtual = income - tariff.bill(edges[k]) + price * edges[k]
            affordable &= virtual > 0
            use = demand(price, virtual)
            inside = (edges[k] <= use) & (use <= edges[k + 1])
            value = np.where(affordable & (inside | anywhere), utility(price, virtual), np.nan)
            options.append((value, use))
            if k and price > tariff.prices[k - 1]:
                value = at_kink(edges[k], np.float64(tariff.prices[k - 1]), price)
                options.append((np.where(affordable, value, np.nan), np.full_like(use, edges[k])))
    values, uses = (np.array(part) for part in zip(*options, strict=True))
    if np.isnan(values).all(axis=0).any():
        raise ValueError(
            "Some households have no best choice: their income is too low for the tariff, or "
            "the elasticities break the Slutsky condition."
        )
    return uses[np.nanargmax(values, axis=0), np.arange(len(income))]


def _random_tariff(rng: np.random.Generator, shape: str, blocks: int, use: float) -> Tariff:
    """Prices near 150, in steps of 10% to 35%, with thresholds spread about the typical use."""
    signs = {"falling": -1, "rising": 1}.get(shape) or rng.choice([-1, 1]) * (-1) ** np.arange(
        blocks
    )
    steps = np.cumsum(signs * rng.uniform(0.1, 0.35, blocks) * min(1, 3 / blocks))
    prices = 150 * np.exp(rng.uniform(-0.4, 0.4) + steps - steps.mean())
    places = (np.arange(1, blocks) + rng.uniform(-0.3, 0.3, blocks - 1)) / blocks
    return Tariff(prices, use * np.exp(2 * places - 1), rng.uniform(500, 1000))


def simulate_block_rate(
    n_households: int | None = None,
    *,
    design: str = "falling",
    n_tariffs: int = 20,
    n_blocks: int = 3,
    tariffs: Mapping[Hashable, Tariff] | None = None,
    demand: str = "loglinear",
    price_elasticity: float | None = None,
    income_elasticity: float | None = None,
    sigma_taste: float | None = None,
    sigma_noise: float | None = None,
    typical_use: float = 30.0,
    typical_income: float = 300_000.0,
    random_seed: Seed = None,
) -> SimulatedBlockRate:
    """Simulate households that choose their block and their use together.

    Parameters
    ----------
    n_households : int, optional
        By default 2,000, or 100 in the paper's design.
    design : {"falling", "rising", "mixed", "paper"}
        The shape of the random tariffs. ``"paper"`` is section 4 of Miyawaki and Omori (2007):
        two falling blocks at each household's own prices. It fixes the tariffs, the incomes and
        the level of use, and its households spend about their whole income.
    n_tariffs, n_blocks : int
        How many random tariffs there are, and how many blocks each has.
    tariffs : mapping of Tariff, optional
        Tariffs to use in place of random ones. Households are dealt to them in turn.
    demand : {"loglinear", "linear"}
    price_elasticity, income_elasticity : float, optional
        By default -0.6 and 0.3, or -0.1 and 0.5 in the paper's design. Linear demand gets the
        slopes that have these elasticities for the typical household, by default -0.3 and 0.2.
    sigma_taste, sigma_noise : float, optional
        By default 0.35 and 0.15; 0.1 and 0.4 in the paper's design; and 10% and 5% of the
        typical use under linear demand.
    typical_use, typical_income : float
        The median income, and the use at that income and the typical price.
    random_seed : int or numpy.random.Generator, optional

    Examples
    --------
    >>> town = simulate_block_rate(500, design="rising", random_seed=0)
    >>> list(town.data.columns), town.truth["price_elasticity"]
    (['use', 'income', 'tariff', 'members', 'floor'], -0.6)
    """
    check_choice("design", design, _DESIGNS)
    check_choice("demand", demand, ("loglinear", "linear"))
    paper, linear = design == "paper", demand == "linear"
    if paper and (linear or tariffs is not None):
        raise ValueError("The paper's design has its own tariffs, and log-linear demand.")
    n = (100 if paper else 2000) if n_households is None else n_households
    check_count("n_households", n)
    check_count("n_tariffs", n_tariffs)
    check_count("n_blocks", n_blocks)
    defaults = (-0.1, 0.5, 0.1, 0.4) if paper else (-0.6, 0.3, 0.35, 0.15)
    if linear:  # milder, so that nobody's use reaches zero
        defaults = (-0.3, 0.2, 0.1 * typical_use, 0.05 * typical_use)
    given = (price_elasticity, income_elasticity, sigma_taste, sigma_noise)
    a, b, taste_sd, noise_sd = (d if g is None else g for g, d in zip(given, defaults, strict=True))
    rng = np.random.default_rng(random_seed)

    menu: dict[Hashable, Tariff]
    if paper:
        second, step = np.abs(rng.normal([[0.9], [0.3]], [[0.3], [0.2]], (2, n)))
        menu = {i: Tariff([second[i] + step[i], second[i]], [3.5]) for i in range(n)}
        income = np.abs(rng.normal(3.0, 0.3, n))
        terms, beta = {"z": np.abs(rng.normal(3.0, 0.1, n))}, np.array([0.1, 0.1])
    else:
        menu = dict(tariffs or {}) or {
            f"T{k + 1}": _random_tariff(rng, design, n_blocks, typical_use)
            for k in range(n_tariffs)
        }
        income = typical_income * np.exp(rng.normal(0, 0.4, n))
        terms = {"members": rng.integers(1, 6, n) * 1.0, "floor": rng.uniform(40, 140, n)}
        price = np.mean([t.marginal_price(typical_use) for t in menu.values()])
        slopes = np.array([0.1, 0.002]) * (0.5 * typical_use if linear else 1.0)
        if linear:
            a, b = a * typical_use / price, b * typical_use / typical_income
            level = typical_use - a * price - b * typical_income
        else:
            level = np.log(typical_use / price**a / typical_income**b)
        beta = np.append(level - slopes @ [3, 90], slopes)

    taste = beta[0] + np.column_stack(list(terms.values())) @ beta[1:] + rng.normal(0, taste_sd, n)
    chosen = np.empty(n)
    for k, tariff in enumerate(menu.values()):
        its = slice(k, None, len(menu))
        chosen[its] = best_use(tariff, income[its], taste[its], a, b, linear)
    noise = rng.normal(0, noise_sd, n)
    use = chosen + noise if linear else chosen * np.exp(noise)
    if (use <= 0).any():
        raise ValueError("Linear demand gave a use of zero or less: lower the sigmas.")

    names, kind = list(menu), "slope" if linear else "elasticity"
    columns = {"use": use, "income": income, "tariff": [names[i % len(names)] for i in range(n)]}
    truth = {f"price_{kind}": a, f"income_{kind}": b, "beta": beta}
    return SimulatedBlockRate(
        data=pd.DataFrame(columns | terms),
        tariffs=menu,
        formula="use ~ " + " + ".join(terms),
        truth=truth | {"sigma_taste": taste_sd, "sigma_noise": noise_sd},
        latent=pd.DataFrame({"taste": taste, "use": chosen}),
    )
