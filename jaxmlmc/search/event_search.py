"""Learns a proposal for one rare event on one level.

1. Subset simulation follows the score into the event, which finds it however narrow it is.
2. Draws from a wide law look for the other ways into it. They need no hint from the score, and so also find an event
   outside which the output is flat.
3. Descents from the points of both give the design points, each of which gets a normal law of its own. One more law
   covers the event as a whole, for a boundary that curves around the origin.
4. The mixture is fitted to fresh weighted draws from itself, until their weights are even enough.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxmlmc.search import design_points, subset_simulation
from jaxmlmc.search.design_points import depth, norm, unit
from jaxmlmc.search.event import BudgetSpent, Event
from jaxmlmc.stats import mixture_fit
from jaxmlmc.stats.normal_mixture import NormalMixture, SpikedNormal, effective_samples

WIDE_BATCH = 200
WIDE_DISTANCE = 1.4
"""The wide law puts the event about this many of its own standard deviations away, where 8% of the draws meet each
flat boundary. A batch then misses a way to fail that has a hundredth of the probability once in 10,000 runs."""
FURTHEST_DISTANCE = 6.5
"""An event whose design points are further out owes its probability to its curvature, as a sphere does."""
BLIND_SCALES = (1.5, 2, 3, 4, 6)
"""The standard deviations of the wide laws that are tried in turn, if the score gives no hint."""
FEWEST_WIDE_HITS = 10
MOST_WIDE_BATCHES = 6
LEAST_LIKELIHOOD = 1e-4
"""A design point gets no law of its own if its density is a smaller share of that of the nearest one."""
EVEN_ENOUGH = 30
"""The effective samples in one round of draws at which the fit is good enough."""
MOST_ROUNDS = 8
NORMALS, FIRST_NORMALS = 16, 4
"""The gradients that are taken within the event, to find the directions in which it is curved or has corners. If the
first few are parallel, the boundary is flat."""
NEGLIGIBLE = 1e-4
"""A weight adds nothing that matters if it is this share of the least weight that has mattered."""
STRETCHES = (1.02, 1.2, 1.5, 2.0)
"""The factors by which design points are moved out, to find an event that has moved away."""
SHARES = 0.4, 0.25, 0.25, 0.1
"""The proposal's shares of the fitted laws, of the same with no standard deviation below 1, of wider ones still, and of
a wide law about the origin. The last three bound the weights where the fit is wrong (Hesterberg, 1995)."""
FEW_WAYS = 6
"""Up to so many design points, each law is fitted along the directions of all, since a ridge may join them."""


class Hits(NamedTuple):
    """The weighted draws that fell into the event.

    Attributes:
        points: The draws.
        log_terms: The logarithm of each one's term in the estimate: its weight times its value, over the draws.
    """

    points: np.ndarray
    log_terms: np.ndarray

    @property
    def terms(self) -> np.ndarray:
        """The terms, in units of the largest."""
        return np.exp(self.log_terms - self.log_terms.max(initial=-np.inf))


@dataclasses.dataclass(frozen=True, eq=False)
class Learned:
    """What a search has found.

    Attributes:
        mixture: The proposal.
        design_points: The most likely point of each way into the event, the nearest first.
        hits: The search's weighted draws in the event.
        shares: The share of the estimate that each of those accounts for.
        mean: A rough value of what is averaged: the probability of the event, or the mean payoff in it.
        least_log_weight: Draws with smaller weights than this add nothing that matters.
        efficiency: The effective samples for each draw in the last round.
    """

    mixture: NormalMixture
    design_points: np.ndarray
    hits: Hits
    shares: np.ndarray
    mean: float
    least_log_weight: float
    efficiency: float


def search(event: Event, plain: np.ndarray, plain_scores: np.ndarray, rng: np.random.Generator) -> Learned | None:
    """Return a proposal for the event, or ``None`` if it was never reached. ``plain`` are standard normal draws."""
    particles = subset_simulation.towards_event(event, plain, plain_scores, rng)
    known = design_points.with_new_design_points(event, plain[:0], particles.points, rng)
    is_reached = len(particles.points) > 0
    scales = [_wide_scale(-ndtri(particles.probability))] if is_reached else list(BLIND_SCALES)
    known = _explore(event, known, scales, rng)
    # The particles descend from few ancestors, so only as many are kept as there were chains.
    return fit(event, known, particles.points[-subset_simulation.CHAINS :], rng) if len(known) else None


def follow(event: Event, similar: Learned, rng: np.random.Generator, hits: np.ndarray | None = None) -> Learned | None:
    """Return a proposal for an event, starting from that of a similar one, and from any ``hits`` in this one."""
    starts = padded(similar.design_points, event.dimension)
    known = starts[:0]
    for stretch in STRETCHES:
        is_hit = event.score(stretch * starts) > 0
        if is_hit.any():
            known = np.vstack([known, design_points.descend(event, stretch * starts[is_hit], rng)])
        starts = starts[~is_hit]
    known = design_points.distinct(known)
    if hits is not None:
        known = design_points.with_new_design_points(event, known, hits, rng)
    if not len(known):
        known = _explore(event, known, list(BLIND_SCALES), rng)
    return fit(event, known, known[:0], rng) if len(known) else None


def other_ways(event: Event, similar: Learned, rng: np.random.Generator) -> np.ndarray | None:
    """Return design points of an event that matter, and that a similar event lacks; or ``None`` if there are none."""
    old = padded(similar.design_points, event.dimension)
    nearest = norm(old).min()
    draws = _wide_scale(min(nearest, FURTHEST_DISTANCE)) * rng.standard_normal((WIDE_BATCH, event.dimension))
    found = design_points.with_new_design_points(event, old, draws[event.score(draws) > 0], rng)
    is_new = (unit(found) @ unit(old).T).max(1) < design_points.SAME_WAY
    matters = (nearest**2 - norm(found) ** 2) / 2 > np.log(LEAST_LIKELIHOOD)
    return found[is_new & matters] if (is_new & matters).any() else None


def padded(points: np.ndarray, dimension: int) -> np.ndarray:
    """Return the points of a coarser level in the space of a finer one."""
    return np.pad(points, ((0, 0), (0, dimension - points.shape[1])))


def _wide_scale(distance: float) -> float:
    """Return the standard deviation of the wide law, for an event that is as rare as a half-space at this distance."""
    return max(distance / WIDE_DISTANCE, BLIND_SCALES[0])


def _explore(event: Event, known: np.ndarray, scales: list[float], rng: np.random.Generator) -> np.ndarray:
    """Return the design points, with those that draws from a wide law lead to. It ends when a batch finds none."""
    scale, *wider = scales
    for _ in range(MOST_WIDE_BATCHES + len(wider)):
        draws = scale * rng.standard_normal((WIDE_BATCH, event.dimension))
        hits = draws[event.score(draws) > 0]
        before, known = len(known), design_points.with_new_design_points(event, known, hits, rng)
        if len(hits) < FEWEST_WIDE_HITS and wider:
            scale, *wider = wider
        elif len(known) == before:
            break
    return known


def fit(event: Event, known: np.ndarray, particles: np.ndarray, rng: np.random.Generator) -> Learned:
    """Return a proposal that starts with a law about each ``known`` design point, and is fitted to its own draws.

    ``particles`` roughly follow the law within the event. They keep the fit from ignoring what its draws have missed.
    """
    log_likelihoods = (norm(known).min() ** 2 - norm(known) ** 2) / 2
    known = known[log_likelihoods > np.log(LEAST_LIKELIHOOD)]
    typical_square = (particles**2).sum(1).mean() if len(particles) else 0
    radius = np.sqrt(max(typical_square, norm(known[0]) ** 2 + event.dimension))
    mixture = _first_mixture(known, particles, radius)
    floor = mixture.shares
    normals = known[:0]

    count = 300 + 4 * min(event.dimension, 100) + 10 * len(known)
    proposals: list[NormalMixture] = []
    points, log_values = known[:0], np.zeros(0)
    for _ in range(MOST_ROUNDS):
        proposal = defensive(mixture, radius)
        draws = proposal.draw(rng, count, event.dimension)
        try:
            scores = event.score(draws)
        except BudgetSpent:
            if not proposals:
                raise
            break
        proposals.append(proposal)
        new_points, new_log_values = draws[scores > 0], event.log_value(scores[scores > 0])
        latest = Hits(new_points, new_log_values + proposal.log_weight(new_points))
        points, log_values = np.vstack([points, new_points]), np.r_[log_values, new_log_values]
        # Each draw is weighted against all proposals so far (Cornuet, Marin, Mira and Robert, 2012).
        log_weights = NormalMixture.blend((1, each) for each in proposals).log_weight(points)
        hits = Hits(points, log_values + log_weights)
        effective = effective_samples(latest.terms)
        if len(proposals) == 1:
            normals = _normals(event, np.vstack([particles, points[hits.terms > 1e-3]]), rng)
        if len(points) >= mixture_fit.FEWEST_POINTS:
            is_missed = proposals[-1].log_weight(particles) > log_weights.max() + np.log(3)
            mixture = _refitted(mixture, known, normals, hits, particles[is_missed])
            mixture = mixture._replace(shares=0.8 * mixture.shares + 0.2 * floor)
        if effective >= EVEN_ENOUGH and len(proposals) > 1:  # The first round only tries the design points.
            break

    nearest_way = depth(known, points).argmax(0)
    shares = np.bincount(nearest_way, hits.terms, len(known)) / max(hits.terms.sum(), 1e-300)
    return Learned(
        mixture=defensive(mixture, radius),
        design_points=known,
        hits=hits,
        shares=shares,
        mean=np.exp(hits.log_terms).sum() / (count * len(proposals)),
        least_log_weight=log_weights[hits.terms > 0.01].min() + np.log(NEGLIGIBLE) if len(points) else -np.inf,
        efficiency=effective / count,
    )


def _first_mixture(known: np.ndarray, particles: np.ndarray, radius: float) -> NormalMixture:
    """Return a standard law about each design point, a wide one about the origin, and one for the event as a whole."""
    likelihoods = np.exp((norm(known).min() ** 2 - norm(known) ** 2) / 4)  # Their root, since they are only a guess.
    likelihoods /= likelihoods.sum()
    points = particles if len(particles) else known
    directions = mixture_fit.span(unit(known))
    mean = points.mean(0) @ directions.T @ directions
    along = (points - mean) @ directions.T
    across = (((points - mean) ** 2).sum(1) - (along**2).sum(1)).mean() / max(len(mean) - len(directions), 1)
    deviations = np.full(len(directions), np.sqrt(max((along**2).mean() if along.size else 0, 0.5)))
    whole = SpikedNormal(mean, directions, deviations, np.sqrt(across) if across > 0.01 else 1.0)
    laws = [*map(SpikedNormal.round, known), _wide(known.shape[1], radius), whole]
    return NormalMixture(np.r_[0.7 * likelihoods, 0.05, 0.25], laws)


def _normals(event: Event, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a basis of the directions in which the score changes within the event, if there are few, and else none."""
    gradients = basis = points[:0]
    for batch in np.split(rng.permutation(points)[:NORMALS], [FIRST_NORMALS]):
        if len(batch):
            gradients = np.vstack([gradients, unit(event.gradient(batch, event.score(batch), rng))])
            basis = mixture_fit.span(gradients)
        if len(basis) <= 1:
            break
    return basis if len(basis) <= NORMALS // 2 + 2 else basis[:0]


