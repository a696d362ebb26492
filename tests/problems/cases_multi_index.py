"""Calibration cases for mimc and unbiased, on models whose every moment is known in closed form."""

import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np

import jaxmlmc as ml
from jaxmlmc.stats import stopping_index
from jaxmlmc.stats.allocation import allocate
from tests.problems.case import Case

LEVELS = np.arange(41.0)
SPREAD = np.array([1, 0.5, 0.5, 0.5])


def _bilinear(key, level, args):
    u, v, skewed = args
    z = ml.random.normal(key, 4)
    y = 1 + SPREAD * jnp.where(skewed, (jnp.exp(z / 2 - 1 / 8) - 1) / math.sqrt(math.expm1(1 / 4)), z)
    return y[0] + u[level[0]] * y[1] + v[level[1]] * y[2] + u[level[0]] * v[level[1]] * y[3]


@dataclasses.dataclass(eq=False)
class Bilinear:
    """`y0 + u[i] y1 + v[j] y2 + u[i] v[j] y3`, with independent `y` of mean 1, at the cost `2**(i + j)`.

    The tables are `args`, so all these models share their kernels.
    """

    name: str
    u: np.ndarray
    v: np.ndarray
    skewed: bool = False

    def __post_init__(self):
        self.__name__ = self.name

    def __call__(self):
        return ml.Model(_bilinear, ndim=2)

    def terms(self, scheme="independent", size=12):
        """The true moments of the mixed differences."""
        u, v, one = self.u[:size], self.v[:size], np.ones(size)
        weights = np.stack([np.outer(a, b) for a, b in ((one, one), (u, one), (one, v), (u, v))], -1)
        weights = np.diff(np.diff(weights, axis=0, prepend=0), axis=1, prepend=0)
        cost = 2 ** LEVELS[:size]
        cost = cost if scheme == "coupled" else cost + np.r_[0, cost[:-1]]
        linked = np.argwhere(np.full((size, size), scheme == "coupled"))
        noise = (weights * SPREAD)[tuple(linked.T)]
        covariance = noise @ noise.T * (1 - np.eye(len(linked)))
        mean, variance = weights.sum(-1), weights**2 @ SPREAD**2
        return stopping_index.Increments(
            mean[..., None], variance[..., None], np.outer(cost, cost), linked, covariance[..., None]
        )

    def least_mimc(self, tolerance):
        """The cheapest of the sets that take indices by true profit. Terms of opposite sign do not cancel."""
        size, variance, cost = (np.abs(x).ravel() for x in self.terms(size=20)[:3])
        order = np.argsort(-np.r_[np.inf, (size / np.sqrt(variance * cost + 1e-300))[1:]])
        costs = []
        for n in range(1, 100):
            inside, room = order[:n], tolerance**2 - size[order[n:]].sum() ** 2
            if room > 0:
                costs.append(allocate(variance[inside, None] / room, cost[inside], np.ones(n)) @ cost[inside])
        return min(costs)

    def least_unbiased(self, scheme, family, tolerance):
        terms = self.terms(scheme)
        if (scheme, family) == ("coupled", "diagonal"):  # it evaluates the levels (k, k) only
            terms = terms._replace(cost=np.diag(np.diag(terms.cost)))
        return stopping_index.work(stopping_index.best_law(terms, family), terms) / tolerance**2

    def case(self, name, estimator, tolerances, optimum, **options):
        options["args"] = jnp.asarray(self.u), jnp.asarray(self.v), jnp.asarray(self.skewed)
        return Case(name, estimator, self, 1.0, tolerances, options=options, optimum=optimum)


def cases():
    second, third = 4**-LEVELS / 8, 8**-LEVELS / 4
    isotropic = Bilinear("isotropic", third, third)
    skewed = Bilinear("skewed", third, second, skewed=True)
    turning = Bilinear("turning", second - 2 * third, third)
    anisotropic = Bilinear("anisotropic", 2**-LEVELS / 8, 16**-LEVELS / 4)
    for model in (skewed, turning, anisotropic):
        yield model.case("mimc", ml.mimc, (5e-2, 4e-3), model.least_mimc)
    for model in (isotropic, skewed, turning):
        for scheme in ("independent", "coupled"):
            least = functools.partial(model.least_unbiased, scheme, "diagonal")
            yield model.case(f"unbiased {scheme}", ml.unbiased, (5e-2, 5e-3), least, scheme=scheme)
    for family in ("product", "general"):
        least = functools.partial(skewed.least_unbiased, "independent", family)
        yield skewed.case(f"unbiased, {family} law", ml.unbiased, (5e-2, 5e-3), least, stopping=family)
    yield skewed.case("unbiased, given law", ml.unbiased, (5e-2, 5e-3), None, stopping=lambda at: 0.3 ** sum(at))
