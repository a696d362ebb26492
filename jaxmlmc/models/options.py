"""Option prices with known values.

Each model takes its parameters through ``args``, a dict with any of ``spot``, ``strike``, ``rate`` and ``sigma``.
Those left out keep their defaults: 100, 100, 0.05 and 0.2 unless stated. All options expire at time 1.

Reference: Giles (2008), *Multilevel Monte Carlo path simulation*, and *Improved multilevel Monte Carlo convergence
using the Milstein scheme*.
"""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxmlmc.common.types import Function, PyTree
from jaxmlmc.model import Model
from jaxmlmc.models.fixed_problems import cached, traced_once
from jaxmlmc.models.paths import sde
from jaxmlmc.models.sde_steps import Scheme, Step, Track

_DEFAULT_MARKET = {"spot": 100.0, "strike": 100.0, "rate": 0.05, "sigma": 0.2}
"""The parameters that an option has unless it states others."""


class _Market(SimpleNamespace):
    """The parameters of an option as attributes: its defaults, overridden by ``args``."""


def _market(defaults: Mapping[str, float], args: object) -> _Market:
    """Return the defaults, overridden by ``args``. Raise unless ``args`` is a dict of some of those parameters."""
    expected = f"args must be a dict with keys among {', '.join(defaults)}"
    if not isinstance(args, Mapping):
        raise ValueError(f"{expected}, but it is not a dict")
    unknown = [name for name in args if name not in defaults]
    if unknown:
        raise ValueError(f"{expected}, but it has {', '.join(map(repr, unknown))}")
    return _Market(**{**defaults, **args})


def _option(
    defaults: Mapping[str, float],
    *,
    x0: Function,
    drift: Function,
    diffusion: Function,
    payoff: Function,
    track: Track | None = None,
    smoothed: Function | None = None,
    **sde_options: Any,
) -> Model:
    """Return the model of an ``sde`` whose functions take a :class:`_Market` first, in place of ``args`` last."""

    def taking_args(function: Function, arity: int) -> Function:
        """Return ``function`` as ``sde`` calls it: with ``arity`` arguments, and then ``args`` if there are any."""

        def call(*values: PyTree) -> PyTree:
            args = values[arity] if len(values) > arity else {}
            return function(_market(defaults, args), *values[:arity])

        return call

    model = sde(
        taking_args(drift, 2),
        taking_args(diffusion, 2),
        taking_args(x0, 0),
        taking_args(payoff, 1 if track is None else 2),
        track=None if track is None else (track.start, taking_args(track.update, 2)),
        smoothed=None if smoothed is None else taking_args(smoothed, 2),
        **sde_options,
    )
    return traced_once(model)


def _black_scholes(
    payoff: Function, defaults: Mapping[str, float] = _DEFAULT_MARKET, scheme: Scheme = "milstein", **options: Any
) -> Model:
    """Return the model of an option on the price ``dS = rate S dt + sigma S dW``. ``options`` go to :func:`_option`."""
    return _option(
        defaults,
        x0=lambda market: market.spot,
        drift=lambda market, t, price: market.rate * price,
        diffusion=lambda market, t, price: market.sigma * price,
        payoff=payoff,
        scheme=scheme,
        **options,
    )


def _discounted_call(market: _Market, price: jax.Array) -> jax.Array:
    """Return the payoff of a call on ``price``, discounted from time 1 to time 0."""
    return jnp.exp(-market.rate) * jnp.maximum(price - market.strike, 0)


def _add_trapezoid(market: _Market, integral: jax.Array, step: Step) -> jax.Array:
    """Return the integral of the state over time after one more step, by the trapezoid rule."""
    return integral + (step.x + step.x_next) * (step.dt / 2)


@cached
def european_call(*, scheme: Scheme = "milstein", refinement: int = 2) -> Model:
    """Return the model of a European call under Black and Scholes. Its value is 10.450584."""
    return _black_scholes(_discounted_call, scheme=scheme, refinement=refinement)


@cached
def asian_call() -> Model:
    """Return the model of a call on the arithmetic mean of the price over time. Its value is 5.763."""
    return _black_scholes(
        lambda market, price, mean_price: _discounted_call(market, mean_price), track=Track(0.0, _add_trapezoid)
    )


