"""The builder of models from stochastic differential equations, with the checks of its arguments."""

import contextlib
import inspect
from typing import get_args

import jax
import numpy as np

from jaxmlmc.common.argument_checks import one_of, positive, require_functions, whole
from jaxmlmc.common.types import Args, ArrayLike, Function, Level, PyTree
from jaxmlmc.model import Model, nominal_cost
from jaxmlmc.models.jump_paths import JumpingPair
from jaxmlmc.models.loop_values import MaybeTraced
from jaxmlmc.models.sde_paths import PathSampler
from jaxmlmc.models.sde_steps import Equation, Scheme, Step, Stepper, Track

__all__ = ["Step", "sde"]

_MAX_STEPS_IN_SHARED_KERNEL = 2**15
"""A level with so many steps gets a kernel of its own.

Few runs reach so many steps, and those that do hardly notice one more compilation. Needed by
``test_many_small_steps_add_up``.
"""


def sde(
    drift: Function,
    diffusion: Function,
    x0: ArrayLike | Function,
    payoff: Function,
    *,
    t1: float = 1.0,
    steps: int = 1,
    scheme: Scheme = "euler",
    refinement: int = 2,
    track: tuple[PyTree, Function] | None = None,
    bridge: bool = False,
    smoothed: Function | None = None,
    jump_rate: ArrayLike | Function | None = None,
    jump: Function | None = None,
    max_jump_rate: ArrayLike | Function | None = None,
) -> Model:
    """Return the model of ``payoff(X(t1))`` for the Itô equation ``dX = drift(t, X) dt + diffusion(t, X) dW``.

    Level ``l`` takes ``steps * refinement**l`` equal steps, and that is its cost. If the estimator is given ``args``,
    each function here gets them as its last argument.

    Args:
        drift: ``drift(t, x)``, shaped like the state.
        diffusion: ``diffusion(t, x)``, shaped like the state, for one independent motion per component; or a matrix
            ``(d, m)``, for ``m`` motions driving ``d`` components.
        x0: The initial state, a scalar or a vector, real or complex; or a function of ``args`` that gives it.
        payoff: ``payoff(x)``, or ``payoff(x, memory)`` with ``track``. It may return any pytree.
        t1: The final time.
        steps: Number of steps at level 0.
        scheme: ``"euler"``, ``"milstein"`` or ``"antithetic"``. Milstein's leaves out Lévy areas, so with several
            motions it gains its order only if the noise is commutative. The antithetic scheme averages two of its
            paths, whose areas cancel, and so gains the order for any noise.
        refinement: Number of steps that each step is split into on the next level.
        track: ``(start, update)``, for a payoff that depends on the path. ``memory`` begins as ``start``, any pytree,
            and becomes ``update(memory, step)`` after each step. ``step`` has the fields ``t``, ``dt``, ``x``,
            ``x_next``, ``vol`` and ``u``.
        bridge: Show ``update`` the coarse path on the fine grid, filled in as a Brownian bridge, and give it
            ``step.u``. Right only if ``update`` is exact for a Brownian bridge over a step, as a sampled minimum or
            a probability of survival is.
        smoothed: ``smoothed(mean, std)``, the expected payoff of a normal scalar state. It takes the place of the last
            step and of ``payoff``, which makes a jump in the payoff smooth.
        jump_rate: The mean number of jumps in a unit of time, or a function of ``args``. Each jump adds a step. With
            ``max_jump_rate`` it is a function ``jump_rate(t, x)`` of the time and the state.
        jump: ``jump(key, t, x)``, the state after a jump. ``drift`` must hold any compensator.
        max_jump_rate: A bound on ``jump_rate(t, x)``, or a function of ``args`` that gives one. Jumps are proposed at
            this rate and thinned. A rate that is found above it makes the sample NaN.

    Example:
        >>> import jaxmlmc as ml
        >>> model = sde(lambda t, x: -x, lambda t, x: 0.5, 1.0, lambda x: x, steps=4)
        >>> print(f"{ml.mlmc(model, jax.random.key(0), rmse=2e-3).value:.1f}")  # exp(-1)
        0.4

    Reference:
        Giles (2008), *Improved multilevel Monte Carlo convergence using the Milstein scheme*. Giles and Szpruch
        (2014), *Antithetic multilevel Monte Carlo estimation for multi-dimensional SDEs without Lévy area simulation*.
        Xia and Giles (2012), *Multilevel path simulation for jump-diffusion SDEs*.
    """
    require_functions(drift=drift, diffusion=diffusion, payoff=payoff)
    if track is not None and not (isinstance(track, tuple) and len(track) == 2 and callable(track[1])):
        raise TypeError(f"track must be the pair (start, update), got {track!r}")
    if (bridge and track is None) or (smoothed is not None and track is not None):
        raise ValueError("bridge needs track, and smoothed cannot be combined with it")
    one_of("scheme", scheme, get_args(Scheme))
    if scheme == "antithetic" and (bridge or smoothed or refinement != 2):
        raise ValueError(
            'scheme="antithetic" swaps two half steps, so it needs refinement=2, and no bridge or smoothed'
        )
    equation = Equation(
        drift,
        diffusion,
        x0,
        payoff,
        t1=positive("t1", t1),
        steps=whole("steps", steps, 1),
        refinement=whole("refinement", refinement, 2),
        scheme=scheme,
        track=None if track is None else Track(*track),
        bridge=bridge,
        smoothed=smoothed,
    )
    if jump_rate is None and jump is None and max_jump_rate is None:
        return _model_without_jumps(equation)
    return _model_with_jumps(equation, jump_rate, jump, max_jump_rate)


