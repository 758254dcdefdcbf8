"""Where a chain with own slopes begins.

A large survey's partitions are many modes, between which a chain seldom passes. So several short
chains compete, and the worse half is dropped at each round (Jamieson and Talwalkar 2016).
"""

import copy
from dataclasses import replace

import numpy as np

from econzoo.custom_steps.easi.chain import Chain, leverages
from econzoo.custom_steps.easi.coefficients import Tuning
from econzoo.equations.easi.spec import EASISpec

# With fewer free shares than this, chains pass between partitions by themselves.
_FEWEST_SHARES = 200
# The search looks at no more households than this.
_MOST_HOUSEHOLDS = 10_000
# How many chains run in each round, and for how many sweeps.
_ROUNDS = ((20, 20), (4, 30), (2, 60))
# A household is remote if its leverage is this many times the mean.
_REMOTE = 4.0


def _branch(chain: Chain, rng: np.random.Generator) -> Chain:
    """A copy that draws from another generator."""
    shared = {id(part): part for part in (chain.spec, chain.kept)}
    return copy.deepcopy(chain, shared | {id(chain.rng): rng})


def _doubts(chain: Chain) -> np.ndarray:
    """Widths that keep the households of highest leverage from bending a start to themselves.

    One that did so would never look like an outlier, or like a member of another cluster.
    """
    design = chain.spec.design(chain.utility, chain.exogenous)
    leverage = leverages(design, design)
    return np.maximum(leverage / (_REMOTE * leverage.mean()), 1.0)


def one_cluster(spec: EASISpec, rng: np.random.Generator, climbs: int = 5) -> Chain:
    """A chain near the mode of one normal, of which every cluster is a copy.

    It is free of the restriction of concavity, which would hold the labels in place.
    """
    chain = Chain(replace(spec, regular=False) if spec.regular else spec, rng)
    if spec.spread is not None:
        chain.doubts = _doubts(chain)
        chain.widths = chain.doubts.copy()
    for _ in range(climbs):
        chain.move_parameters()
        for each in (chain.thetas, chain.means, chain.roots):
            each[:] = each[0]
        chain.set_spread(np.broadcast_to(chain.spread[:1], chain.spread.shape))
        chain.move_households()
        chain.labels[:] = 0
    chain.linearise()
    return chain


def _split(pooled: Chain, rng: np.random.Generator, attempt: int) -> Chain:
    """Split one cluster by the size of its errors, by a good's, or by a random direction."""
    chain = _branch(pooled, rng)
    [group], count = chain.groups(), len(chain.thetas)
    standard = chain.standard_errors(group, chain.errors(group))
    white = np.linalg.solve(chain.roots[0], standard)
    known = [(white**2).sum(axis=0), *(group.coordinates.basis @ standard)]
    values = known[attempt] if attempt < len(known) else rng.normal(size=len(white)) @ white
    edges = np.sort(rng.uniform(0.25, 0.75, count - 1))
    chain.labels = np.searchsorted(np.quantile(values, edges), values)
    return _settle(chain)


def _settle(chain: Chain) -> Chain:
    for _ in range(3):
        chain.move_parameters()
        chain.move_households()
    return chain


def _run(chain: Chain, sweeps: int) -> float:
    """Returns the mean log-likelihood of the later sweeps."""
    tuning, found = Tuning(sweeps=4), []
    for _ in range(sweeps):
        tuning.learn(chain.move_parameters(tuning.strides))
        found.append(chain.move_households())
    return float(np.mean(found[-sweeps // 3 :]))


def _without_markets(pooled: Chain) -> Chain:
    """The pooled chain on a sample of its households, whose markets' effects stay as they are."""
    spec, rng = pooled.spec, pooled.rng
    rows = np.sort(rng.permutation(spec.size)[:_MOST_HOUSEHOLDS])
    names = "households shares log_prices log_expenditure demographics stage_responses"
    some = {name: getattr(spec, name)[rows] for name in [*names.split(), "stage_regressors"]}
    part = Chain(replace(spec, **some, survey_weights=None, market=None, market_groups=None), rng)
    part.doubts = pooled.doubts[rows]
    part.observed = part.observed - pooled.market_effects(rows)
    part.shortfall = pooled.shortfalls()[:, rows][*part.spec.zeros[::-1]]
    _take_clusters(part, pooled)
    part.linearise()
    return part


def _take_clusters(chain: Chain, other: Chain) -> None:
    for name in ("thetas", "means", "roots", "variances"):
        setattr(chain, name, getattr(other, name))
    chain.set_spread(other.spread)


def search(spec: EASISpec, rng: np.random.Generator) -> Chain:
    """The chain that reaches the highest likelihood."""
    whole, n_goods = one_cluster(spec, rng), len(spec.goods)
    if spec.spread is None:
        return whole
    if spec.size * (n_goods - 1) < _FEWEST_SHARES:
        return _split(whole, rng, int(rng.integers(2 * n_goods)))
    pooled = _without_markets(whole)
    chains = [_split(pooled, rng, attempt) for attempt in range(n_goods + 2)]
    for count, sweeps in _ROUNDS:
        chains = sorted(chains[:count], key=lambda chain: -_run(chain, sweeps))
    _take_clusters(whole, chains[0])
    whole.doubts = np.ones(spec.size)
    whole.labels = np.resize(chains[0].labels, spec.size)
    # A household that the search did not see may have prices at which no cluster is defined.
    for _ in range(100):
        if np.isfinite(whole.move_households()):
            break
        whole.thetas = 0.8 * whole.thetas
    whole.linearise()
    return _settle(whole)


def disperse(found: Chain, rng: np.random.Generator) -> Chain:
    """A start about the chain that was found: a fifth of the households change places."""
    chain = _branch(found, rng)
    moved = np.flatnonzero(rng.random(chain.labels.size) < 0.2)
    chain.labels[moved] = rng.permutation(chain.labels[moved])
    return _settle(chain)
