"""Turns tables as users hold them into checked float64 arrays, with one row per run.

A table that has not been checked yet can be any object, and is told apart by its attributes, so its type is ``Any``.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Shape, TableLike
from jaxmlmc.data import row_alignment

if TYPE_CHECKING:
    import pandas as pd

Labels: TypeAlias = tuple[Hashable, ...]
"""The labels of a table's columns, in order."""


@dataclasses.dataclass(frozen=True)
class Columns:
    """What one row of a table looks like.

    Attributes:
        name: What messages call the table.
        shape: The shape of a row before it is flattened.
        labels: The labels of the columns, if they have any.
    """

    name: str
    shape: Shape
    labels: Labels | None

    @property
    def size(self) -> int:
        """The number of columns."""
        return math.prod(self.shape)

    @property
    def layout(self) -> Layout:
        """The structure of a result: a number for one column, a dict for several with labels, else an array."""
        if self.size == 1:
            return Layout.real(jax.tree.structure(0), [()])
        if self.labels is None:
            return Layout.real(jax.tree.structure(0), [self.shape])
        structure = jax.tree.structure(dict.fromkeys(_sortable_keys(self.labels), 0))
        return Layout.real(structure, [()] * self.size)

    @property
    def layout_order(self) -> list[int]:
        """The positions of the columns, in the order of :attr:`layout`. JAX keeps a dict in the order of its keys."""
        if self.labels is None:
            return list(range(self.size))
        keys = _sortable_keys(self.labels)
        return sorted(range(self.size), key=lambda column: keys[column])

    def describe(self, column: int) -> str:
        """Return what a message calls the column at this position, such as ``column 'load'`` or ``column 2``."""
        label = int(column) if self.labels is None else self.labels[column]
        return f"column {label!r}"


def _sortable_keys(labels: Labels) -> list[int] | list[str]:
    """Return the labels as dict keys that JAX can sort: as they are if all are integers, and otherwise as strings."""
    integers = [label for label in labels if type(label) is int]
    return integers if len(integers) == len(labels) else [str(label) for label in labels]


class Table(NamedTuple):
    """A checked table: finite ``values`` of shape ``(rows, columns)``, and what its columns are."""

    values: np.ndarray
    columns: Columns


class _CellNames(NamedTuple):
    """What messages call the cells of a table, or of a piece of one that begins at ``first_row``."""

    columns: Columns
    row_index: pd.Index | None
    first_row: int

    def describe(self, row: int, column: int) -> str:
        """Return the name of a cell. It has the row's label if there is an index, and otherwise its position."""
        row_label = int(self.first_row + row)
        if self.row_index is not None:
            row_label = self.row_index[row : row + 1].tolist()[0]
        if self.columns.size == 1 and self.columns.labels is None:
            return f"row {row_label!r} of {self.columns.name}"
        return f"row {row_label!r}, {self.columns.describe(column)} of {self.columns.name}"


def read(name: str, data: TableLike, like: Columns | None = None, first_row: int = 0) -> Table:
    """Return ``data`` as a table of finite floats, or raise an error that names what is wrong with it.

    Args:
        name: What messages call the table.
        data: An array, a list of rows, a dict of columns, or a pandas series or frame.
        like: Columns that the table must have. If both have labels, it gets their order.
        first_row: The number that messages give the first row, if ``data`` is a piece of a longer table.
    """
    data = row_alignment.align_columns(name, data)
    row_index = row_alignment.index_of(data)
    labels = column_labels(data)
    if labels is not None and like is not None:
        data, labels = _match_columns(name, data, labels, like)

    array = _as_array(name, data)
    if array.ndim == 0:
        raise TypeError(f"{name} must be a table or an array with one row per run, got {data!r}")
    columns = Columns(name, array.shape[1:], labels)
    if like is not None and columns.size != like.size:
        raise ValueError(f"{name} has {columns.size} columns (shape {array.shape}), but {like.name} has {like.size}")
    if columns.size == 0:
        raise ValueError(f"{name} has no columns")

    cells = array.reshape(len(array), columns.size)
    return Table(_as_finite_floats(cells, _CellNames(columns, row_index, first_row)), columns)


def require_same_rows(first: Table, second: Table, min_rows: int) -> None:
    """Raise ``ValueError`` unless both tables have the same number of rows, and at least ``min_rows``."""
    rows = len(first.values)
    if rows != len(second.values):
        raise ValueError(
            f"{first.columns.name} has {rows} rows but {second.columns.name} has {len(second.values)}; "
            "each needs one row per run"
        )
    if rows < min_rows:
        raise ValueError(f"{first.columns.name} and {second.columns.name} need at least {min_rows} rows, got {rows}")


def is_boolean(y: TableLike) -> bool:
    """Return whether every cell of the table of outputs is ``True`` or ``False``."""
    array = _as_array("y", y)
    if array.dtype == object:
        return all(isinstance(cell, bool | np.bool_) for cell in array.flat)
    return array.dtype == bool


def column_labels(data: object) -> Labels | None:
    """Return the keys of a dict, the columns of a frame or the fields of a structured array, and otherwise ``None``."""
    if isinstance(data, Mapping):
        return tuple(data)
    if hasattr(data, "columns"):
        return tuple(data.columns)
    dtype = getattr(data, "dtype", None)
    return getattr(dtype, "names", None)


