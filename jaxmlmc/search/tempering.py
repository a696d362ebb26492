"""Moves particles from the prior to the posterior, by raising the likelihood's power from 0 to 1.

This is the sequential Monte Carlo sampler of Del Moral, Doucet and Jasra (2006). The particles only serve to fit a
proposal, so their correlation does not reach the estimate. Each sweep over them is one batch of calls.
"""

import numpy as np

from jaxmlmc.search.likelihood import LogLikelihood
from jaxmlmc.stats.cluster_fit import LIGHT_TAILS, fit_clusters, widened
from jaxmlmc.stats.normal_mixture import NormalMixture, effective_samples, log_sum_exp

KEPT_SHARE = 0.5
"""Each rise of the power leaves this share of the particles effective."""
MOST_STAGES = 150
"""Tempering gives up after so many rises, which narrow 30 directions by a factor of a million each."""
MOST_SWEEPS = 10
"""The most sweeps of one stage."""
FORGOTTEN = 0.35
"""A stage ends once the particles' mean correlation with where they began it is down to this."""
GOOD_ACCEPTANCE = 0.35
"""The share of local moves that their length is tuned to have accepted."""


def temper(
    likelihood: LogLikelihood, points: np.ndarray, values: np.ndarray, count: int, rng: np.random.Generator
) -> NormalMixture | None:
    """Return a fit to the posterior, from draws of the prior and their log-likelihoods, or ``None`` if it is too far.

    Each stage has ``count`` particles.
    """
    power = 0.0
    step = 0.7
    for _ in range(MOST_STAGES):
        is_possible = np.isfinite(values)
        points = points[is_possible]
        values = values[is_possible]
        rise = largest_power(values, KEPT_SHARE * len(values), 1 - power)
        is_last = rise == 1 - power
        power += rise
        weights = np.exp(rise * (values - values.max()))
        mixture = fit_clusters(points, weights, likelihood.informed_subspace(points, weights, power, rng))
        chosen = np.searchsorted(weights.cumsum() / weights.sum(), (np.arange(count) + rng.random()) / count)
        chosen = np.minimum(chosen, len(points) - 1)
        points = points[chosen]
        values = values[chosen]
        step = _move(likelihood, points, values, power, widened(mixture, LIGHT_TAILS), step, rng)
        if is_last:
            weights = np.ones(count)
            return fit_clusters(points, weights, likelihood.informed_subspace(points, weights, 1.0, rng))
    return None


def largest_power(log_weights: np.ndarray, effective: float, most: float = 1.0) -> float:
    """Return the largest power of finite weights, up to ``most``, that leaves so many effective samples."""
    centred = log_weights - log_weights.max()
    if effective_samples(np.exp(most * centred)) >= effective:
        return most
    low, high = np.log(most) - 80, np.log(most)
    for _ in range(16):
        middle = (low + high) / 2
        if effective_samples(np.exp(np.exp(middle) * centred)) >= effective:
            low = middle
        else:
            high = middle
    return float(np.exp(low))


def _move(
    likelihood: LogLikelihood,
    points: np.ndarray,
    values: np.ndarray,
    power: float,
    mixture: NormalMixture,
    step: float,
    rng: np.random.Generator,
) -> float:
    """Move the particles in place by Metropolis steps that leave the mixture unchanged, and return the tuned ``step``.

    Some particles try a fresh draw of the mixture, which may lie in another mode. The others take a preconditioned
    Crank-Nicolson step within a law that could have given them.
    """
    count = len(points)
    correlation = np.ones(count)
    log_ratios = mixture.log_ratios(points)
    for _ in range(MOST_SWEEPS):
        is_fresh = rng.random(count) < max(step**2, 0.2)
        log_odds = np.where(is_fresh, np.log(mixture.shares)[:, None], log_ratios)
        law_of = (log_odds + rng.gumbel(size=log_odds.shape)).argmax(0)
        steps = np.where(is_fresh, 1, step)[:, None]
        kept = np.sqrt(1 - steps**2)
        tried = rng.standard_normal(points.shape)
        for number in np.unique(law_of):
            law = mixture.laws[number]
            own = law_of == number
            noise = law.transform(tried[own]) - law.mean
            tried[own] = law.mean + kept[own] * (points[own] - law.mean) + steps[own] * noise

        new_values = likelihood(tried)
        new_log_ratios = mixture.log_ratios(tried)
        log_acceptance = power * (new_values - values) + log_sum_exp(log_ratios) - log_sum_exp(new_log_ratios)
        moves = -rng.exponential(size=count) < log_acceptance
        points[moves] = tried[moves]
        values[moves] = new_values[moves]
        log_ratios[:, moves] = new_log_ratios[:, moves]
        correlation[moves] *= kept[moves, 0]
        if not is_fresh.all():
            step = min(step * np.exp(2 * (moves[~is_fresh].mean() - GOOD_ACCEPTANCE)), 0.95)
        if correlation.mean() < FORGOTTEN:
            break
    return step
