"""Spares the worked problems from being traced in every call, since nothing that they read can change."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ParamSpec, cast

import jax

from jaxmlmc.common.level_pairs import wrapped
from jaxmlmc.common.types import Args, Function, Level, PyTree
from jaxmlmc.model import Model, inputs_grow

_Options = ParamSpec("_Options")


def cached(problem: Callable[_Options, Model]) -> Callable[_Options, Model]:
    """Make a worked problem return the same model, and so the same traces, when it is given the same options.

    Unlike a bare ``lru_cache``, this leaves the options visible to a type checker.
    """
    return cast(Callable[_Options, Model], functools.lru_cache(maxsize=16)(problem))


def traced_once(model: Model) -> Model:
    """Return ``model`` with its functions under ``jax.jit``, which keeps their traces."""
    return dataclasses.replace(
        model,
        fn=wrapped(_jitted, model.fn),
        coupled=wrapped(_jitted, model.coupled),
        inputs=functools.cache(model.inputs) if inputs_grow(model) else model.inputs,
        qmc=None if model.qmc is None else traced_once(model.qmc),
    )


def _jitted(function: Function) -> Function:
    """Return ``function(x, level, *args)`` under ``jax.jit``, with a level that is static unless it comes traced."""
    with_static_level = jax.jit(function, static_argnums=1)
    with_traced_level = jax.jit(function)

    def call(x: PyTree, level: Level | jax.Array, *args: Args) -> PyTree:
        jitted = with_traced_level if isinstance(level, jax.Array) else with_static_level
        return jitted(x, level, *args)

    return call
