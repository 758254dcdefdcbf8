"""The posterior with tastes integrated out.

A point is x = (a, b, centred coefficients, log total sd, log(sigma_taste / sigma_noise)). Use
fixes the total sd far better than its split, so these last two are nearly independent. The naive
regression has one sd, and no last element.
"""

import math

import numpy as np

from econzoo.custom_steps.block_rate.kernels.batches import total_log_likelihood
from econzoo.custom_steps.block_rate.kernels.choice import NAIVE
from econzoo.custom_steps.block_rate.kernels.indifference import compiled
from econzoo.custom_steps.block_rate.kernels.likelihood import Theta
from econzoo.custom_steps.block_rate.problem import Problem


@compiled
def unpack(problem: Problem, x: np.ndarray) -> Theta:
    """(a, b, sigma_taste, sigma_noise). The naive regression's one variance is split evenly."""
    k = problem.centre.size
    ratio = 1.0 if problem.method == NAIVE else math.exp(x[k + 1])
    noise_sd = math.exp(x[k]) / math.sqrt(1 + ratio * ratio)
    return x[0], x[1], ratio * noise_sd, noise_sd


@compiled
def log_prior(problem: Problem, x: np.ndarray) -> float:
    """The prior density of x up to a constant, without the separability bounds."""
    k = problem.centre.size
    _, _, taste_sd, noise_sd = unpack(problem, x)
    if problem.method == NAIVE:
        taste_sd = noise_sd = math.exp(x[k])
    total = 0.0
    for j in range(k):
        sd = problem.prior_sd[j]
        if problem.conjugate:
            sd *= noise_sd if j < 2 else taste_sd
            total -= math.log(sd)
        total -= 0.5 * ((x[j] - problem.prior_mean[j]) / sd) ** 2
    for j in range(1 if problem.method == NAIVE else 0, 2):
        sigma = noise_sd if j else taste_sd
        first, second = problem.sigma_prior[j, 0], problem.sigma_prior[j, 1]
        if problem.conjugate:
            total -= 2 * first * math.log(sigma) + second / (sigma * sigma)
        else:
            total -= 0.5 * ((math.log(sigma) - first) / second) ** 2
    return total


@compiled
def mean_tastes(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Each household's expected taste."""
    design, k = problem.design, problem.centre.size
    shift = 0.0
    for j in range(k):
        shift += problem.centre[j] * x[j]
    mean = np.empty(design.shape[0])
    for i in range(mean.size):
        total = -shift
        for j in range(k - 2):
            total += design[i, j] * x[j + 2]
        mean[i] = total
    return mean


@compiled
def log_posterior(problem: Problem, x: np.ndarray) -> float:
    """The log posterior of x, up to a constant."""
    for row in range(2):
        if problem.separability[row, 0] * x[0] + problem.separability[row, 1] * x[1] > 0:
            return -math.inf
    mean, theta = mean_tastes(problem, x), unpack(problem, x)
    logp = log_prior(problem, x) + total_log_likelihood(
        problem.budget, problem.method, problem.linear, problem.y, mean, theta
    )
    return logp if math.isfinite(logp) else -math.inf
