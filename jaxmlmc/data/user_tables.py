"""Tables as users hold them, turned into checked float64 arrays with one row per run."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import TableLike
from jaxmlmc.data import row_alignment

_CHUNK_ENTRIES, _CHUNK_ROWS, _FIRST_ROWS = 2**20, 2**14, 256  # a few megabytes; and the fewest rows worth a call


@dataclasses.dataclass(frozen=True)
class Columns:
    """What one row of the table called ``name`` looks like: its shape, and the labels of its columns if it has any."""

    name: str
    shape: tuple[int, ...]
    labels: tuple[Any, ...] | None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def layout(self) -> Layout:
        """One column is a number; several with labels are a dict, whose entries JAX keeps in sorted order."""
        if self.labels is None or self.size == 1:
            return Layout.real(jax.tree.structure(0), [() if self.size == 1 else self.shape])
        return Layout.real(jax.tree.structure(dict.fromkeys(self._keys, 0)), [()] * self.size)

    @property
    def order(self) -> list[int]:
        """The columns, in the order of :attr:`layout`."""
        return sorted(range(self.size), key=None if self.labels is None else self._keys.__getitem__)

    @property
    def _keys(self) -> list[Any]:
        assert self.labels is not None
        return [label if all(type(each) is int for each in self.labels) else str(label) for label in self.labels]

    def label(self, column: int) -> str:
        return f"column {int(column) if self.labels is None else self.labels[column]!r}"


def read(name: str, data: TableLike, like: Columns | None = None, first_row: int = 0) -> tuple[np.ndarray, Columns]:
    """``data`` as an array ``(rows, columns)``. With ``like``, it must have those columns, and gets their order."""
    data = row_alignment.with_one_index(name, data)
    labels, cell = _labels(data), functools.partial(_cell, row_alignment.index_of(data), first_row)
    if labels is not None and len(set(labels)) < len(labels):
        if like is not None and like.labels not in (None, labels):
            twice = next(label for label in labels if labels.count(label) > 1)
            raise ValueError(f"{name} has two columns called {twice!r}, so they cannot be matched by name")
    elif labels is not None and like is not None and like.labels not in (None, labels) and _by_name(labels, like):
        assert like.labels is not None
        if missing := [label for label in like.labels if label not in labels]:
            raise ValueError(f"{name} lacks {len(missing)} of the columns of {like.name}, such as {missing[0]!r}")
        labels = like.labels
        data = {label: data[label] for label in labels} if isinstance(data, Mapping) else data[list(labels)]
    array = _array(name, data)
    if array.ndim == 0:
        raise TypeError(f"{name} must be a table or an array with one row per run, got {data!r}")
    columns = Columns(name, array.shape[1:], labels)
    if like is not None and columns.size != like.size:
        raise ValueError(f"{name} has {columns.size} columns (shape {array.shape}), but {like.name} has {like.size}")
    if columns.size == 0:
        raise ValueError(f"{name} has no columns")
    values = _numbers(array.reshape(len(array), columns.size), columns, cell)
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        what = "missing" if _is_missing(array.reshape(values.shape)[row, column]) else values[row, column]
        raise ValueError(f"{cell(columns, row, column)} is {what}; drop or mend that row")
    return values, columns


def chunks(name: str, data: TableLike, like: Columns) -> Iterator[np.ndarray]:
    """A table, or an iterable of tables, in pieces that fit in memory. It is read once, from start to end."""
    most = min(max(_CHUNK_ENTRIES // like.size, _FIRST_ROWS), _CHUNK_ROWS)
    rows = 0
    waiting: list[np.ndarray] = []
    held = 0
    for table in _tables(data, like):
        for piece in _pieces(table, most):
            values = read(name, piece, like, rows)[0]
            waiting.append(values)
            rows, held = rows + len(values), held + len(values)
            if held >= _FIRST_ROWS:
                yield values if len(waiting) == 1 else np.concatenate(waiting)
                waiting, held = [], 0
    if rows < 2:
        hint = "; an iterator can be read only once" if isinstance(data, Iterator) else ""
        raise ValueError(f"{name} needs at least 2 rows, and should have far more than {like.name}; got {rows}{hint}")
    if held:
        yield np.concatenate(waiting)


def require_same_rows(first: tuple[str, np.ndarray], second: tuple[str, np.ndarray], least: int) -> None:
    """Check that two tables, each with its name, have one row for each of at least so many runs."""
    (a, values_a), (b, values_b) = first, second
    if len(values_a) != len(values_b):
        raise ValueError(f"{a} has {len(values_a)} rows but {b} has {len(values_b)}; each needs one row per run")
    if len(values_a) < least:
        raise ValueError(f"{a} and {b} need at least {least} rows, got {len(values_a)}")


def is_boolean(data: TableLike) -> bool:
    array = _array("y", data)
    return array.dtype == bool or (array.dtype == object and all(isinstance(x, bool | np.bool_) for x in array.flat))


def _labels(data: TableLike) -> tuple[Any, ...] | None:
    if isinstance(data, Mapping):
        return tuple(data)
    if hasattr(data, "columns"):
        return tuple(data.columns)
    return getattr(getattr(data, "dtype", None), "names", None)


def _by_name(labels: tuple[Any, ...], like: Columns) -> bool:
    """One column needs no matching, and the labels 0, 1, 2 and so on are no names."""
    assert like.labels is not None
    numbered = [each == tuple(range(len(each))) for each in (labels, like.labels)]
    return not (len(labels) == like.size == 1 or (any(numbered) and not set(like.labels) <= set(labels)))


def _array(name: str, data: TableLike) -> np.ndarray:
    if isinstance(data, jax.core.Tracer):
        raise TypeError(f"{name} is traced: the estimators that work from data cannot run under jit, vmap or grad")
    if isinstance(data, jax.Array) and jax.dtypes.issubdtype(data.dtype, jax.dtypes.prng_key):
        raise TypeError(f"{name} is a JAX key; the key comes after the data")
    if (labels := _labels(data)) is not None and not hasattr(data, "columns"):
        parts = [_array(name, data[label]) for label in labels]
        for label, part in zip(labels, parts, strict=True):
            if part.ndim != 1 or part.shape != parts[0].shape:
                raise ValueError(f"column {label!r} of {name} must have one number per run, got shape {part.shape}")
        return np.array(parts, object if any(part.dtype.kind not in "biuf" for part in parts) else None).T
    if np.ma.is_masked(data):
        return data.astype(float).filled(np.nan)
    try:
        array = np.asarray(data)
    except ValueError:
        row = next((i for i, item in enumerate(data) if np.shape(item) != np.shape(data[0])), 0)
        raise ValueError(f"row {row} of {name} has shape {np.shape(data[row])}, row 0 {np.shape(data[0])}") from None
    return np.asarray(data, object) if array.dtype.kind in "US" else array


def _numbers(array: np.ndarray, columns: Columns, cell: Callable[[Columns, int, int], str]) -> np.ndarray:
    if array.dtype.kind == "O" or not (array.dtype == bool or jax.dtypes.issubdtype(array.dtype, np.number)):
        array = array.copy()
        for (row, column), item in np.ndenumerate(array):
            if _is_missing(item):
                array[row, column] = np.nan
            elif isinstance(item, str | bytes | np.datetime64) or not hasattr(item, "__float__"):
                raise TypeError(
                    f"{cell(columns, row, column)} is {item!r}, not a real number; "
                    "encode that column as numbers, or leave it out"
                )
    if array.dtype.kind in "cm":
        raise TypeError(f"{columns.name} must hold real numbers, got {array.dtype}; use two columns for a complex one")
    return array.astype(float, copy=False)


def _is_missing(item: object) -> bool:
    return item is None or type(item).__name__ == "NAType"


def _cell(index: row_alignment.Index, first_row: int, columns: Columns, row: int, column: int) -> str:
    """Name a cell for a message: by its row's label if there is an ``index``, and otherwise by its position."""
    named = columns.size > 1 or columns.labels is not None
    label = int(first_row + row) if index is None else index[row : row + 1].tolist()[0]
    return f"row {label!r}{f', {columns.label(column)}' if named else ''} of {columns.name}"


def _tables(data: TableLike, like: Columns) -> Iterator[TableLike]:
    is_rows = isinstance(data, list | tuple) and data and _is_row(data[0], like)
    if is_rows or hasattr(data, "shape") or isinstance(data, Mapping | str) or not isinstance(data, Iterable):
        yield data
    else:
        yield from ([item] if _is_row(item, like) else item for item in data)


def _is_row(item: Any, like: Columns) -> bool:
    if _labels(item) is not None:
        return False
    shape = np.shape(item)
    return math.prod(shape) == 1 and len(shape) < 2 if like.size == 1 else len(shape) <= len(like.shape)


def _pieces(table: Any, most: int) -> Iterator[TableLike]:
    if isinstance(table, list | tuple) or len(getattr(table, "shape", ())) > 0:
        rows = getattr(table, "iloc", table)
        yield from (rows[start : start + most] for start in range(0, len(table), most))
    else:
        yield table
