"""Finds the design points of an event: the points in it that are nearest to the origin, and so the most likely.

Each is one way to fail. Its distance from the origin is the reliability index ``beta`` of Hasofer and Lind (1974).
"""

import numpy as np

from jaxmlmc.search.event import Event

PASSES, POINTS_PER_PASS = 3, 3
"""A ray is searched in so many passes of so many points, which brackets the boundary to 1/64 of the ray's length."""
TURNS = (1.0, 0.5, 0.2)
"""The shares of the angle to the gradient by which a descent tries to turn, one after another."""
MOST_STEPS = 10
ALIGNED = 0.999
"""A descent ends when the cosine between a point and its gradient is this large."""
SAME_WAY = 0.9
"""Two design points whose directions have a larger cosine are the same way to fail."""
MARGIN = 0.5
"""A design point accounts for the points that lie less than this far before its tangent plane."""
STARTS = 4
"""The fewest descents that run side by side, once one design point is known."""
MOST_DESIGN_POINTS = 64
POINTS_ON_A_RIDGE = 8
"""The design points that stand for a whole ridge of them, as on a sphere."""


def with_new_design_points(event: Event, known: np.ndarray, hits: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the ``known`` design points, and further ones until they account for ``hits``, which are in the event.

    The search also ends when a batch of descents finds nothing new, as on a boundary that curves towards the origin.
    """
    while len(known) < MOST_DESIGN_POINTS and not _form_a_ridge(event, known):
        hits = hits[depth(known, hits).max(0, initial=-np.inf) < -MARGIN]
        if not len(hits):
            break
        count = min(max(len(known), STARTS), MOST_DESIGN_POINTS - len(known)) if len(known) else 1
        starts = _far_apart(hits, known, count)
        found = distinct(np.vstack([known, descend(event, hits[starts], rng)]))
        hits, has_grown, known = np.delete(hits, starts, axis=0), len(found) > len(known), found
        if not has_grown:
            break
    return known


def _form_a_ridge(event: Event, design_points: np.ndarray) -> bool:
    """Return whether the boundary is as near between neighbouring design points as at them, so they have no end."""
    if len(design_points) < POINTS_ON_A_RIDGE:
        return False
    directions = unit(design_points)
    neighbours = (directions @ directions.T - 3 * np.eye(len(directions))).argmax(1)
    radii = np.maximum(norm(design_points), norm(design_points[neighbours]))
    between = unit(directions + directions[neighbours]) * 1.02 * radii[:, None]
    return bool((event.score(between) > 0).mean() > 0.7)


def depth(design_points: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return how far each point lies behind the tangent plane at each design point, as ``(design points, n)``."""
    return unit(design_points) @ points.T - norm(design_points)[:, None]


def distinct(design_points: np.ndarray) -> np.ndarray:
    """Return one design point for each way to fail, the nearest first."""
    kept = design_points[:0]
    for point in design_points[np.argsort(norm(design_points))]:
        if not (unit(kept) @ unit(point) > SAME_WAY).any():
            kept = np.vstack([kept, point])
    return kept


def descend(event: Event, starts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the design points that are reached from ``starts``, which must be in the event.

    Each step turns a boundary point towards the gradient there, as the iteration of Rackwitz and Fiessler (1978) does,
    but is kept only if the boundary is then nearer.
    """
    points, scores = boundary(event, starts)
    active = np.arange(len(points))
    for _ in range(MOST_STEPS):
        goals = unit(event.gradient(points[active], scores[active], rng))
        is_open = (unit(points[active]) * goals).sum(1) < ALIGNED
        waiting, goals, improved = active[is_open], goals[is_open], active[:0]
        for turn in TURNS:
            if not len(waiting):
                break
            radii = norm(points[waiting])
            turned = unit((1 - turn) * unit(points[waiting]) + turn * goals) * 0.997 * radii[:, None]
            is_nearer = event.score(turned) > 0
            if is_nearer.any():
                points[waiting[is_nearer]], scores[waiting[is_nearer]] = boundary(event, turned[is_nearer])
            improved = np.r_[improved, waiting[is_nearer]]
            waiting, goals = waiting[~is_nearer], goals[~is_nearer]
        if not len(active := improved):
            break
    return points


def boundary(event: Event, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first point of the event on the ray from the origin to each of ``points``, and its score."""
    rows = np.arange(len(points))
    outside, inside = np.zeros(len(points)), np.ones(len(points))
    outside_score, inside_score = np.full(len(points), np.nan), event.score(points)
    for _ in range(PASSES):
        shares = np.linspace(outside, inside, POINTS_PER_PASS + 2, axis=1)
        between = (shares[:, 1:-1, None] * points[:, None]).reshape(-1, event.dimension)
        scores = np.c_[outside_score, event.score(between).reshape(len(points), -1), inside_score]
        first = np.c_[scores[:, 1:-1] > 0, np.ones(len(points), bool)].argmax(1) + 1
        outside, outside_score = shares[rows, first - 1], scores[rows, first - 1]
        inside, inside_score = shares[rows, first], scores[rows, first]
    # A straight line between the two scores usually finds the boundary far better. The guess stays a little inside.
    is_smooth = np.isfinite(outside_score) & np.isfinite(inside_score) & (outside_score < 0) & (inside_score > 0)
    crossing = np.divide(outside_score, outside_score - inside_score, out=np.ones(len(points)), where=is_smooth)
    guess = outside + (inside - outside) * np.minimum(crossing + 0.05, 1)
    guess_score = event.score(guess[:, None] * points)
    is_inside = guess_score > 0
    return np.where(is_inside, guess, inside)[:, None] * points, np.where(is_inside, guess_score, inside_score)


def _far_apart(hits: np.ndarray, known: np.ndarray, count: int) -> list[int]:
    """Return the positions of up to ``count`` hits whose directions differ most from the known ones and each other."""
    directions = unit(hits)
    closeness = (unit(known) @ directions.T).max(0, initial=-1.0)
    chosen: list[int] = []
    while len(chosen) < count and closeness.min() < SAME_WAY:
        chosen.append(int(closeness.argmin()))
        closeness = np.maximum(closeness, directions @ directions[chosen[-1]])
    return chosen or [0]


def norm(points: np.ndarray) -> np.ndarray:
    """Return the distance of each point from the origin."""
    return np.linalg.norm(points, axis=-1)


def unit(points: np.ndarray) -> np.ndarray:
    """Return the direction of each point, or 0 for the origin."""
    return points / np.maximum(norm(points), 1e-300)[..., None]
