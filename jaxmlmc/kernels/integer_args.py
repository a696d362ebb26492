"""Tells the integers in ``args`` that pick or count from those that only stand for real numbers, as a price of 100."""

import itertools
from collections.abc import Callable, Collection, Iterator, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Var

from jaxmlmc.common.types import PyTree
from jaxmlmc.kernels.jaxpr_evaluation import is_among
from jaxmlmc.kernels.traced_program import jaxprs_in, without_constants

_ORDERINGS = ("lt", "le", "gt", "ge")
_MOST_TRIALS = 64
"""The number of sets of integers that are tried before the model's own error is let through. It covers all sets of up
to six integers. Needed by test_an_index_stays_whole_beside_a_start_that_must_be_a_float."""


def discrete(function: Callable[[list[PyTree]], PyTree], numbers: Sequence[PyTree]) -> set[int]:
    """Return the positions of the integers among ``numbers`` that ``function`` uses as an index or a count.

    Such an integer is one that the function cannot take as a float, or one that it tests for equality, compares with
    an array of integers or runs a loop up to.
    """
    integers = [i for i, x in enumerate(numbers) if jnp.issubdtype(x.dtype, jnp.integer)]
    if not integers:
        return set()

    def trace(kept: Collection[int]) -> Jaxpr | None:
        """Return the jaxpr with floats in place of all integers but the ``kept`` ones, or ``None`` if that fails."""
        operands = [
            jax.ShapeDtypeStruct(x.shape, jnp.result_type(float if i in integers and i not in kept else x))
            for i, x in enumerate(numbers)
        ]
        try:
            return jax.make_jaxpr(lambda given: function(given))(operands).jaxpr
        except (TypeError, ValueError, IndexError):
            return None

    kept = next((set(subset) for subset in _subsets_to_try(integers) if trace(subset) is not None), None)
    if kept is None:
        return set()
    for i in integers:
        if i in kept and trace(kept - {i}) is None:
            continue
        jaxpr = trace(kept | {i})
        if jaxpr is not None and _is_index_or_count(jaxpr, {jaxpr.invars[i]}):
            kept.add(i)
        else:
            kept.discard(i)
    return kept


def _subsets_to_try(integers: list[int]) -> Iterator[Collection[int]]:
    """Yield the sets of integers to keep whole: none, all, and then the others by their size, up to a limit."""
    others = (subset for size in range(1, len(integers)) for subset in itertools.combinations(integers, size))
    return itertools.islice(itertools.chain([(), integers], others), _MOST_TRIALS)


def _is_index_or_count(jaxpr: Jaxpr, followed: set[Var], *, is_loop_test: bool = False) -> bool:
    """Return whether a jaxpr uses the ``followed`` integers, or integers computed from them, to pick or to count.

    ``is_loop_test`` says whether the jaxpr decides on the end of a loop.
    """
    followed = set(followed)
    for equation in jaxpr.eqns:
        is_followed = [is_among(atom, followed) for atom in equation.invars]
        if not any(is_followed):
            continue
        if _picks_or_counts(equation, is_loop_test):
            return True
        followed.update(x for x in equation.outvars if jnp.issubdtype(getattr(x.aval, "dtype", bool), jnp.integer))
        for param, value in equation.params.items():
            for inner in map(without_constants, jaxprs_in({param: value})):
                entering = _followed_inputs(equation, param, inner, is_followed)
                if _is_index_or_count(inner, entering, is_loop_test=is_loop_test or param == "cond_jaxpr"):
                    return True
    return False


def _followed_inputs(equation: JaxprEqn, param: str, inner: Jaxpr, is_followed: list[bool]) -> set[Var]:
    """Return the inputs of the jaxpr in an equation's ``param`` that are given one of the followed operands."""
    if param == "cond_jaxpr":
        # The constants of the loop's step stand between those of its test and the carry.
        condition_end = equation.params["cond_nconsts"]
        step_end = condition_end + equation.params["body_nconsts"]
        is_followed = is_followed[:condition_end] + is_followed[step_end:]
    # An inner jaxpr takes the last operands of its equation.
    return {variable for variable, flag in zip(inner.invars[::-1], is_followed[::-1], strict=False) if flag}


def _picks_or_counts(equation: JaxprEqn, is_loop_test: bool) -> bool:
    """Return whether an operation on an integer shows it to be an index or a count."""
    name = equation.primitive.name
    if name in _ORDERINGS:
        sizes = {getattr(atom.aval, "size", 1) for atom in equation.invars}
        return is_loop_test or len(sizes) > 1
    return name in ("eq", "ne")
