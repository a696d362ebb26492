"""Every builder and kind of law with its exact answer, every statistic and method, and which of them go together.

`test_combinations.py` runs each cell. `python -m tests.combinations` prints the tables that the manual shows.
"""

import dataclasses
import functools
import types
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import jaxmlmc as ml
from jaxmlmc.kernels import platform_profiles

normal = ml.random.normal
POINT = 4.0
ROOT_MEAN_SQUARE = ml.Statistic(lambda y: y[0] ** 2, jnp.sqrt)


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """A model of one number. `build(output)` gives it with `output` applied, and `law` is SciPy's law of its limit."""

    name: str
    build: Callable
    law: Any
    has_inputs: bool = True
    has_fn: bool = True
    is_traced: bool = True

    @property
    def is_discrete(self):
        return hasattr(self.law, "pmf")

    @property
    def shift(self):
        """The distance between the two outputs of `pair`."""
        return 1.0 if self.is_discrete else float(self.law.std()) / 4

    @property
    def offset(self):
        """Moves the median to `POINT`, so that all sources take the same statistics."""
        return POINT - float(self.law.median())

    @functools.cached_property
    def pair(self):
        """Two shifted copies of the number, which give a ratio and a covariance matrix too."""
        return self.build(lambda y: (y + self.offset, y + self.offset + self.shift))


def tabulated(density, low, high):
    edges = np.linspace(low, high, 4001)
    return stats.rv_histogram((np.maximum(density((edges[1:] + edges[:-1]) / 2), 0), edges), density=True)


def stochastic_area(x):
    """The density of 2 plus the integral of one Brownian motion against another, from its characteristic function."""
    t = np.linspace(0, 60, 3001)
    return integrate.trapezoid(np.cos(np.outer(x - 2, t)) / np.sqrt(np.cosh(t)), t) / np.pi


def with_jumps(rate):
    """The law of a Brownian motion from 2 at time 1, plus a Poisson number of normal jumps."""
    n = np.arange(30)
    jumps, weights = stats.norm(2 + 0.5 * n, np.sqrt(1 + 0.25 * n)), stats.poisson.pmf(n, rate)
    return tabulated(lambda x: jumps.pdf(x[:, None]) @ weights, -6, 16)


def reverting(output, **options):
    return ml.models.sde(lambda t, x: 1 - x / 2, lambda t, x: 1.0, 2.0, output, steps=2, **options)


def brownian(output, **options):
    return ml.models.sde(lambda t, x: 0.0, lambda t, x: 1.0, 2.0, output, **options)


def clark_cameron(output):
    def diffusion(t, x):
        return jnp.stack([jnp.ones_like(x[0]), x[0]])

    start = np.array([0.0, 2.0])
    return ml.models.sde(lambda t, x: 0 * x, diffusion, start, lambda x: output(x[1]), scheme="antithetic")


def highest(top, step):
    reach = jnp.sqrt((step.x_next - step.x) ** 2 - 2 * step.dt * jnp.log(step.u))
    return jnp.maximum(top, (step.x + step.x_next + reach) / 2)


def area(total, step):
    return total + (step.x + step.x_next) * step.dt / 2


def jump(key, t, x):
    return x + 0.5 + 0.5 * normal(key)


REVERTING = stats.norm(2, np.sqrt(1 - np.exp(-1)))
BUILDERS = [
    Source("`sde`, Euler", reverting, REVERTING),
    Source(
        "`sde`, Milstein",
        lambda output: ml.models.sde(lambda t, x: 0 * x, lambda t, x: 0.2 * x, 1.0, output, scheme="milstein"),
        stats.lognorm(0.2, scale=np.exp(-0.02)),
    ),
    Source("`sde`, antithetic", clark_cameron, tabulated(stochastic_area, -10, 14)),
    Source("`sde`, smoothed", lambda output: brownian(output, steps=2, smoothed=lambda m, s: output(m)), stats.norm(2)),
    Source(
        "`sde`, sampled on a bridge",
        lambda output: brownian(lambda x, top: output(top), track=(2.0, highest), bridge=True),
        stats.halfnorm(2),
    ),
    Source(
        "`sde`, averaged on a bridge",
        lambda output: brownian(lambda x, total: output(total), track=(0.0, area), bridge=True),
        stats.norm(2, np.sqrt(1 / 3)),
    ),
    Source(
        "`sde`, jumps",
        lambda output: brownian(output, jump_rate=2.0, jump=jump),
        with_jumps(2),
        has_inputs=False,
        has_fn=False,
    ),
    Source(
        "`sde`, jumps at a varying rate",
        lambda output: brownian(output, jump_rate=lambda t, x: 2 * t, max_jump_rate=2.0, jump=jump),
        with_jumps(1),
        has_inputs=False,
        has_fn=False,
    ),
    Source(
        "`nested`",
        lambda output: ml.models.nested(normal, lambda key, x: 2 + x + normal(key), lambda x, mean: output(mean)),
        stats.norm(2),
        has_inputs=False,
    ),
    Source(
        "`reactions`",
        lambda output: ml.models.reactions(
            lambda x: jnp.array([6.0, x[0] / 2]), [[1], [-1]], [0], lambda x: output(x[0]), steps=4
        ),
        stats.poisson(12 * (1 - np.exp(-0.5))),
        has_inputs=False,
        has_fn=False,
    ),
]


