"""Spares the worked problems from being traced in every call, since nothing that they read can change."""

import dataclasses
import functools

import jax

from jaxmlmc.common.level_pairs import wrapped
from jaxmlmc.common.types import Args, Function, Level, PyTree
from jaxmlmc.model import Model, inputs_grow


def traced_once(model: Model) -> Model:
    """``model`` with its functions under ``jax.jit``."""
    return dataclasses.replace(
        model,
        fn=wrapped(_jitted, model.fn),
        coupled=wrapped(_jitted, model.coupled),
        inputs=functools.cache(model.inputs) if inputs_grow(model) else model.inputs,
        qmc=model.qmc and traced_once(model.qmc),
    )


def _jitted(function: Function) -> Function:
    static, traced = jax.jit(function, static_argnums=1), jax.jit(function)

    def call(x: PyTree, level: Level, *args: Args) -> PyTree:
        return (traced if isinstance(level, jax.Array) else static)(x, level, *args)

    return call
