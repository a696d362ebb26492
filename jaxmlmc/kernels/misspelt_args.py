"""Finds a misspelt key in the command's ``--args``, by noting which keys a model asks for."""

import difflib
from collections.abc import Hashable, Iterator

import jax
import jax.numpy as jnp

from jaxmlmc.common.types import Args, PyTree
from jaxmlmc.inputs import draw
from jaxmlmc.kernels.black_box_calls import Simulator
from jaxmlmc.model import Model, inputs_at


class _Watched(dict):
    """A dict that notes the keys which are asked for, and those of them that had to be there."""

    def __init__(self, given: dict) -> None:
        super().__init__({name: _watched(value) for name, value in given.items()})
        self.asked, self.missed = set[Hashable](), list[Hashable]()

    def __getitem__(self, name: Hashable) -> PyTree:
        if name not in self:
            self.missed.append(name)
        return super().__getitem__(name)

    def __contains__(self, name: object) -> bool:
        self.asked.add(name)
        return super().__contains__(name)

    def get(self, name: Hashable, default: PyTree = None) -> PyTree:
        self.asked.add(name)
        return super().get(name, default)


def _flatten(watched: _Watched) -> tuple[list[PyTree], tuple[Hashable, ...]]:
    return list(watched.values()), tuple(watched)


def _unflatten(names: tuple[Hashable, ...], values: list[PyTree]) -> PyTree:
    return dict(zip(names, values, strict=True))


# Inside a jit of the model's own it becomes a plain dict, and is no longer watched.
jax.tree_util.register_pytree_node(_Watched, _flatten, _unflatten)


def require_spelling(model: Model, args: Args) -> None:
    """Raise if the model needs a key that ``args`` lacks, or takes a default beside an unread key of a similar name.

    A black box is not called for this. Its own error names the key.
    """
    function = model.fn or model.coupled
    if not isinstance(args, dict) or function is None or isinstance(function, Simulator):
        return
    watched = _Watched(args)

    def call(key: jax.Array) -> PyTree:
        x = key if model.inputs is None else draw(inputs_at(model, model.min_level), key)
        return function(x, model.min_level, watched)

    try:
        jax.eval_shape(lambda: call(jax.random.key(0, impl="threefry2x32")))
    except (KeyError, AttributeError) as error:
        # The model may have read a copy of the dict.
        absent = str(next(iter(error.args), "") if isinstance(error, KeyError) else error.name)
        if absent not in args and difflib.get_close_matches(absent, args):
            watched.missed.append(absent)
    except Exception:  # the run itself reports any other fault
        return
    for each in _dicts(watched):
        given, unread = list(each), [name for name in each if name not in each.asked]
        for name in [*each.missed, *sorted(map(str, each.asked - set(given)))]:
            similar = difflib.get_close_matches(str(name), unread, 1, cutoff=0.75)
            if similar or name in each.missed:
                hint = f"; is {similar[0]!r} meant for it?" if similar else ""
                raise ValueError(f"the model reads {name!r}, but --args has only the keys {given}{hint}")


def _watched(value: PyTree) -> PyTree:
    if isinstance(value, dict):
        return _Watched(value)
    if isinstance(value, list):
        return list(map(_watched, value))
    return jnp.asarray(float(value)) if isinstance(value, float) else value


def _dicts(value: PyTree) -> Iterator[_Watched]:
    if isinstance(value, _Watched):
        yield value
    for each in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from _dicts(each)
