"""Pytrees: whether they are traced, and as JSON, once for people and programs and once without loss for saved files."""

import collections
import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from jaxmlmc.common.types import PyTree


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def fields_of(instance: Any) -> dict[str, PyTree]:
    """Of a dataclass, without the copies that ``dataclasses.asdict`` makes."""
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


def plain(tree: PyTree) -> PyTree:
    """Plain JSON types. A complex number becomes ``{"real": ..., "imag": ...}``."""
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
    return {str(name): plain(item) for name, item in _members(tree).items()}


def encode(tree: PyTree, arrays: list[np.ndarray]) -> PyTree:
    """JSON that :func:`decode` turns back into ``tree``. Arrays are appended to ``arrays``."""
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
    return {"dict": [[encode(name, arrays), encode(item, arrays)] for name, item in _members(tree).items()]}


def decode(node: PyTree, arrays: list[np.ndarray]) -> PyTree:
    """Containers of the user's own classes come back as dicts, since a file runs no code."""
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]][()]
    if "dict" in node:
        return {decode(name, arrays): decode(item, arrays) for name, item in node["dict"]}
    items = [decode(item, arrays) for item in node["list" if "list" in node else "tuple"]]
    if "fields" in node:
        return _named(node["name"], tuple(node["fields"]))(*items)
    return items if "list" in node else tuple(items)


@functools.lru_cache(maxsize=256)
def _named(name: str, fields: tuple[str, ...]) -> PyTree:
    return collections.namedtuple(name, fields, rename=True)


def _members(node: PyTree) -> dict[Any, Any]:
    if isinstance(node, dict):
        return node
    if hasattr(node, "_asdict"):
        return node._asdict()
    children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    if children and children[0][0]:
        return {jax.tree_util.keystr(path, simple=True): child for path, child in children}
    if dataclasses.is_dataclass(node):
        return fields_of(node)
    raise TypeError(f"{type(node).__name__} cannot be written as JSON")
