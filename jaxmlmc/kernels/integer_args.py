"""Tells the integers in ``args`` that pick or count from those that only stand for real numbers, as a price of 100."""

import itertools
from collections.abc import Callable, Collection, Iterator, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jaxmlmc.common.types import PyTree

_ORDERINGS = ("lt", "le", "gt", "ge")
# Sets of integers that are tried before the model's own error is let through: all sets of up to six integers. Needed
# by test_an_index_stays_whole_beside_a_start_that_must_be_a_float.
_MOST_TRIALS = 64


def discrete(function: Callable[[list[PyTree]], PyTree], numbers: Sequence[PyTree]) -> set[int]:
    """Return the positions of the integers among ``numbers`` that ``function`` uses as an index or a count.

    Such an integer is one that the function cannot take as a float, or one that it tests for equality, compares with
    an array of integers or runs a loop up to.
    """
    whole = [i for i, x in enumerate(numbers) if jnp.issubdtype(x.dtype, jnp.integer)]

    def trace(kept: Collection[int]) -> Jaxpr | None:
        floats = jnp.result_type(float)
        types = [floats if i in whole and i not in kept else jnp.result_type(x) for i, x in enumerate(numbers)]
        operands = [jax.ShapeDtypeStruct(x.shape, kind) for x, kind in zip(numbers, types, strict=True)]
        try:
            return jax.make_jaxpr(lambda given: function(given))(operands).jaxpr
        except (TypeError, ValueError, IndexError):
            return None

    if not whole:
        return set()
    subsets = (each for size in range(1, len(whole)) for each in itertools.combinations(whole, size))
    trials = itertools.islice(itertools.chain([(), whole], subsets), _MOST_TRIALS)
    kept = next((set(each) for each in trials if trace(each) is not None), None)
    if kept is None:
        return set()
    for i in whole:
        if i in kept and trace(kept - {i}) is None:
            continue
        jaxpr = trace(kept | {i})
        is_counted = jaxpr is not None and any(_counts(*use) for use in _uses(jaxpr, {jaxpr.invars[i]}))
        kept = kept | {i} if is_counted else kept - {i}
    return kept


def _uses(jaxpr: Jaxpr, reached: set[Var], *, is_condition: bool = False) -> Iterator[tuple[JaxprEqn, bool]]:
    """Yield the operations on integers that are computed from ``reached``, and whether each decides on a loop's end."""

    def is_reached(atom: Var | Literal) -> bool:
        return not isinstance(atom, Literal) and atom in reached

    for equation in jaxpr.eqns:
        if not any(flags := list(map(is_reached, equation.invars))):
            continue
        yield equation, is_condition
        reached.update(x for x in equation.outvars if jnp.issubdtype(getattr(x.aval, "dtype", bool), jnp.integer))
        for name, inner in _bodies(equation):
            own = flags
            if name == "cond_jaxpr":  # the constants of the loop's body stand between its own and the carry
                constants = equation.params["cond_nconsts"]
                own = flags[:constants] + flags[constants + equation.params["body_nconsts"] :]
            entering = {x for x, flag in zip(inner.invars[::-1], own[::-1], strict=False) if flag}
            yield from _uses(inner, entering, is_condition=is_condition or name == "cond_jaxpr")


def _bodies(equation: JaxprEqn) -> Iterator[tuple[str, Jaxpr]]:
    for name, value in equation.params.items():
        for each in value if isinstance(value, tuple) else (value,):
            if isinstance(inner := getattr(each, "jaxpr", each), Jaxpr):
                yield name, inner


def _counts(equation: JaxprEqn, is_condition: bool) -> bool:
    """Return whether an operation on an integer shows it to be an index or a count."""
    name = equation.primitive.name
    if name in _ORDERINGS:
        return is_condition or len({getattr(x.aval, "size", 1) for x in equation.invars}) > 1
    return name in ("eq", "ne")
