"""Fits a proposal to the posterior of one level.

Climbs from many starts give the modes. If their Laplace approximations leave the weights even, they are the fit.
Otherwise tempering gives it, and the modes are added, since tempering can lose one that is narrow or far out in the
prior. Either way the fit is then tried on fresh draws, and fitted again to those for as long as that helps.
"""

from typing import NamedTuple

import numpy as np

from jaxmlmc.search import tempering
from jaxmlmc.search.likelihood import FEW_DIMENSIONS, LogLikelihood
from jaxmlmc.search.posterior_modes import Modes, find_modes
from jaxmlmc.stats.cluster_fit import HEAVY_TAILS, LIGHT_TAILS, fit_clusters, widened
from jaxmlmc.stats.normal_mixture import NormalMixture, SpikedNormal, effective_samples, log_sum_exp

PRIOR = NormalMixture.of(SpikedNormal.round(np.zeros(0)))
PRIOR_SHARE = 0.03
"""The share of a proposal that is the prior itself. It bounds the weights, and lets a run meet a mode that was lost."""
RESERVE_SHARE = 0.15
"""The share of a proposal that stays with the modes' Laplace approximations, and with the fit before any refit."""
LEAST_MODE_SHARE = 1e-7
"""A mode with a smaller share of the evidence is left out of the proposal, but is still followed to finer levels."""
PRIOR_BATCHES = (1, 3, 12, 48)
"""Draws of the prior come in these multiples of a batch, until enough of them are possible."""
ENOUGH_POSSIBLE = 32
"""The draws of the prior with a likelihood above 0 that tempering would like to start from."""
POINTS_PER_START = 16
"""A batch of so many draws pays for one climb with exact gradients, and one of twice as many for one without."""
SPREAD_OF_STARTS = 2.0
"""Half of the climbs start from the prior widened by this factor, to reach modes in its tails."""
EVEN_WEIGHTS = 0.6
"""The Laplace approximations need no tempering if this share of their draws is effective. At best it is about 0.75."""
GOOD_ENOUGH = 0.45
"""A fit with heavy tails is not worth improving if this share of its draws is effective."""
MOST_REFITS = 6
"""The most times that a proposal is fitted again to its own draws."""
LEAST_IMPROVEMENT = 1.3
"""A change of the efficiency by less than this factor may be noise, and ends the refits."""
MOST_BATCHES_FOR_A_REFIT = 6
"""The most draws that one refit takes, in batches."""
POINTS_PER_DIRECTION, LARGEST_BATCH = 40, 8192
"""A batch grows to so many points for each direction that is fitted, up to this size."""


class SearchFailed(Exception):
    """Raised with the reason why no proposal can be trusted."""


class Fit(NamedTuple):
    """A proposal for one level, with the fresh draws on which it was tried.

    Attributes:
        mixture: The normal laws that were fitted.
        proposal: The law to sample from, which has heavier tails.
        points: The draws, of shape ``(n, dimension)``.
        values: Their log-likelihoods.
        quantities: Their flat quantities, of shape ``(components, n)``.
        log_weights: The logarithms of their likelihoods times their importance weights.
    """

    mixture: NormalMixture
    proposal: NormalMixture
    points: np.ndarray
    values: np.ndarray
    quantities: np.ndarray
    log_weights: np.ndarray

    @property
    def log_evidence(self) -> float:
        """The logarithm of the mean weight."""
        if not np.isfinite(self.log_weights).any():
            return -np.inf
        return float(log_sum_exp(self.log_weights) - np.log(len(self.points)))

    @property
    def efficiency(self) -> float:
        """The share of the draws that is effective."""
        if not np.isfinite(self.log_weights).any():
            return 0.0
        return effective_samples(np.exp(self.log_weights - self.log_weights.max())) / len(self.points)


