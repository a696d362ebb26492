"""Notices when something that a function reads has changed since it was compiled.

``jit`` keeps serving the old value of a global or a closure variable. In a notebook that is a wrong answer with a
tight error bar, so compiled kernels are kept only while a snapshot of those values stays the same.
"""

import functools
import types
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_DEPTH, _BREADTH = 12, 256
_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic)

Path = tuple[Any, ...]


class Snapshot:
    """The numbers, arrays and objects that can be reached from ``root`` through the user's own code."""

    def __init__(self, root: Any) -> None:
        self.traced = False
        self._marks: dict[Path, Any] = {}
        self._seen: dict[int, Any] = {}  # also keeps the objects alive, so that their ids stay theirs
        self._visit(root, ())

    def changes(self, other: "Snapshot", ignoring: frozenset[Path] = frozenset()) -> frozenset[Path]:
        """Where two snapshots differ, apart from at or below the paths in ``ignoring``."""
        paths = (p for p in self._marks.keys() | other._marks.keys() if self._marks.get(p) != other._marks.get(p))
        return frozenset(p for p in paths if not any(p[:n] in ignoring for n in range(len(p) + 1)))

    def _visit(self, value: Any, path: Path) -> None:
        if isinstance(value, _PLAIN):
            self._marks[path] = repr(value)
            return
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self._marks[path] = (value.shape, value.dtype, zlib.crc32(value.tobytes()))
            return
        self.traced |= isinstance(value, jax.core.Tracer)
        self._marks[path] = (type(value), len(value)) if isinstance(value, tuple | list | dict) else id(value)
        if id(value) not in self._seen and len(path) < _DEPTH:
            self._seen[id(value)] = value
            for _, (name, part) in zip(range(_BREADTH), _parts(value), strict=False):
                self._visit(part, (*path, name))
        self._seen.setdefault(id(value), value)


def identity(function: Any) -> tuple[int, int]:
    """Like ``id``, but also the same for a bound method, which is a new object at each access."""
    return id(getattr(function, "__func__", function)), id(getattr(function, "__self__", None))


def _parts(value: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(value, tuple | list):
        yield from enumerate(value)
    elif isinstance(value, dict):
        yield from list(value.items())
    elif isinstance(value, functools.partial):
        yield from {"func": value.func, "args": value.args, "keywords": value.keywords}.items()
    elif isinstance(value, types.MethodType):
        yield from {"func": value.__func__, "self": value.__self__}.items()
    elif isinstance(value, types.FunctionType):
        yield from _read_by(value)
    elif not isinstance(value, jax.Array | type | types.ModuleType) and not _is_library(type(value).__module__):
        yield from list(getattr(value, "__dict__", {}).items())
        if callable(value):
            yield "()", type(value).__call__


def _read_by(function: types.FunctionType) -> Iterator[tuple[Any, Any]]:
    yield "defaults", (function.__defaults__, function.__kwdefaults__)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    scope = function.__globals__
    if _is_library(scope.get("__name__", "")) or scope.get("__name__", "").startswith("jaxmlmc"):
        return
    names = sorted(_names(function.__code__))
    for name in (name for name in names if name in scope):
        yield name, scope[name]
        if isinstance(scope[name], type | types.ModuleType):  # settings kept as `config.sigma`
            members = vars(scope[name])
            yield (name,), {n: members[n] for n in names if isinstance(members.get(n), (int, float, np.ndarray))}


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*inner)


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in {
        "jax",
        "jaxlib",
        "numpy",
        "scipy",
        "builtins",
        "concurrent",
        "threading",
        "logging",
    }
