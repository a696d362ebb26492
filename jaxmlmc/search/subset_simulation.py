"""Follows the score into a rare event, by the subset simulation of Au and Beck (2001)."""

from typing import NamedTuple

import numpy as np

from jaxmlmc.search.event import Event

CHAINS, CHAIN_LENGTH = 40, 8
"""Each stage starts so many chains from its best points. It reaches an event ``CHAIN_LENGTH`` times as rare."""
POPULATION = CHAINS * CHAIN_LENGTH
MOST_STAGES = 24
"""The stages after which the search gives up, at a probability of about 1e-22."""
ACCEPTANCE = 0.44
"""The share of accepted moves that the step aims at (Papaioannou, Betz, Zwirglmaier and Straub, 2015)."""


class Particles(NamedTuple):
    """Points that roughly follow the standard normal law within the event, and a rough probability of the event.

    There are no points if the event was not reached. The probability is then that of the last stage.
    """

    points: np.ndarray
    scores: np.ndarray
    probability: float


def towards_event(event: Event, points: np.ndarray, scores: np.ndarray, rng: np.random.Generator) -> Particles:
    """Move a population of standard normal points into the event, through events that are ever rarer."""
    probability, step = 1.0, 0.8
    for _ in range(MOST_STAGES):
        if (scores > 0).sum() >= CHAINS:
            break
        # The next event is a score above that of the first point that is left out. Ties may leave very few in it.
        bar = np.sort(scores)[-CHAINS - 1]
        above = np.flatnonzero(scores > bar)
        if not len(above):
            break
        probability *= len(above) / len(scores)
        seeds = np.resize(above, CHAINS)
        points, scores, step = _chains(event, points[seeds], scores[seeds], bar, step, rng)
    inside = scores > 0
    return Particles(points[inside], scores[inside], probability * (inside.mean() if inside.any() else 1))


def _chains(
    event: Event, points: np.ndarray, scores: np.ndarray, bar: float, step: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return all states of Markov chains that keep their score above ``bar``, with those scores and a better step.

    A move is ``sqrt(1 - step**2) * z + step * noise``, which keeps the standard normal law in any dimension.
    """
    all_points, all_scores = [points], [scores]
    for _ in range(CHAIN_LENGTH - 1):
        candidates = np.sqrt(1 - step**2) * points + step * rng.standard_normal(points.shape)
        candidate_scores = event.score(candidates)
        moves = candidate_scores > bar
        points = np.where(moves[:, None], candidates, points)
        scores = np.where(moves, candidate_scores, scores)
        all_points.append(points)
        all_scores.append(scores)
        step = min(step * np.exp(moves.mean() - ACCEPTANCE), 1)
    return np.concatenate(all_points), np.concatenate(all_scores), step
