"""A run of every method that can save. `data` holds what a release wrote for each, in format 1."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from scipy import stats

import jaxmlmc as ml


def path(key, level):
    dw = ml.random.brownian(key, level, steps=2)
    return lax.scan(lambda s, w: (s * (1 + 0.05 / len(dw) + 0.2 * w), None), 1.0, dw)[0]


def smooth(x, level):
    return x["a"] ** 2 + x["b"].sum() * (1 + 4.0 ** -sum(jax.tree.leaves(level)))


def series(x, level):
    return (x[0] * 0.5 ** jnp.arange(len(x[0]))).sum() + x[1][0, 1]


def growing(level):
    return ml.Normal(shape=2 + level), ml.Uniform(shape=(1 + level, 2))


INPUTS = {"a": ml.Normal(0, 1), "b": ml.Uniform(shape=2)}
SMOOTH, GRID = ml.Model(smooth, inputs=INPUTS), ml.Model(smooth, inputs=INPUTS, ndim=2)
SERIES = ml.Model(series, inputs=growing)
ENSEMBLE = {"costs": [1, 0.05], "inputs": ml.Uniform()}
POWERS = [lambda x: x**5, lambda x: x**4]
STIFF = ml.Model(lambda x, level: x["a"] + x["b"][0] * (1e3 * (level < 2) + 8.0**-level), inputs=INPUTS)
LAWS = [
    stats.gamma(2.5),
    stats.poisson(3),
    ml.Choice([1.0, 4.0], [0.3, 0.7]),
    ml.Truncated(stats.gumbel_r(), 0, 3),
    ml.Correlated([ml.Normal(), ml.Uniform()], [[1, 0.5], [0.5, 1]]),
]
DISTRIBUTION = {"q": ml.Quantile(0.7), "tail": ml.CVaR(0.7), "cdf": ml.CDF([1.0, 2.0]), "pdf": ml.Density(2.0)}
NESTED = ml.models.nested(ml.random.normal, lambda key, x: x + ml.random.normal(key), lambda x, y: y * y)
BIRTHS = ml.models.reactions(lambda x: jnp.array([40.0, x[0]]), [[1], [-1]], [0], lambda x: x[0], steps=2)
JUMPS = ml.models.sde(
    lambda t, x: -x, lambda t, x: 0.5, 1.0, jnp.abs, jump_rate=2.0, jump=lambda key, t, x: x + ml.random.normal(key)
)
RARE = ml.blackbox(lambda x, level: x["a"], inputs=INPUTS, vectorised=True, max_level=0)
MEASURED = ml.blackbox(lambda x, level: (x, -8 * (x - 1) ** 2), inputs=ml.Normal(), vectorised=True, max_level=0)
KEY = jax.random.PRNGKey(7)


class Run(NamedTuple):
    """A call, the target that it was saved with, and a harder one to resume it to."""

    call: functools.partial
    saved: dict
    later: dict


def fixed(samples, more, estimator, model, **options):
    return Run(functools.partial(estimator, model, KEY, **options), {"samples": samples}, {"samples": more})


def adaptive(rmse, estimator, model, **options):
    return Run(functools.partial(estimator, model, KEY, **options), {"rmse": rmse}, {"rmse": rmse / 2})


FIXED = {
    "mc": fixed(300, 500, ml.mc, path, level=2),
    "brownian": fixed([300, 40, 20, 9], [400, 50, 30, 9], ml.mlmc, path),
    "variance": fixed([300, 40], [400, 50], ml.mlmc, SMOOTH, statistic="variance"),
    "covariance": fixed([300, 40], [400, 50], ml.mlmc, SMOOTH, statistic="covariance"),
    "sde": fixed([300, 40, 9], [400, 50, 9], ml.mlmc, ml.models.european_call(), args={"spot": 101.0}),
    "growing": fixed([300, 40, 9], [400, 50, 9], ml.mlmc, SERIES),
    "blackbox": fixed([30, 9], [40, 12], ml.mlmc, ml.blackbox(smooth, inputs=INPUTS)),
    "reuse": fixed([300, 40, 20, 9], [400, 50, 30, 12], ml.mlmc, SMOOTH, reuse_from=1, extrapolate=True, rate="type2"),
    "mlqmc": fixed([32, 8, 4], [64, 16, 4], ml.mlqmc, SERIES, replicates=4),
    "mlqmc-sde": fixed([32, 8, 4], [64, 16, 4], ml.mlqmc, ml.models.geometric_asian_call()),
    "sobol": fixed([300, 40], [400, 50], ml.sobol, SMOOTH, groups=[("a", "b")]),
    "sobol-qmc": fixed([32, 8], [64, 16], ml.sobol, SERIES, replicates=4),
    "mimc": fixed({(0, 0): 300, (1, 0): 40, (0, 1): 9}, {(0, 0): 400, (1, 0): 50, (0, 1): 9}, ml.mimc, GRID),
    "failure": fixed([300, 90], [400, 99], ml.failure_probability, SMOOTH, threshold=2.5, error_bound="estimate"),
    "mfmc": fixed([20, 300], [30, 400], ml.mfmc, POWERS, **ENSEMBLE),
    "mlblue": fixed({(0, 1): 20, (1,): 300}, {(0, 1): 30, (1,): 400}, ml.mlblue, POWERS, **ENSEMBLE),
    "distribution": fixed([900, 90], [999, 99], ml.mlmc, SMOOTH, statistic=DISTRIBUTION),
    "laws": fixed(300, 400, ml.mc, ml.Model(lambda x, level: x, inputs=LAWS), level=0),
    "nested": fixed([300, 40], [400, 50], ml.mlmc, NESTED),
    "reactions": fixed([300], [400], ml.mlmc, BIRTHS),
    "jumps": fixed([300], [400], ml.mlmc, JUMPS),
}
ADAPTIVE = {
    "mc-rmse": adaptive(0.02, ml.mc, SMOOTH, level=1),
    "mlmc-rmse": adaptive(0.02, ml.mlmc, SMOOTH),
    "reuse-rmse": adaptive(0.02, ml.mlmc, SMOOTH, reuse_from=1, extrapolate=True),
    "mlqmc-rmse": adaptive(0.02, ml.mlqmc, SMOOTH),
    "sobol-rmse": adaptive(0.05, ml.sobol, SMOOTH),
    "mimc-rmse": adaptive(0.05, ml.mimc, GRID),
    "unbiased-rmse": adaptive(0.05, ml.unbiased, SMOOTH),
    "coupled-rmse": adaptive(0.05, ml.unbiased, GRID, scheme="coupled"),
    "product-rmse": adaptive(0.1, ml.unbiased, GRID, stopping="product"),
    "running-rmse": adaptive(0.05, ml.unbiased, SMOOTH, running=True),
    "failure-rmse": adaptive(0.02, ml.failure_probability, SMOOTH, threshold=2.5, error_bound=lambda n: 2 * 4.0**-n),
    "mfmc-rmse": adaptive(0.005, ml.mfmc, POWERS, **ENSEMBLE),
    "mlblue-rmse": adaptive(0.005, ml.mlblue, POWERS, **ENSEMBLE),
    "start-rmse": adaptive(0.05, ml.mlmc, STIFF),
    "quantile-rmse": adaptive(0.05, ml.mlmc, SMOOTH, statistic=ml.Quantile(0.7)),
    "importance-rmse": adaptive(5e-9, ml.failure_probability, RARE, threshold=-5.2, importance=True),
    "posterior-rmse": adaptive(0.01, ml.posterior, MEASURED),
}
