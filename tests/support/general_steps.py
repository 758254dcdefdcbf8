"""Runs the general steps without ``pm.sample``, and judges their draws."""

import arviz as az
import numpy as np

UNCOMPILED = {"mode": "FAST_COMPILE"}


def run(model, steps, draws, tune=0, seed=0):
    """One chain: each value variable and each statistic, with the draws on the first axis."""
    for step, rng in zip(steps, np.random.default_rng(seed).spawn(len(steps)), strict=True):
        step.set_rng(rng)
    point, kept = model.initial_point(), []
    for i in range(tune + draws):
        stats = {}
        for step in steps:
            if i == tune:
                step.stop_tuning()
            point, (own,) = step.step(point)
            stats |= own
        kept.append(point | stats)
    return {name: np.array([draw[name] for draw in kept[tune:]]) for name in kept[0]}


def effective_size(draws):
    return float(az.ess(np.asarray(draws, dtype=float)[None, :], method="mean"))


def assert_moments(draws, mean, sd):
    """Each column has this mean and sd, within 4.5 Monte Carlo errors that mean something."""
    draws = draws.reshape(len(draws), -1)
    for z in ((draws - np.ravel(mean)) / np.ravel(sd)).T:
        for centred in (z, z**2 - 1):
            size = effective_size(centred)
            assert size > 50
            assert abs(centred.mean()) < 4.5 * centred.std() / np.sqrt(size)
