"""Calls the functions of a user's model, and explains the usual mistakes in them."""

from typing import Literal

import jax

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array, Function, Level, PyTree
from jaxmlmc.kernels.user_args import Arguments

Role = Literal["single", "pair", "both", "inputs"]
"""What a program gives: the output at a level, ``coupled``'s fine and coarse outputs, the outputs of ``fn`` at both a
level and the one below, or the model's inputs."""


def describe(level: Level, role: Role) -> str:
    """Return what the log calls the program of a level."""
    descriptions = {
        "single": f"level {level}",
        "pair": f"the coupled pair of level {level}",
        "both": f"level {level} together with the one below",
        "inputs": f"the draw of the inputs of level {level}",
    }
    return descriptions[role]


def call_model(function: Function, x: PyTree, level: Level | Array, args: Arguments) -> PyTree:
    """Return ``function(x, level, args)``. An error from untraceable code or from a wrong signature gets a note."""
    try:
        return function(x, level, *args.trailing)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        error.add_note("The model must be traceable by JAX. Wrap a NumPy simulator with ml.blackbox.")
        raise
    except TypeError as error:
        if "positional argument" in str(error):
            given = "key or inputs, level, args" if args.trailing else "key or inputs, level"
            error.add_note(f"The model was called with ({given}): args is passed only when it is not None.")
        raise


def call_coupled(coupled: Function, x: PyTree, level: Level | Array, args: Arguments) -> tuple[PyTree, PyTree]:
    """Return the fine and the coarse output of a model's ``coupled``, and raise if it does not give a pair."""
    outputs = call_model(coupled, x, level, args)
    if not isinstance(outputs, tuple | list) or len(outputs) != 2:
        raise TypeError(f"coupled must return the pair (fine, coarse), got {Layout.of(outputs).describe()}")
    fine, coarse = outputs
    return fine, coarse