def fit_afresh(
    likelihood: LogLikelihood, known: Modes | None, batch: int, rng: np.random.Generator
) -> tuple[Fit, Modes | None] | None:
    """Return a fit and the modes, or ``None`` if no draw of the prior is possible.

    Climbs also start from the modes that are ``known`` from a coarser level. ``batch`` is the usual number of calls
    that are made together.
    """
    points, values = _prior_draws(likelihood, batch, rng)
    if not np.isfinite(values).any():
        return None
    count = batch // POINTS_PER_START // (2 if likelihood.has_exact_gradient else 4)
    peaks = _likeliest_of_their_neighbourhoods(points, values, count)
    far_out = rng.standard_normal((count, likelihood.dimension)) * np.linspace(1, SPREAD_OF_STARTS, count)[:, None]
    modes = find_modes(likelihood, np.vstack([peaks, far_out, summits_of(known, likelihood.dimension)]), rng)
    if modes is not None and not len(modes.summits):
        laplace = modes.mixture(LEAST_MODE_SHARE)
        proposal = NormalMixture.blend([(1, widened(laplace, LIGHT_TAILS)), (PRIOR_SHARE, PRIOR)])
        fit = _drawn(likelihood, laplace, proposal, batch, rng)
        if fit.efficiency >= EVEN_WEIGHTS * _ceiling(modes) and _covers(fit, points, values):
            return fit, modes

    if modes is not None:
        directions = len(modes.laws[0].deviations)
    else:
        directions = (
            min(likelihood.dimension, FEW_DIMENSIONS) if likelihood.has_exact_gradient else likelihood.dimension
        )
    batch = _batch_for(directions, batch)
    mixture = tempering.temper(likelihood, points, values, batch, rng)
    if mixture is None:
        raise SearchFailed(
            f"tempering did not reach the posterior in {tempering.MOST_STAGES} stages. The data may inform too many "
            "directions, or lie far outside what the prior can give"
        )
    return refit(likelihood, mixture, modes, batch, rng), modes


def refit(
    likelihood: LogLikelihood, mixture: NormalMixture, modes: Modes | None, batch: int, rng: np.random.Generator
) -> Fit:
    """Try a mixture, and fit it again to its own weighted draws for as long as that helps.

    A fit needs effective draws in proportion to its parameters, or its noise outweighs what it learns. So more are
    drawn if need be. If those are still too few, the weights are raised to a power below 1, which moves the mixture
    part of the way.
    """
    directions = max(len(law.deviations) for law in mixture.laws)
    batch = _batch_for(directions, batch)
    wanted = max((directions + 1) * (directions + 2), batch / 5)
    reserves = [] if modes is None else [_evened(modes)]
    fit = _tried(likelihood, mixture, reserves, batch, rng)
    for _ in range(MOST_REFITS):
        if not 0 < fit.efficiency < GOOD_ENOUGH:
            break
        count = int(np.clip(wanted / fit.efficiency, batch, MOST_BATCHES_FOR_A_REFIT * batch))
        if count > 1.5 * len(fit.points):
            fit = _with_more_draws(likelihood, fit, count - len(fit.points), rng)
        is_possible = np.isfinite(fit.log_weights)
        points = fit.points[is_possible]
        log_weights = fit.log_weights[is_possible]
        power = tempering.largest_power(log_weights, min(wanted, len(points) / 3))
        weights = np.exp(power * (log_weights - log_weights.max()))
        refitted = fit_clusters(points, weights, likelihood.informed_subspace(points, weights, 1.0, rng))
        earlier = fit
        # The first mixture keeps a share, since a few draws can miss a part of the posterior that it covered.
        fit = _tried(likelihood, refitted, [*reserves, mixture], len(earlier.points), rng)
        if fit.efficiency < LEAST_IMPROVEMENT * earlier.efficiency and power > 0.5:
            return fit if fit.efficiency > earlier.efficiency / LEAST_IMPROVEMENT else earlier
    return fit


def with_modes(fit: Fit, modes: Modes | None) -> NormalMixture:
    """Return the proposal of a fit with a share for the modes of a finer level, if there are several."""
    if modes is None or (modes.log_shares >= np.log(LEAST_MODE_SHARE)).sum() < 2:
        return fit.proposal
    return NormalMixture.blend([(1, fit.proposal), (RESERVE_SHARE, _evened(modes))])


def summits_of(modes: Modes | None, dimension: int) -> np.ndarray:
    """Return the modes as points of a level with this dimension, which may be finer than their own."""
    laws = [] if modes is None else modes.laws
    return np.reshape([np.pad(law.mean, (0, dimension - len(law.mean))) for law in laws], (len(laws), dimension))


