"""Calibration cases for importance sampling: rare events whose probability is known in closed form or by quadrature."""

import functools

import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import jaxmlmc as ml
from tests.problems.case import Case

TAIL = stats.norm.sf


def one_level(fn, inputs):
    return ml.Model(lambda x, level: fn(x), inputs=inputs, max_level=0)


@functools.cache
def plane_in_40():
    return one_level(lambda x: x.sum() / 40**0.5, ml.Normal(shape=40))


@functools.cache
def masked_ways():
    """Three ways to fail. Near the origin the output only shows the least likely one."""
    return one_level(lambda x: jnp.maximum(0.05 * (x[0] - 5.3), 10 * (jnp.abs(x[1]) - 5)), ml.Normal(shape=20))


@functools.cache
def sphere_in_10():
    return one_level(lambda x: x @ x, ml.Normal(shape=10))


@functools.cache
def parabola_in_20():
    """The boundary curves towards the origin, so that the first-order estimate is a thousand times too small."""
    return one_level(lambda x: x[0] + 0.05 * x[1:] @ x[1:], ml.Normal(shape=20))


@functools.cache
def sum_of_gammas():
    return one_level(lambda x: x[0] + x[1] + x[2], [stats.gamma(2), stats.expon(), stats.gamma(0.5)])


@functools.cache
def corner():
    """All of three uniform parts must fail."""
    return one_level(jnp.min, ml.Uniform(shape=3))


@functools.cache
def misplaced():
    """Level 0 makes the event a thousand times too likely, and turns its direction."""
    return ml.Model(
        lambda x, level: x[0] + 4.0**-level * (1.2 + 0.4 * x[1]), inputs=ml.Normal(shape=4), cost=lambda n: 8.0**n
    )


@functools.cache
def hidden_at_first():
    """Level 0 does not have the second way to fail."""

    def fn(x, level):
        return jnp.maximum(x[0] - 0.2 * 4.0**-level, x[1] * (level > 0))

    return ml.Model(fn, inputs=ml.Normal(shape=3), cost=lambda n: 4.0**n)


@functools.cache
def far_call():
    return ml.models.european_call()


def far_call_price(strike):
    """Black and Scholes' price, for a spot of 100, a rate of 5%, a volatility of 20% and one year."""
    d2 = (np.log(100 / strike) + 0.03) / 0.2
    return 100 * stats.norm.cdf(d2 + 0.2) - strike * np.exp(-0.05) * stats.norm.cdf(d2)


def beyond_parabola():
    return integrate.quad(lambda c: stats.chi2(19).pdf(c) * TAIL(6.5 - 0.05 * c), 0, 300, epsabs=0, limit=200)[0]


def cases():
    for model, threshold, truth, options in [
        (plane_in_40, 6.0, TAIL(6), {}),
        (masked_ways, 0.0, TAIL(5.3) + 2 * TAIL(5), {}),
        (sphere_in_10, 55.0, stats.chi2(10).sf(55), {}),
        (parabola_in_20, 6.5, beyond_parabola(), {}),
        (sum_of_gammas, 27.0, stats.gamma(3.5).sf(27), {}),
        (corner, 0.98, 0.02**3, {}),
        (misplaced, 5.0, TAIL(5), {"error_bound": "estimate"}),
        (hidden_at_first, 5.0, 2 * TAIL(5), {"error_bound": lambda n: 0.2 * 4.0**-n if n else 20.0}),
    ]:
        options = options | {"threshold": threshold, "tail": "upper", "importance": True}
        tolerances = tuple(float(f"{share * truth:.2g}") for share in (0.1, 0.03))
        yield Case("failure_probability, importance", ml.failure_probability, model, truth, tolerances, options=options)
    options = {"args": {"strike": 242.0}, "importance": True}
    yield Case("mlmc, importance", ml.mlmc, far_call, far_call_price(242), (1e-5, 2e-6), options=options)