@cached
def geometric_asian_call() -> Model:
    """Return the model of a call on the geometric mean of the price. Its value is 1.537183.

    It has spot 30, strike 35, rate 0 and sigma 0.5. The logarithm of the price is stepped exactly, and averaged by the
    trapezoid rule on 2 steps at level 0.
    """
    return _option(
        {"spot": 30.0, "strike": 35.0, "rate": 0.0, "sigma": 0.5},
        x0=lambda market: 0.0,
        drift=lambda market, t, x: market.rate - market.sigma**2 / 2,
        diffusion=lambda market, t, x: market.sigma,
        payoff=lambda market, x, mean_log: _discounted_call(market, market.spot * jnp.exp(mean_log)),
        steps=2,
        track=Track(0.0, _add_trapezoid),
    )


@cached
def lookback_call() -> Model:
    """Return the model of a call whose strike is the lowest price. Its value is 17.216802.

    The lowest price within each step is sampled from a Brownian bridge, as
    ``(x + x_next - sqrt((x_next - x)**2 - 2 dt vol**2 log u)) / 2`` for a uniform ``u``.
    """

    def update_lowest(market: _Market, lowest: jax.Array, step: Step) -> jax.Array:
        assert step.u is not None
        root = jnp.sqrt((step.x_next - step.x) ** 2 - 2 * step.dt * step.vol**2 * jnp.log(step.u))
        return jnp.minimum(lowest, (step.x + step.x_next - root) / 2)

    def payoff(market: _Market, price: jax.Array, lowest: jax.Array) -> jax.Array:
        return jnp.exp(-market.rate) * (price - lowest)

    return _black_scholes(payoff, track=Track(jnp.inf, update_lowest), bridge=True)


@cached
def barrier_call() -> Model:
    """Return the model of a down-and-out call, with ``barrier`` 85 as a further parameter. Its value is 9.949270.

    The payoff is weighted by the probability that the Brownian bridge of each step stays above the barrier. For a step
    with both ends above it, that is ``1 - exp(-2 (x - barrier) (x_next - barrier) / (dt vol**2))``.
    """

    def update_survival(market: _Market, survival: jax.Array, step: Step) -> jax.Array:
        clearance = jnp.maximum(step.x - market.barrier, 0) * jnp.maximum(step.x_next - market.barrier, 0)
        return survival * (1 - jnp.exp(-2 * clearance / (step.dt * step.vol**2)))

    def payoff(market: _Market, price: jax.Array, survival: jax.Array) -> jax.Array:
        return survival * _discounted_call(market, price)

    return _black_scholes(payoff, _DEFAULT_MARKET | {"barrier": 85.0}, track=Track(1.0, update_survival), bridge=True)


@cached
def digital_call(*, smoothed: bool = True) -> Model:
    """Return the model of an option that pays 100 if the price ends above the strike. Its value is 53.232482.

    Args:
        smoothed: Take the expectation over the last step in closed form. That lowers the variance, and makes the
            pathwise gradient the gradient of the price.
    """

    def payoff(market: _Market, price: jax.Array) -> jax.Array:
        return 100 * jnp.exp(-market.rate) * (price > market.strike)

    def expected_payoff(market: _Market, mean: jax.Array, std: jax.Array) -> jax.Array:
        """Return the mean of the payoff of a normal price. Half of ``erfc`` is its chance to end above the strike."""
        return 50 * jnp.exp(-market.rate) * lax.erfc((market.strike - mean) / (std * 2**0.5))

    return _black_scholes(payoff, smoothed=expected_payoff if smoothed else None)


@cached
def heston_call() -> Model:
    """Return the model of a European call under Heston's model. Its value is 10.459672.

    ``sigma`` is the initial volatility. The further parameters are the long-run variance ``theta`` (0.04), the rate of
    reversion ``kappa`` (5), the volatility of variance ``xi`` (0.25) and the correlation ``rho`` (-0.5). The state
    holds the price and ``exp(kappa t) (variance - theta)``, which has no drift, so that even one Euler step is stable.
    """

    def diffusion(market: _Market, t: jax.Array, x: jax.Array) -> jax.Array:
        growth = jnp.exp(market.kappa * t)
        vol = jnp.sqrt(jnp.maximum(market.theta + x[1] / growth, 1e-12))
        variance_noise = market.xi * growth * vol
        price_row = [vol * x[0], 0]
        variance_row = [market.rho * variance_noise, jnp.sqrt(1 - market.rho**2) * variance_noise]
        return jnp.array([price_row, variance_row])

    return _option(
        _DEFAULT_MARKET | {"theta": 0.04, "kappa": 5.0, "xi": 0.25, "rho": -0.5},
        x0=lambda market: jnp.array([market.spot, market.sigma**2 - market.theta]),
        drift=lambda market, t, x: jnp.array([market.rate * x[0], 0]),
        diffusion=diffusion,
        payoff=lambda market, x: _discounted_call(market, x[0]),
        refinement=4,
    )