def largest_log_excess(fit: Fit, points: np.ndarray, values: np.ndarray) -> float:
    """Return the logarithm of the largest weight that these points would have, over the mean weight."""
    return float((values + fit.proposal.log_weight(points)).max(initial=-np.inf) - fit.log_evidence)


def _covers(fit: Fit, points: np.ndarray, values: np.ndarray) -> bool:
    """Return whether none of these draws of the prior would weigh more than the prior's share lets a typical one."""
    return largest_log_excess(fit, points, values) < -np.log(PRIOR_SHARE)


def _ceiling(modes: Modes) -> float:
    """Return the efficiency that is left once the shares of the modes have become their square roots."""
    shares = np.exp(modes.log_shares)
    return float(1 / (np.sqrt(shares).sum() * (shares**1.5).sum()))


def _batch_for(directions: int, batch: int) -> int:
    """Return the points that a fit in so many directions needs. A batch that a budget has cut down stays small."""
    return max(batch, min(POINTS_PER_DIRECTION * directions, LARGEST_BATCH, 16 * batch))


def _prior_draws(likelihood: LogLikelihood, batch: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return draws of the prior and their log-likelihoods. They are more if the likelihood is 0 on most."""
    points, values = [], []
    for multiple in PRIOR_BATCHES:
        points.append(rng.standard_normal((multiple * batch, likelihood.dimension)))
        values.append(likelihood(points[-1]))
        if np.isfinite(np.concatenate(values)).sum() >= ENOUGH_POSSIBLE:
            break
    return np.vstack(points), np.concatenate(values)


def _likeliest_of_their_neighbourhoods(points: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Return the ``count`` draws that are furthest from any likelier one, so that each hill gets a climb.

    The likeliest draws would all lie on the widest hill. Needed by ``test_posteriors_that_are_far_from_normal``.
    """
    ranked = points[np.argsort(-values)[: np.isfinite(values).sum()]]
    squared_norms = (ranked**2).sum(1)
    squared_distances = squared_norms[:, None] + squared_norms - 2 * ranked @ ranked.T
    to_likelier = np.where(np.tri(len(ranked), k=-1), squared_distances, np.inf).min(1)
    return ranked[np.argsort(-to_likelier)[:count]]


def _evened(modes: Modes) -> NormalMixture:
    """Return the mixture of the modes that count, in the square roots of their shares."""
    mixture = modes.mixture(LEAST_MODE_SHARE)
    return NormalMixture.blend(zip(np.sqrt(mixture.shares), map(NormalMixture.of, mixture.laws), strict=True))


def _tried(
    likelihood: LogLikelihood,
    mixture: NormalMixture,
    reserves: list[NormalMixture],
    count: int,
    rng: np.random.Generator,
) -> Fit:
    """Make a proposal of a mixture, with wider tails and with shares for some others and for the prior, and try it."""
    parts = [
        (1.0, widened(mixture, HEAVY_TAILS)),
        *((RESERVE_SHARE, reserve) for reserve in reserves),
        (PRIOR_SHARE, PRIOR),
    ]
    return _drawn(likelihood, mixture, NormalMixture.blend(parts), count, rng)


def _drawn(
    likelihood: LogLikelihood, mixture: NormalMixture, proposal: NormalMixture, count: int, rng: np.random.Generator
) -> Fit:
    points = rng.permutation(proposal.draw(rng, count, likelihood.dimension))
    values, quantities = likelihood.with_quantities(points)
    return Fit(mixture, proposal, points, values, quantities, values + proposal.log_weight(points))


def _with_more_draws(likelihood: LogLikelihood, fit: Fit, count: int, rng: np.random.Generator) -> Fit:
    more = _drawn(likelihood, fit.mixture, fit.proposal, count, rng)
    return fit._replace(
        points=np.vstack([fit.points, more.points]),
        values=np.concatenate([fit.values, more.values]),
        quantities=np.hstack([fit.quantities, more.quantities]),
        log_weights=np.concatenate([fit.log_weights, more.log_weights]),
    )
