"""Describes a model's laws and ``args`` in text that is the same in every process, so that a record can compare them.

These texts are part of the file format: a change to them makes old records refuse the models that wrote them.
"""

import dataclasses
import enum
import functools
import hashlib
import logging
import re
import types
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxmlmc.common.types import Args, Laws
from jaxmlmc.inputs import is_law
from jaxmlmc.inputs.scipy_laws import is_scipy

_LONGEST_TEXT = 200
"""The characters of a description that are kept for messages. A hash stands for the rest."""
_MOST_NUMBERS_SHOWN = 16
"""The size of the largest array that is written out. A larger one is described by a hash."""
_PROBABILITIES = (0.01, 0.5, 0.99)
"""Where a law of SciPy's is looked at. Its quantiles do not depend on how its parameters were spelt."""


def describe_laws(inputs: Laws) -> dict[str, str]:
    """Return a text for each law by its path, such as ``{"inputs['load']": "Normal(loc=0.0, scale=1.0, shape=())"}``.

    Parameters count in single precision, so that one which is computed may differ in its last bits between machines.
    That confuses no calls, since those are known by their exact inputs.
    """
    laws = jax.tree.leaves_with_path(inputs, is_leaf=is_law)
    return {f"inputs{jax.tree_util.keystr(path)}": _text(law, is_exact=False, seen={}) for path, law in laws}


def describe_args(args: Args) -> dict[str, str]:
    """Return a text for each leaf of ``args`` by its path. Numbers count exactly, and a function by its name."""
    leaves = jax.tree.leaves_with_path(args)
    return {f"args{jax.tree_util.keystr(path)}": _text(leaf, is_exact=True, seen={}) for path, leaf in leaves}


def first_difference(recorded: Mapping[str, str], present: Mapping[str, str]) -> str | None:
    """Return a clause that says where two descriptions first differ, or ``None`` if they agree."""
    for path in {**recorded, **present}:
        if recorded.get(path) != present.get(path):
            return f"{path} is {recorded.get(path, 'absent')} there, and {present.get(path, 'absent')} here"
    return None


def _text(value: Any, is_exact: bool, seen: dict[int, str]) -> str:
    """Return a description of any value. ``seen`` has those of the objects met so far, which may form a cycle."""
    inner = functools.partial(_text, is_exact=is_exact, seen=seen)
    if isinstance(value, types.ModuleType | logging.Logger):
        # Through their attributes these reach much of the process, which differs from one run to the next.
        return getattr(value, "__name__", "logger")
    if value is None or isinstance(value, str | bytes | int | enum.Enum):
        return _shortened(repr(value))
    if isinstance(value, Mapping):
        return "{" + ", ".join(sorted(f"{inner(key)}: {inner(item)}" for key, item in value.items())) + "}"
    if isinstance(value, set | frozenset):
        return "{" + ", ".join(sorted(map(inner, value))) + "}"
    if isinstance(value, list | tuple):
        return "(" + ", ".join(map(inner, value)) + ")"
    if isinstance(value, functools.partial):
        return f"partial{inner((value.func, value.args, value.keywords))}"
    if hasattr(value, "__qualname__"):
        return str(value.__qualname__)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return f"key({inner(jax.random.key_data(value))})"
    if isinstance(value, float | complex) or hasattr(value, "__array__"):
        array = np.asarray(value)
        return _numbers_text(array, is_exact) if array.dtype.kind in "biufc" else inner(array.tolist())
    if id(value) not in seen:
        seen[id(value)] = "..."
        seen[id(value)] = _shortened(_object_text(value, is_exact, inner))
    return seen[id(value)]


def _object_text(value: Any, is_exact: bool, inner: Callable[[Any], str]) -> str:
    """Return an object's class and attributes, each described by ``inner``, or its ``repr`` if it has none."""
    if is_scipy(value) and not is_exact:
        name, attributes = _scipy_attributes(value)
    else:
        name = type(value).__name__
        attributes = _attributes(value, is_exact)
    if not attributes and not is_law(value):
        return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
    return f"{name}({', '.join(f'{key}={inner(item)}' for key, item in sorted(attributes.items()))})"


def _attributes(value: Any, with_private: bool) -> dict[str, Any]:
    """Return the fields of a dataclass, or the attributes of any other object. A law's private ones are derived."""
    if dataclasses.is_dataclass(value):
        attributes = {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
    else:
        attributes = getattr(value, "__dict__", {})
    return {name: item for name, item in attributes.items() if with_private or not name.startswith("_")}


def _scipy_attributes(law: Any) -> tuple[str, dict[str, Any]]:
    """Return the name of a law of SciPy's, and numbers that tell it from others of that name."""
    if hasattr(law, "cov"):
        return "multivariate_normal", {"mean": law.mean, "cov": law.cov}
    quantile = law.ppf if hasattr(law, "ppf") else law.icdf
    name = getattr(getattr(law, "dist", None), "name", "scipy")
    return name, {"quantiles": np.array([quantile(probability) for probability in _PROBABILITIES])}


def _numbers_text(array: np.ndarray, is_exact: bool) -> str:
    """Return the numbers of a small array, or the shape and a hash of a large one. Their width does not count."""
    kind = array.dtype.kind
    if kind in "fc":
        wide, narrow = ("<f8", "<f4") if kind == "f" else ("<c16", "<c8")
        with np.errstate(over="ignore"):
            array = array.astype(wide if is_exact else narrow)
    elif kind == "i":
        array = array.astype("<i8")
    if array.size > _MOST_NUMBERS_SHOWN:
        return f"array(shape={array.shape}, hash={_hash(array.tobytes())})"
    return _nested_text(array)


def _nested_text(array: np.ndarray) -> str:
    if array.ndim:
        return "[" + ", ".join(map(_nested_text, array)) + "]"
    number = array.item()
    if array.dtype == np.float32:
        # The shortest digits that give this float32, so that a message shows 0.1 as 0.1.
        number = float(np.format_float_scientific(np.float32(number)))
    return repr(number)


def _shortened(text: str) -> str:
    if len(text) <= _LONGEST_TEXT:
        return text
    return f"{text[:_LONGEST_TEXT]}... (hash {_hash(text.encode(errors='backslashreplace'))})"


def _hash(data: bytes) -> str:
    return hashlib.blake2b(data, digest_size=8).hexdigest()