def on_law(name, given, law, read=lambda x: x, *, is_traced=True):
    """The number is `read` from a draw of `given`. A second input makes an error that falls with the level, and a
    discrete law is exact from level 1 on, so that its atoms stay in place."""
    is_discrete, unit = hasattr(law, "pmf"), float(law.std())

    def build(output):
        def fn(x, level):
            error = (level == 0) * (x["noise"] > 1) if is_discrete else unit * 4.0**-level * (0.2 + 0.1 * x["noise"])
            return output(read(x["x"]) + 1.0 * error)

        inputs = {"x": given, "noise": ml.Normal()}
        return ml.Model(fn, inputs=inputs) if is_traced else ml.blackbox(fn, inputs=inputs, vectorised=True)

    return Source(name, build, law, is_traced=is_traced)


LISTED = stats.rv_discrete(values=([1, 2, 4, 7], [0.2, 0.4, 0.3, 0.1]))
SUM = stats.norm(3, np.sqrt(1 + 4 + 2 * 0.6 * 2))
LAWS = [
    on_law("`Normal`", ml.Normal(3, 2), stats.norm(3, 2)),
    on_law("`LogNormal`", ml.LogNormal(0, 0.3), stats.lognorm(0.3)),
    on_law("`Uniform`", ml.Uniform(1, 3), stats.uniform(1, 2)),
    on_law("SciPy, continuous", stats.gamma(5), stats.gamma(5)),
    on_law("SciPy, discrete", stats.poisson(4), stats.poisson(4)),
    on_law("SciPy, multivariate normal", stats.multivariate_normal([1, 2], [[1, 1.2], [1.2, 4]]), SUM, jnp.sum),
    on_law("`Choice`", ml.Choice([7.0, 1.0, 4.0, 2.0], [0.1, 0.2, 0.3, 0.4]), LISTED),
    on_law("`Truncated`", ml.Truncated(ml.Normal(3), 2, 6), stats.truncnorm(-1, 3, 3)),
    on_law("`Correlated`", ml.Correlated([ml.Normal(1), ml.Normal(2, 2)], [[1, 0.6], [0.6, 1]]), SUM, sum),
    on_law("An `icdf` of your own", types.SimpleNamespace(icdf=jnp.sqrt), stats.beta(2, 1)),
    on_law("Any law, in a black box", stats.weibull_min(3), stats.weibull_min(3), is_traced=False),
]
SOURCES = BUILDERS + LAWS

P = 0.75
ERROR = 0.04  # the tolerance, as a share of each statistic's own scale


def statistics(source):
    """For each statistic of `source.pair`: the argument, its exact value, and the tolerance that is asked for."""
    law, shifts = source.law, np.array([0, source.shift])
    mean, deviation, point = law.mean() + source.offset, law.std(), law.median()
    tail_mean = law.ppf(P + (1 - P) * (np.arange(4000) + 0.5) / 4000).mean()
    ratio = mean / (mean + source.shift)
    density = np.nan * shifts if source.is_discrete else law.pdf(point - shifts)
    found = {
        "mean": ("mean", mean + shifts, deviation),
        "ratio": ("ratio", ratio, deviation * source.shift / (mean + source.shift) ** 2),
        "variance": ("variance", np.full(2, deviation**2), 1.5 * deviation**2),
        "covariance": ("covariance", np.full(4, deviation**2), 1.5 * deviation**2),
        "quantile": (ml.Quantile(P), law.ppf(P) + source.offset + shifts, deviation),
        "CVaR": (ml.CVaR(P), tail_mean + source.offset + shifts, 1.5 * deviation),
        "CDF": (ml.CDF(POINT), law.cdf(point - shifts), 0.5),
        "density": (ml.Density(POINT), density, 0.75 / deviation),
        "your own": (ROOT_MEAN_SQUARE, np.hypot(mean, deviation), deviation),
    }
    return {name: (given, truth, float(ERROR * scale)) for name, (given, truth, scale) in found.items()}


STATISTICS = ["mean", "ratio", "variance", "covariance", "quantile", "CVaR", "CDF", "density", "your own"]
FINE = 6  # the level of the methods that have no bias of their own. Its bias is below a third of any tolerance here