class _Stepped(Model):
    """The model of an equation, whose levels share a kernel unless their paths are very long."""

    def _shares_level(self, level: Level) -> bool:
        """Return false for a very long path, since only a kernel that knows its length makes up for rounding."""
        return nominal_cost(self, level) < _MAX_STEPS_IN_SHARED_KERNEL


class _Thinned(_Stepped):
    """The model of an equation whose jumps are thinned, which has one more way to give NaN."""

    _fault = "With jumps, a jump_rate that is negative or above max_jump_rate causes this."


def _model_without_jumps(equation: Equation) -> Model:
    """Return the model that draws its paths from a key, with the same problem on inputs as its ``qmc``."""
    sampler = PathSampler(equation)
    on_inputs = Model(
        sampler.from_inputs,
        coupled=sampler.coupling(sampler.pair_from_inputs),
        inputs=sampler.inputs,
        cost=equation.steps_at,
        refinement=equation.refinement,
    )
    return _Stepped(
        sampler.from_key,
        coupled=sampler.coupling(sampler.pair_from_key),
        traced_level=True,
        qmc=on_inputs,
        cost=equation.steps_at,
        refinement=equation.refinement,
    )


def _model_with_jumps(
    equation: Equation,
    jump_rate: ArrayLike | Function | None,
    jump: Function | None,
    max_jump_rate: ArrayLike | Function | None,
) -> Model:
    """Check the arguments for jumps, and return the model. It has no ``fn``, as only two levels share their noise."""
    if jump_rate is None or not callable(jump):
        raise TypeError(f"jumps need both jump_rate and a function jump(key, t, x), got {jump_rate!r} and {jump!r}")
    if equation.scheme == "antithetic" or equation.bridge or equation.smoothed is not None:
        raise ValueError('jumps split the steps unevenly, so they exclude scheme="antithetic", bridge and smoothed')
    if max_jump_rate is None:
        proposal_name = "jump_rate"
        proposal_rate = jump_rate
        varying_rate = None
    elif callable(jump_rate):
        proposal_name = "max_jump_rate"
        proposal_rate = max_jump_rate
        varying_rate = jump_rate
    else:
        raise TypeError(f"max_jump_rate is the bound of a function jump_rate(t, x), but jump_rate is {jump_rate!r}")
    jump_function: Function = jump
    _require_argument_count(proposal_rate, 0, 1)
    expected_jumps = _expected_jumps(proposal_name, proposal_rate, equation.t1)

    def coupled(key: jax.Array, level: MaybeTraced, *args: Args) -> tuple[PyTree, PyTree]:
        _require_argument_count(proposal_rate, len(args))
        _require_argument_count(varying_rate, 2 + len(args))
        steps = equation.steps_at(level)
        rate = proposal_rate(*args) if callable(proposal_rate) else proposal_rate
        return JumpingPair(Stepper(equation, args, steps), key, steps, rate, jump_function, varying_rate).payoffs()

    model_class = _Stepped if varying_rate is None else _Thinned
    return model_class(
        None,
        coupled=coupled,
        cost=lambda level: equation.steps_at(level) + expected_jumps,
        refinement=equation.refinement,
        traced_level=True,
    )


def _expected_jumps(name: str, rate: ArrayLike | Function, t1: float) -> float:
    """Return the mean number of proposed jumps, or 0 if the rate is not known yet. An error calls the rate ``name``."""
    if callable(rate) or isinstance(rate, jax.core.Tracer) or not np.any(rate):
        return 0
    return positive(name, rate) * t1


def _require_argument_count(rate: ArrayLike | Function | None, *counts: int) -> None:
    """Raise if ``rate`` is a function that cannot be called with any of these numbers of arguments."""
    if not callable(rate):
        return
    try:
        signature = inspect.signature(rate)
    except (TypeError, ValueError):  # Some functions do not tell their signature.
        return
    for count in counts:
        with contextlib.suppress(TypeError):
            signature.bind(*range(count))
            return
    raise TypeError(
        "jump_rate is a number, or a function of args alone. For a rate that depends on the time or the state, give "
        "jump_rate(t, x), with args last if there are any, and a bound on it as max_jump_rate, which is a number or a "
        f"function of args. Got a function of {signature}"
    )
