"""Stochastic differential equations on the tuned path."""

import contextlib
import functools
import inspect
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc import random
from jaxmlmc.common.argument_checks import one_of, positive, require_functions, whole
from jaxmlmc.common.level_pairs import Coupling
from jaxmlmc.common.types import Args, Array, Function, Level, PyTree
from jaxmlmc.inputs import Normal, Uniform
from jaxmlmc.model import Model, nominal_cost
from jaxmlmc.models import jump_paths
from jaxmlmc.models.sde_steps import Equation, Paths, Step
from jaxmlmc.random.paths import bridge as bridge_order
from jaxmlmc.random.paths import helmert
from jaxmlmc.random.sample_keys import key_data

__all__ = ["Step", "sde"]

# Few runs reach so many steps, and those that do hardly notice one more compilation. Needed by
# test_many_small_steps_add_up.
_MOST_SHARED_STEPS = 2**15


def sde(
    drift: Function,
    diffusion: Function,
    x0: PyTree,
    payoff: Function,
    *,
    t1: float = 1.0,
    steps: int = 1,
    scheme: str = "euler",
    refinement: int = 2,
    track: tuple[PyTree, Function] | None = None,
    bridge: bool = False,
    smoothed: Function | None = None,
    jump_rate: float | Function | None = None,
    jump: Function | None = None,
    max_jump_rate: float | Function | None = None,
) -> Model:
    """The model of ``payoff(X(t1))`` for the Itô equation ``dX = drift(t, X) dt + diffusion(t, X) dW``.

    Level ``l`` takes ``steps * refinement**l`` equal steps, and that is its cost. If the estimator is given ``args``,
    each function here gets them as its last argument.

    Args:
        drift: Shaped like the state.
        diffusion: Shaped like the state, for one independent motion per component; or a matrix ``(d, m)``, for ``m``
            motions driving ``d`` components.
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
    if one_of("scheme", scheme, ("euler", "milstein", "antithetic")) == "antithetic" and (
        bridge or smoothed or refinement != 2
    ):
        raise ValueError(
            'scheme="antithetic" swaps two half steps, so it needs refinement=2, and no bridge or smoothed'
        )
    grid = positive("t1", t1), whole("steps", steps, 1), whole("refinement", refinement, 2)
    problem = _Problem(drift, diffusion, x0, payoff, *grid, scheme, track, bridge, smoothed)
    if jump_rate is not None or jump is not None or max_jump_rate is not None:
        return _with_jumps(problem, jump_rate, jump, max_jump_rate)
    common: dict[str, PyTree] = {"cost": problem.size, "refinement": problem.refinement}
    qmc = Model(
        problem.from_inputs, coupled=problem.coupling(problem.pair_from_inputs), inputs=problem.inputs, **common
    )
    return _Stepped(
        problem.from_key, coupled=problem.coupling(problem.pair_from_key), traced_level=True, qmc=qmc, **common
    )


class _Stepped(Model):
    def _shares_level(self, level: Level) -> bool:
        """Give a very long path a kernel of its own, which knows its length and so makes up for rounding."""
        return nominal_cost(self, level) < _MOST_SHARED_STEPS


class _Problem(Equation):
    """Where the noise of a path comes from. ``Paths`` takes the steps."""

    def size(self, level: Level) -> PyTree:
        return self.steps * self.refinement**level

    def coupling(self, pair: Function) -> Function:
        """Return ``pair``, with its second form if it averages twins or takes an expectation within a step."""
        is_antithetic = self.scheme == "antithetic"
        if is_antithetic or self.bridge or self.smoothed is not None:
            return Coupling(pair, functools.partial(pair, in_law=True), is_antithetic)
        return pair

    def from_key(self, key: jax.Array, level: int, *args: Args) -> PyTree:
        paths = Paths(self, args, n := self.size(level))
        noise = bridge_order(random.normal(key, (n, *paths.noise_shape)), self.steps, self.refinement)
        return paths.single(noise, random.uniform(key, n) if self.bridge else None)

    def pair_from_key(self, key: jax.Array, level: Level, *args: Args, in_law: bool = False) -> PyTree:
        """Draws the noise step by step, so that memory does not grow with the level."""
        paths, words = Paths(self, args, self.size(level), in_law=in_law), list(key_data(key))

        def noise(i: Array) -> tuple[PyTree, PyTree]:
            key = jnp.stack(words)  # the words cross into the loop apart, and so each stays contiguous over a batch
            z = paths.normals(key, self.refinement, i)
            return z, random.uniform(key, self.refinement, index=i) if self.bridge else None

        return paths.pair(noise, self.size(level - 1))

    def inputs(self, level: int) -> dict[str, PyTree]:
        """The number of motions must not depend on ``args``, which are not known here."""
        shape = (self.size(level), math.prod(self.motions()))
        return {"path": Normal(shape=shape)} | ({"within": Uniform(shape=shape[:1])} if self.bridge else {})

    def motions(self) -> tuple[int, ...]:
        try:
            shape = jax.eval_shape(lambda: jnp.zeros(Paths(self, ()).noise_shape)).shape
        except TypeError as error:
            raise ValueError(
                "to sample an sde on inputs, its number of Brownian motions must be known without args: give the "
                "args parameter of diffusion and x0 a default value"
            ) from error
        return shape

    def _ordered(self, z: jax.Array) -> jax.Array:
        """Principal components on the first grid, and Brownian bridges within it."""
        if (n := self.steps) > 1:
            weights = _principal_components(n).astype(z.dtype)
            if n <= 4:
                first = sum(weights[:, k, None] * z[None, k] for k in range(n))
            else:
                first = jnp.matmul(weights, z[:n], precision="highest")
            z = jnp.concatenate([first, lax.slice_in_dim(z, n, None)])
        return bridge_order(z, n, self.refinement)

    def from_inputs(self, x: Array, level: int, *args: Args) -> PyTree:
        return Paths(self, args, self.size(level)).single(self._ordered(x["path"]), x.get("within"))

    def pair_from_inputs(self, x: Array, level: int, *args: Args, in_law: bool = False) -> PyTree:
        """The last stage of the bridge is written out, so that a coarse step reads the path only once."""
        m, n, z = self.refinement, self.size(level - 1), x["path"]
        parts = [self._ordered(z[:n]), *(z[k * n : (k + 1) * n] for k in range(1, m))]
        noise = [sum(float(w) * part for w, part in zip(weights, parts, strict=True)) for weights in helmert(m).T]
        within = [lax.slice_in_dim(x["within"], k, None, m) for k in range(m)] if self.bridge else None
        return Paths(self, args, m * n, in_law=in_law).pair((noise, within), n)


class _Thinned(_Stepped):
    _fault = "With jumps, a jump_rate that is negative or above max_jump_rate does that."


def _with_jumps(problem: _Problem, rate: PyTree, jump: Function | None, bound: PyTree) -> Model:
    """Return a model without ``fn``, since the noise of a path is shared by two levels only."""
    if rate is None or not callable(jump):
        raise TypeError(f"jumps need both jump_rate and a function jump(key, t, x), got {rate!r} and {jump!r}")
    if problem.scheme == "antithetic" or problem.bridge or problem.smoothed is not None:
        raise ValueError('jumps split the steps unevenly, so they exclude scheme="antithetic", bridge and smoothed')
    if bound is not None and not callable(rate):
        raise TypeError(f"max_jump_rate is the bound of a function jump_rate(t, x), but jump_rate is {rate!r}")
    name, proposed, varying = ("jump_rate", rate, None) if bound is None else ("max_jump_rate", bound, rate)
    _require_arguments(proposed, 0, 1)
    is_known = not (callable(proposed) or isinstance(proposed, jax.core.Tracer))
    expected = positive(name, proposed) * problem.t1 if is_known and np.any(proposed) else 0

    def coupled(key: jax.Array, level: Level, *args: Args) -> PyTree:
        _require_arguments(proposed, len(args))
        _require_arguments(varying, 2 + len(args))
        steps, constant = problem.size(level), proposed(*args) if callable(proposed) else proposed
        return jump_paths.pair(Paths(problem, args, steps), key, steps, constant, jump, varying)

    return (_Stepped if bound is None else _Thinned)(
        None,
        coupled=coupled,
        cost=lambda level: problem.size(level) + expected,
        refinement=problem.refinement,
        traced_level=True,
    )


def _require_arguments(rate: PyTree, *counts: int) -> None:
    """Raise if ``rate`` is a function that cannot be called with any of these numbers of arguments."""
    try:
        signature = inspect.signature(rate)
    except (TypeError, ValueError):  # it is a number, or a function that does not tell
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


def _principal_components(steps: int) -> np.ndarray:
    """The map from ordered normals to the increments of a random walk."""
    k = np.arange(steps) + 0.5
    return np.cos(np.outer(k, k) * math.pi / (steps + 0.5)) * math.sqrt(2 / (steps + 0.5))
