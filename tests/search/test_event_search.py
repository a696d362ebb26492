"""The search on one level, on NumPy formulas. Nothing is compiled."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from jaxmlmc.sampling.standard_space import StandardSpace
from jaxmlmc.search import event_search, subset_simulation
from jaxmlmc.search.event import Event
from jaxmlmc.stats.normal_mixture import NormalMixture, SpikedNormal

TAIL = stats.norm.sf


def over_chi2(degrees, function):
    return integrate.quad(lambda c: stats.chi2(degrees).pdf(c) * function(c), 0, 400, epsabs=0, limit=200)[0]


EVENTS = {
    "a plane in 100 dimensions": (100, lambda z: z.sum(1) / 10 - 6, TAIL(6)),
    "an output that is flat outside": (20, lambda z: 1.0 * (np.abs(z.sum(1)) > 5 * 20**0.5), 2 * TAIL(5)),
    "a way that the output hides": (
        20,
        lambda z: np.maximum(z[:, 0] / 5.3 - 1, 50 * (z[:, 1] - 5)),
        TAIL(5.3) + TAIL(5),
    ),
    "thirty ways": (30, lambda z: z.max(1) - 5.5, 30 * TAIL(5.5)),
    "a sphere": (40, lambda z: (z**2).sum(1) - 110, stats.chi2(40).sf(110)),
    "a sphere in a subspace": (40, lambda z: (z[:, :5] ** 2).sum(1) - 42, stats.chi2(5).sf(42)),
    "an island": (3, lambda z: 0.5 - ((z - [4, 1, 0]) ** 2).sum(1), stats.ncx2(3, 17).cdf(0.5)),
    "an event that holds the origin": (
        100,
        lambda z: z[:, 0] + 4.5 - 0.1 * (z[:, 1:] ** 2).sum(1),
        over_chi2(99, lambda c: TAIL(0.1 * c - 4.5)),
    ),
}


def searched(dimension, score):
    rng, calls = np.random.default_rng(0), []
    event = Event(dimension, lambda points: calls.append(len(points)) or score(points))
    plain = rng.standard_normal((subset_simulation.POPULATION, dimension))
    return event_search.search(event, plain, event.score(plain), rng), sum(calls)


@pytest.mark.slow
@pytest.mark.parametrize("name", EVENTS)
def test_the_proposal_gives_the_probability_to_a_tenth_in_20000_calls(name):
    dimension, score, probability = EVENTS[name]
    learned, calls = searched(dimension, score)
    points = learned.mixture.draw(np.random.default_rng(1), 20_000, dimension)
    terms = np.exp(learned.mixture.log_weight(points)) * (score(points) > 0) / probability
    assert abs(terms.mean() - 1) < 4 * terms.std() / len(terms) ** 0.5
    assert calls + 100 * terms.var() < 20_000


def test_the_design_points_of_a_hyperbola():
    """The nearest points with `x * y = 12.5` are at `x = y = +-sqrt(12.5)`."""
    learned, _ = searched(2, lambda z: z[:, 0] * z[:, 1] - 12.5)
    assert len(learned.design_points) == 2 and learned.design_points[0] @ learned.design_points[1] < 0
    np.testing.assert_allclose(np.linalg.norm(learned.design_points, axis=1), 5, rtol=0.01)


def test_an_impossible_event_is_not_reached():
    assert searched(3, lambda z: -1 - z[:, 0] ** 2)[0] is None


def test_the_weights_of_a_mixture_against_scipy():
    rng = np.random.default_rng(0)
    directions = np.linalg.qr(rng.normal(size=(3, 2)))[0].T
    law = SpikedNormal(np.array([1.0, -2.0, 0.5]), directions, np.array([0.3, 2.0]), 1.4)
    covariance = 1.4**2 * np.eye(3) + directions.T * (law.deviations**2 - 1.4**2) @ directions
    mixture = NormalMixture(np.array([0.7, 0.3]), [law, SpikedNormal.round(np.array([3.0]))])
    points = mixture.draw(rng, 50, 4)
    first = stats.multivariate_normal(law.mean, covariance).pdf(points[:, :3]) * stats.norm.pdf(points[:, 3])
    density = 0.7 * first + 0.3 * stats.norm.pdf(points - [3, 0, 0, 0]).prod(1)
    np.testing.assert_allclose(np.exp(mixture.log_weight(points)), stats.norm.pdf(points).prod(1) / density)
    root = law.transform(np.eye(3)) - law.mean
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-12)


@given(st.lists(st.tuples(*[st.integers(0, 3)] * 3), min_size=2, max_size=4))
def test_a_coarser_point_is_the_leading_part_of_a_finer_one(growth):
    shapes = [((a + 1,), (), (b + 1, c + 1)) for a, b, c in np.cumsum(growth, axis=0).tolist()]
    coarse, fine = StandardSpace(shapes[:-1]), StandardSpace(shapes)
    points = np.arange(2.0 * fine.dimension).reshape(2, -1)
    np.testing.assert_array_equal(fine.join(fine.split(points)), points)
    np.testing.assert_array_equal(coarse.join(fine.split(points)), points[:, : coarse.dimension])
