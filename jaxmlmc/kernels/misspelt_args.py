"""Finds a misspelt key in the command's ``--args``, by noting which keys a model asks for."""

import difflib
from collections.abc import Hashable, Iterable, Iterator

import jax
import jax.numpy as jnp

from jaxmlmc.common.types import Args, PyTree
from jaxmlmc.inputs import draw
from jaxmlmc.kernels.black_box_calls import Simulator
from jaxmlmc.kernels.kernel_log import log
from jaxmlmc.model import Model, inputs_at

_LEAST_SIMILARITY = 0.75
"""An unread key is taken for a misspelling of one that was asked for if ``difflib`` finds them this similar."""


class _WatchedDict(dict[Hashable, PyTree]):
    """A dict that notes the keys which are ``asked`` for, and those that it ``missed`` where they had to be there."""

    def __init__(self, given: dict[Hashable, PyTree]) -> None:
        super().__init__({name: _watched(value) for name, value in given.items()})
        self.asked: set[Hashable] = set()
        self.missed: list[Hashable] = []

    def __getitem__(self, name: Hashable) -> PyTree:
        if name not in self:  # This test also notes that the key was asked for.
            self.missed.append(name)
        return super().__getitem__(name)

    def __contains__(self, name: object) -> bool:
        self.asked.add(name)
        return super().__contains__(name)

    def get(self, name: Hashable, default: PyTree = None) -> PyTree:
        self.asked.add(name)
        return super().get(name, default)


def _flatten(watched: _WatchedDict) -> tuple[list[PyTree], tuple[Hashable, ...]]:
    return list(watched.values()), tuple(watched)


def _unflatten(names: tuple[Hashable, ...], values: Iterable[PyTree]) -> PyTree:
    return dict(zip(names, values, strict=True))


# Inside a jit of the model's own it becomes a plain dict, and is no longer watched.
jax.tree_util.register_pytree_node(_WatchedDict, _flatten, _unflatten)


def require_spelling(model: Model, args: Args) -> None:
    """Raise if the model needs a key that ``args`` lacks, or takes a default beside an unread key of a similar name.

    A black box is not called for this. Its own error names the key.
    """
    function = model.fn or model.coupled
    if not isinstance(args, dict) or function is None or isinstance(function, Simulator):
        return
    watched = _WatchedDict(args)

    def call_coarsest_level() -> PyTree:
        key = jax.random.key(0, impl="threefry2x32")
        x = key if model.inputs is None else draw(inputs_at(model, model.min_level), key)
        return function(x, model.min_level, watched)

    try:
        jax.eval_shape(call_coarsest_level)
    except (KeyError, AttributeError) as error:
        # The model may have read a copy of the dict.
        absent = _absent_name(error)
        if absent not in args and difflib.get_close_matches(absent, args):
            watched.missed.append(absent)
    except Exception:
        # The user's model may raise anything. The run that follows calls it again, and reports that fault itself.
        log.debug("the spelling of --args was not checked, since tracing the model raised", exc_info=True)
        return
    for each in _watched_dicts(watched):
        _require_no_misspelt_key(each)


def _absent_name(error: KeyError | AttributeError) -> str:
    """Return the key or the attribute that was not found."""
    if isinstance(error, KeyError):
        return str(error.args[0]) if error.args else ""
    return str(error.name)


def _require_no_misspelt_key(watched: _WatchedDict) -> None:
    """Raise if a key had to be in this dict and was not, or if an absent one is spelt like one that nothing read."""
    given = list(watched)
    unread = [str(name) for name in given if name not in watched.asked]
    absent = sorted(map(str, watched.asked - set(given)))
    for name in [*watched.missed, *absent]:
        similar = difflib.get_close_matches(str(name), unread, 1, cutoff=_LEAST_SIMILARITY)
        if similar or name in watched.missed:
            hint = f"; is {similar[0]!r} meant for it?" if similar else ""
            raise ValueError(f"the model reads {name!r}, but --args has only the keys {given}{hint}")


def _watched(value: PyTree) -> PyTree:
    """Return a JSON value with all its dicts watched, and with its floats as JAX arrays."""
    if isinstance(value, dict):
        return _WatchedDict(value)
    if isinstance(value, list):
        return list(map(_watched, value))
    return jnp.asarray(float(value)) if isinstance(value, float) else value


def _watched_dicts(value: PyTree) -> Iterator[_WatchedDict]:
    """Yield the watched dicts in a value, outer ones first."""
    if isinstance(value, _WatchedDict):
        yield value
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        for each in value:
            yield from _watched_dicts(each)