def _match_columns(name: str, data: Any, labels: Labels, like: Columns) -> tuple[TableLike, Labels]:
    """Return the table with the columns of ``like`` in their order, and its new labels.

    ``labels`` are its present ones. A table whose columns are to be matched by position is returned as it is. Raise
    ``ValueError``, which calls the table ``name``, if a column that is to be matched by name is missing or repeated.
    """
    if like.labels is None or like.labels == labels:
        return data, labels
    if len(set(labels)) < len(labels):
        repeated = next(label for label in labels if labels.count(label) > 1)
        raise ValueError(f"{name} has two columns called {repeated!r}, so they cannot be matched by name")
    if not _are_matched_by_name(labels, like.labels):
        return data, labels
    missing = [label for label in like.labels if label not in labels]
    if missing:
        raise ValueError(f"{name} lacks {len(missing)} of the columns of {like.name}, such as {missing[0]!r}")
    if isinstance(data, Mapping):
        return {label: data[label] for label in like.labels}, like.labels
    return data[list(like.labels)], like.labels


def _are_matched_by_name(labels: Labels, wanted: Labels) -> bool:
    """Return whether columns with these ``labels`` are matched with the ``wanted`` ones by name, and not by position.

    One column needs no matching. The labels 0, 1, 2 and so on are no names, unless all the wanted labels are there.
    """
    if len(labels) == len(wanted) == 1:
        return False
    if any(each == tuple(range(len(each))) for each in (labels, wanted)):
        return set(wanted) <= set(labels)
    return True


def _as_array(name: str, data: Any) -> np.ndarray:
    """Return ``data`` as an array with the rows along its first axis. Its cells need not be numbers."""
    if isinstance(data, jax.core.Tracer):
        raise TypeError(f"{name} is traced: the estimators that work from data cannot run under jit, vmap or grad")
    if isinstance(data, jax.Array) and jax.dtypes.issubdtype(data.dtype, jax.dtypes.prng_key):
        raise TypeError(f"{name} is a JAX key; the key comes after the data")
    labels = column_labels(data)
    if labels is not None and not hasattr(data, "columns"):
        return _stack_columns(name, data, labels)
    return _stack_rows(name, data)


def _stack_columns(name: str, data: Any, labels: Labels) -> np.ndarray:
    """Return a dict of columns, or a structured array, as an array ``(rows, columns)``."""
    columns = [_as_array(name, data[label]) for label in labels]
    for label, column in zip(labels, columns, strict=True):
        if column.ndim != 1 or column.shape != columns[0].shape:
            raise ValueError(f"column {label!r} of {name} must have one number per run, got shape {column.shape}")
    is_real = all(column.dtype.kind in "biuf" for column in columns)
    return np.array(columns, None if is_real else object).T


def _stack_rows(name: str, data: Any) -> np.ndarray:
    """Return an array, a frame or a list of rows as an array, with NaN in the cells that are masked.

    Raise ``ValueError``, which calls the table ``name``, if its rows differ in shape.
    """
    if np.ma.is_masked(data):
        return data.astype(float).filled(np.nan)
    try:
        array = np.asarray(data)
    except ValueError:
        first_shape = np.shape(data[0])
        row = next((i for i, item in enumerate(data) if np.shape(item) != first_shape), 0)
        raise ValueError(f"row {row} of {name} has shape {np.shape(data[row])}, row 0 {first_shape}") from None
    if array.dtype.kind in "US":
        # One string makes NumPy turn every cell into a string. As objects, the cell at fault can be told from the rest.
        return np.asarray(data, object)
    return array


def _as_finite_floats(cells: np.ndarray, names: _CellNames) -> np.ndarray:
    """Return ``cells``, of shape ``(rows, columns)``, in float64. Raise an error unless all are real and finite."""
    is_numeric = cells.dtype.kind != "O" and (cells.dtype == bool or jax.dtypes.issubdtype(cells.dtype, np.number))
    numbers = cells if is_numeric else _with_nan_for_missing(cells, names)
    if numbers.dtype.kind in "cm":
        raise TypeError(
            f"{names.columns.name} must hold real numbers, got {numbers.dtype}; use two columns for a complex one"
        )
    values = numbers.astype(float, copy=False)
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        shown = "missing" if _is_missing(cells[row, column]) else values[row, column]
        raise ValueError(f"{names.describe(row, column)} is {shown}; drop or mend that row")
    return values


def _with_nan_for_missing(cells: np.ndarray, names: _CellNames) -> np.ndarray:
    """Return a copy with NaN in the missing cells. Raise ``TypeError`` at any other cell that is no real number."""
    cells = cells.copy()
    for (row, column), cell in np.ndenumerate(cells):
        if _is_missing(cell):
            cells[row, column] = np.nan
        elif isinstance(cell, str | bytes | np.datetime64) or not hasattr(cell, "__float__"):
            raise TypeError(
                f"{names.describe(row, column)} is {cell!r}, not a real number; "
                "encode that column as numbers, or leave it out"
            )
    return cells


def _is_missing(cell: object) -> bool:
    """Return whether the cell is ``None`` or ``pandas.NA``."""
    return cell is None or type(cell).__name__ == "NAType"