def top_levels(model, count=2):
    """For the methods that compile each level, or plan for all their groups."""
    return dataclasses.replace(model, min_level=FINE + 1 - count, max_level=FINE, exact_top=True)


def on_few_levels(model):
    """The form of an SDE on inputs compiles a kernel for each level."""
    return model if model.qmc is None else top_levels(model.qmc, 3)


def mlqmc(model, key, **options):
    return ml.mlqmc(on_few_levels(model), key, **options)


def unoptimised(function):
    """`jax.jit`, with the options that compile soonest."""
    return jax.jit(function, compiler_options=platform_profiles.options(jax.devices()[0], 1, optimisation="none"))


@functools.cache
def planned_for_laws():
    """`estimate` is slow to compile, so one model draws every law that can be traced, and `args` picks among them."""
    models = [source.pair for source in LAWS if source.is_traced]

    def fn(x, level, pick):
        return tuple(jnp.array([model.fn(own, level) for model, own in zip(models, x, strict=True)])[pick])

    joint = ml.Model(fn, inputs=[model.inputs for model in models])
    plan = ml.Plan((10_000, 5000, 2000), statistic={name: x[0] for name, x in statistics(LAWS[0]).items()})
    run = unoptimised(lambda key, pick: ml.estimate(joint, key, plan, pick).value)
    return {model: functools.partial(run, pick=pick) for pick, model in enumerate(models)}


def estimate(model, key, statistic, rmse):
    """Runs a plan whose counts meet every tolerance here. Each level is compiled, so a builder's has only two."""
    if model in planned_for_laws():
        value = planned_for_laws()[model](key)
    else:
        plan = ml.Plan((10_000, 5000), statistic=statistic, min_level=FINE - 1)
        value = unoptimised(lambda key: ml.estimate(model, key, plan).value)(key)
    return types.SimpleNamespace(value=value, converged=True)


METHODS = {
    "mc": functools.partial(ml.mc, level=FINE),
    "mlmc": ml.mlmc,
    "mlqmc": mlqmc,
    "mimc": ml.mimc,
    "estimate": estimate,
    "mfmc": lambda model, key, **options: ml.mfmc(top_levels(model), key, **options),
    "mlblue": lambda model, key, **options: ml.mlblue(top_levels(model), key, **options),
    "unbiased": ml.unbiased,
    "reuse_from": functools.partial(ml.mlmc, reuse_from=1),
    "extrapolate": functools.partial(ml.mlmc, extrapolate=True),
}
"""Those that take `statistic`. `sobol` and `failure_probability` have one of their own."""


def refusal_of_source(source, method):
    """A part of the error or warning that the method gives for such a model, or `None` if it takes it."""
    if method in ("mlqmc", "sobol") and not source.has_inputs:
        return "needs a model with inputs"
    if method in ("reuse_from", "failure_probability") and not source.has_fn:
        return "needs fn and not only coupled"
    if method == "unbiased" and source.name == "`reactions`":  # a warning: their variance falls only as the cost grows
        return "no law of N has both finite variance and finite cost"
    if method == "estimate" and not source.is_traced:
        return "needs a model that JAX can trace"
    return None


def refusal_of_statistic(statistic, method):
    """A part of the error that the method gives for that statistic, or `None` if it takes it."""
    if method in ("reuse_from", "extrapolate") and statistic != "mean":
        return 'need statistic="mean"'
    if method == "unbiased" and statistic in ("variance", "covariance"):
        return "needs two samples on every index"
    if method == "unbiased" and statistic not in ("mean", "ratio"):
        return "no estimate of it is unbiased"
    return None


def table(heading, rows, methods, refusal):
    """In Markdown. Rows that the methods treat alike share a line, and methods that treat all alike share a column."""
    columns, lines = {}, {}
    for method in methods:
        columns.setdefault(tuple(refusal(row, method) for row in rows.values()), []).append(f"`{method}`")
    for name, cells in zip(rows, zip(*columns, strict=True), strict=True):
        lines.setdefault(cells, []).append(name)
    text = [[heading, *map(", ".join, columns.values())]]
    text += [["; ".join(names), *(f"no: {x}" if x else "yes" for x in cells)] for cells, names in lines.items()]
    text = [f"| {' | '.join(cells)} |" for cells in text]
    return "\n".join([text[0], "|---" * (1 + len(columns)) + "|", *text[1:]])


def tables():
    methods = [*METHODS, "sobol", "failure_probability"]
    return [
        table("Statistic", {name: name for name in [*STATISTICS, "a dict"]}, METHODS, refusal_of_statistic),
        table("Builder or law", {source.name: source for source in SOURCES}, methods, refusal_of_source),
    ]


if __name__ == "__main__":
    print(*tables(), sep="\n\n")
