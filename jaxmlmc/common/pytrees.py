"""Functions of pytrees, chiefly two ways to write one as JSON.

:func:`plain` is for people and other programs. :func:`encode` and :func:`decode` lose nothing, and are for saved files.
"""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmlmc.common.types import PyTree


def is_traced(tree: PyTree) -> bool:
    """Return whether any leaf is a tracer of a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def fields_of(instance: Any) -> dict[str, PyTree]:
    """Return the fields of a dataclass by name, without the copies that ``dataclasses.asdict`` makes."""
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


def plain(tree: PyTree) -> PyTree:
    """Return ``tree`` in plain JSON types.

    NaN and infinity become ``None``, and a complex number becomes ``{"real": ..., "imag": ...}``.
    """
    if tree is None or isinstance(tree, str | bool | int):
        return tree
    if isinstance(tree, float):
        return float(tree) if math.isfinite(tree) else None
    if isinstance(tree, complex):
        return {"real": plain(tree.real), "imag": plain(tree.imag)}
    if isinstance(tree, np.ndarray | np.generic | jax.Array):
        return plain(np.asarray(tree).tolist())
    if isinstance(tree, list | tuple) and not hasattr(tree, "_fields"):
        return [plain(item) for item in tree]
    return {str(name): plain(item) for name, item in _children(tree).items()}


def encode(tree: PyTree, arrays: list[np.ndarray]) -> PyTree:
    """Return JSON that :func:`decode` turns back into ``tree``.

    Arrays and floating-point numbers are appended to ``arrays``, and the JSON holds their positions in that list.
    """
    if isinstance(tree, np.ndarray | np.generic | jax.Array | float | complex):
        arrays.append(np.asarray(tree))
        return {"array": len(arrays) - 1}
    if tree is None or isinstance(tree, str | bool | int):
        return tree
    if isinstance(tree, list | tuple):
        items = [encode(item, arrays) for item in tree]
        if hasattr(tree, "_fields"):
            return {"tuple": items, "name": type(tree).__name__, "fields": list(tree._fields)}
        return {"list" if isinstance(tree, list) else "tuple": items}
    return {"dict": [[encode(name, arrays), encode(item, arrays)] for name, item in _children(tree).items()]}


def decode(node: PyTree, arrays: list[np.ndarray]) -> PyTree:
    """Return the pytree for which :func:`encode` gave ``node`` and ``arrays``.

    Containers of the user's own classes come back as dicts, since a file runs no code.
    """
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]][()]
    if "dict" in node:
        return {decode(name, arrays): decode(item, arrays) for name, item in node["dict"]}
    if "list" in node:
        return [decode(item, arrays) for item in node["list"]]
    items = [decode(item, arrays) for item in node["tuple"]]
    if "fields" in node:
        return _named_tuple_class(node["name"], tuple(node["fields"]))(*items)
    return tuple(items)


@functools.lru_cache(maxsize=256)
def _named_tuple_class(name: str, fields: tuple[str, ...]) -> Callable[..., tuple[PyTree, ...]]:
    """Return a class of named tuples. It is cached, so that pytrees with equal names have equal structures."""
    return collections.namedtuple(name, fields, rename=True)


def _children(node: PyTree) -> dict[Any, PyTree]:
    """Return the children, by name, of a dict, a named tuple, a class that is registered with JAX, or a dataclass."""
    if isinstance(node, dict):
        return node
    if hasattr(node, "_asdict"):
        return node._asdict()
    children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    # A class that JAX does not know is its own only leaf, and has an empty path.
    if any(path for path, _ in children):
        return {jax.tree_util.keystr(path, simple=True): child for path, child in children}
    if dataclasses.is_dataclass(node):
        return fields_of(node)
    raise TypeError(f"{type(node).__name__} cannot be written as JSON")
