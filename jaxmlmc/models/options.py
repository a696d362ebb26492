"""Option prices with known values.

Each model takes its parameters through ``args``, a dict with any of ``spot``, ``strike``, ``rate`` and ``sigma``.
Those left out keep their defaults: 100, 100, 0.05 and 0.2 unless stated. All options expire at time 1.

Reference: Giles (2008), *Multilevel Monte Carlo path simulation*, and *Improved multilevel Monte Carlo convergence
using the Milstein scheme*.
"""

import functools
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxmlmc.common.types import Args, Array, Function, PyTree
from jaxmlmc.model import Model
from jaxmlmc.models.fixed_problems import traced_once
from jaxmlmc.models.paths import Step, sde

_MARKET = {"spot": 100.0, "strike": 100.0, "rate": 0.05, "sigma": 0.2}
_cached = functools.lru_cache(maxsize=16)  # the same options give the same model, and so its traces


def _option(
    defaults: dict[str, float], x0: PyTree, drift: Function, diffusion: Function, payoff: Function, **options: Any
) -> Model:
    """An ``sde`` whose functions take the parameters ``p`` first."""

    def given(function: Function, arity: int) -> Function:
        def call(*values: Array) -> Array:
            args = values[arity] if len(values) > arity else {}
            is_dict = isinstance(args, Mapping)
            if not is_dict or (unknown := [name for name in args if name not in defaults]):
                found = f"it has {', '.join(map(repr, unknown))}" if is_dict else "it is not a dict"
                raise ValueError(f"args must be a dict with keys among {', '.join(defaults)}, but {found}")
            return function(SimpleNamespace(**{**defaults, **args}), *values[:arity])

        return call

    if "track" in options:
        options["track"] = options["track"][0], given(options["track"][1], 2)
    if options.get("smoothed"):
        options["smoothed"] = given(options["smoothed"], 2)
    functions = given(drift, 2), given(diffusion, 2), given(x0, 0), given(payoff, 1 + ("track" in options))
    return traced_once(sde(*functions, **options))


def _black_scholes(
    payoff: Function, defaults: dict[str, float] = _MARKET, scheme: str = "milstein", **options: Any
) -> Model:
    dynamics = lambda p: p.spot, lambda p, t, s: p.rate * s, lambda p, t, s: p.sigma * s
    return _option(defaults, *dynamics, payoff, scheme=scheme, **options)


def _call(p: Args, price: Array) -> Array:
    return jnp.exp(-p.rate) * jnp.maximum(price - p.strike, 0)


def _area(p: Args, area: Array, step: Step) -> Array:
    return area + (step.x + step.x_next) * (step.dt / 2)


@_cached
def european_call(*, scheme: str = "milstein", refinement: int = 2) -> Model:
    """A European call under Black and Scholes. Value 10.450584."""
    return _black_scholes(_call, scheme=scheme, refinement=refinement)


@_cached
def asian_call() -> Model:
    """A call on the arithmetic mean of the price over time. Value 5.763."""
    return _black_scholes(lambda p, s, area: _call(p, area), track=(0.0, _area))


@_cached
def geometric_asian_call() -> Model:
    """A call on the geometric mean of the price, with spot 30, strike 35, rate 0 and sigma 0.5. Value 1.537183.

    The logarithm of the price is stepped exactly, and averaged by the trapezoid rule on 2 steps at level 0.
    """
    return _option(
        {"spot": 30.0, "strike": 35.0, "rate": 0.0, "sigma": 0.5},
        lambda p: 0.0,
        lambda p, t, x: p.rate - p.sigma**2 / 2,
        lambda p, t, x: p.sigma,
        lambda p, x, area: _call(p, p.spot * jnp.exp(area)),
        steps=2,
        track=(0.0, _area),
    )


@_cached
def lookback_call() -> Model:
    """A call whose strike is the lowest price, sampled within each step from a Brownian bridge. Value 17.216802."""

    def lowest(p: Args, low: Array, step: Step) -> Array:
        reach = jnp.sqrt((step.x_next - step.x) ** 2 - 2 * step.dt * step.vol**2 * jnp.log(step.u))
        return jnp.minimum(low, (step.x + step.x_next - reach) / 2)

    return _black_scholes(lambda p, s, low: jnp.exp(-p.rate) * (s - low), track=(jnp.inf, lowest), bridge=True)


@_cached
def barrier_call() -> Model:
    """A down-and-out call, with ``barrier`` 85 as a further parameter. Value 9.949270.

    The payoff is weighted by the probability that the Brownian bridge of each step stays above the barrier.
    """

    def survive(p: Args, alive: Array, step: Step) -> Array:
        clearance = jnp.maximum(step.x - p.barrier, 0) * jnp.maximum(step.x_next - p.barrier, 0)
        return alive * (1 - jnp.exp(-2 * clearance / (step.dt * step.vol**2)))

    market = _MARKET | {"barrier": 85.0}
    return _black_scholes(lambda p, s, alive: alive * _call(p, s), market, track=(1.0, survive), bridge=True)


@_cached
def digital_call(*, smoothed: bool = True) -> Model:
    """Pays 100 if the price ends above the strike. Value 53.232482.

    Args:
        smoothed: Take the expectation over the last step in closed form. That lowers the variance, and makes the
            pathwise gradient the gradient of the price.
    """

    def expected(p: Args, mean: Array, std: Array) -> Array:
        return 50 * jnp.exp(-p.rate) * lax.erfc((p.strike - mean) / (std * 2**0.5))

    return _black_scholes(lambda p, s: 100 * jnp.exp(-p.rate) * (s > p.strike), smoothed=expected if smoothed else None)


@_cached
def heston_call() -> Model:
    """A European call under Heston's model. Value 10.459672.

    ``sigma`` is the initial volatility. The further parameters are the long-run variance ``theta`` (0.04), the rate of
    reversion ``kappa`` (5), the volatility of variance ``xi`` (0.25) and the correlation ``rho`` (-0.5). The state
    holds ``exp(kappa t) (variance - theta)``, which has no drift, so that even one Euler step is stable.
    """

    def diffusion(p: Args, t: Array, x: Array) -> Array:
        growth = jnp.exp(p.kappa * t)
        vol = jnp.sqrt(jnp.maximum(p.theta + x[1] / growth, 1e-12))
        noise = p.xi * growth * vol
        return jnp.array([[vol * x[0], 0], [p.rho * noise, jnp.sqrt(1 - p.rho**2) * noise]])

    return _option(
        _MARKET | {"theta": 0.04, "kappa": 5.0, "xi": 0.25, "rho": -0.5},
        lambda p: jnp.array([p.spot, p.sigma**2 - p.theta]),
        lambda p, t, x: jnp.array([p.rate * x[0], 0]),
        diffusion,
        lambda p, x: _call(p, x[0]),
        refinement=4,
    )