def _refitted(
    mixture: NormalMixture, known: np.ndarray, normals: np.ndarray, hits: Hits, particles: np.ndarray
) -> NormalMixture:
    """Return the mixture fitted to the hits and the particles. Its last law is fitted to all of them."""
    weights = mixture_fit.clipped(hits.log_terms, 10)
    particle_weight = min(0.5 * weights.sum() / max(len(particles), 1), 1)
    points = np.vstack([hits.points, particles])
    weights = np.r_[weights, np.full(len(particles), particle_weight)]
    matters = weights > 1e-4
    of_whole = [normals, unit(known)]
    ways = unit(known) if len(known) <= FEW_WAYS else known[:0]
    subspaces = [*([normals, unit(point)[None], ways] for point in known), [], of_whole]
    whole = mixture_fit.fit_normal(points[matters], weights[matters], of_whole)
    for _ in range(2):
        mixture = mixture_fit.refit(mixture._replace(laws=[*mixture.laws[:-1], whole]), subspaces, points, weights)
    return mixture._replace(laws=[*mixture.laws[:-1], whole])


def _wide(dimension: int, radius: float) -> SpikedNormal:
    """Return the law about the origin whose draws lie at about this distance from it."""
    return SpikedNormal.round(np.zeros(dimension), radius / np.sqrt(dimension))


def defensive(mixture: NormalMixture, radius: float) -> NormalMixture:
    """Return the mixture together with wider laws. ``radius`` is a typical distance of the event from the origin."""
    dimension = len(mixture.laws[0].mean)
    wider = mixture._replace(laws=[law.at_least_standard() for law in mixture.laws])
    inflated = mixture._replace(laws=[law.inflated() for law in mixture.laws])
    wide = NormalMixture.of(_wide(dimension, radius))
    return NormalMixture.blend(zip(SHARES, (mixture, wider, inflated, wide), strict=True))
