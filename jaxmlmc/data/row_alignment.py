"""Pairs the rows of pandas tables by their indices.

The *default index* 0, 1, 2, ... is what pandas gives a table that has no labels. It is taken to give positions only.
pandas need not be installed, so its tables are recognised by their attributes.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeGuard

import numpy as np

from jaxmlmc.common.types import TableLike

if TYPE_CHECKING:
    import pandas as pd

HOW_TO_PAIR_BY_POSITION = "To pair them by position, use reset_index(drop=True) or to_numpy()"
"""The advice that ends every error about indices that cannot be matched."""


class PairedRows(NamedTuple):
    """Two tables whose rows of equal position belong to the same run, and what the user should know of the pairing."""

    x: TableLike
    y: TableLike
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


def pair_rows(x_name: str, x: TableLike, y: TableLike) -> PairedRows:
    """Return ``x`` and ``y`` on the rows that both have, in one order. Messages call ``x`` by ``x_name``.

    Rows are paired by label if both tables have labels, and otherwise by position.
    """
    x = align_columns(x_name, x)
    y = align_columns("y", y)
    x_index = index_of(x)
    y_index = index_of(y)
    if x_index is None or y_index is None or x_index.equals(y_index):
        return PairedRows(x, y)
    if not (_is_default_index(x_index) or _is_default_index(y_index)):
        return _pair_by_label(x_name, x, y, x_index, y_index)
    if not _have_same_labels(x_index, y_index):
        return PairedRows(x, y)
    warning = (
        f"{x_name} and y have the same index in different orders, but their rows are paired by position, since one "
        "of them is numbered 0, 1, 2. To pair them by index, use sort_index()"
    )
    return PairedRows(x, y, warnings=[warning])


def _pair_by_label(x_name: str, x: TableLike, y: TableLike, x_index: pd.Index, y_index: pd.Index) -> PairedRows:
    """Return the rows whose labels are in both indices, in the order of ``x``.

    Raise ``ValueError`` if an index repeats a label, or if no more than half of the shorter table has a match.
    """
    if not (x_index.is_unique and y_index.is_unique):
        raise ValueError(
            f"the indices of {x_name} and y differ and repeat a label, so no rows match. {HOW_TO_PAIR_BY_POSITION}"
        )
    position_in_y = y_index.get_indexer(x_index)  # It is -1 for a label that y lacks.
    x_rows = np.flatnonzero(position_in_y >= 0)
    y_rows = position_in_y[x_rows]
    shared = len(x_rows)
    lengths = f"{len(x_index)} and {len(y_index)}"
    if shared <= min(len(x_index), len(y_index)) / 2:
        raise ValueError(
            f"the indices of {x_name} and y differ: they share {shared} labels of {lengths}. {HOW_TO_PAIR_BY_POSITION}"
        )
    notes = []
    if not shared == len(x_index) == len(y_index):
        notes.append(f"used the {shared} rows that the indices of {x_name} and y share, of {lengths}")
    return PairedRows(_take_rows(x, x_rows), _take_rows(y, y_rows), notes)


def align_columns(name: str, table: TableLike) -> TableLike:
    """Return a dict of pandas series with all its columns in one order of rows, and any other table as it is.

    Raise ``ValueError``, which calls the table ``name``, if the indices of two columns cannot be matched.
    """
    if not isinstance(table, Mapping):
        return table
    series = {label: column for label, column in table.items() if _is_pandas(column)}
    if not series:
        return table
    leading_label, index = _common_index(series)
    aligned = dict(table)
    for label, column in series.items():
        if column.index.equals(index):
            continue
        if _have_same_labels(column.index, index):
            aligned[label] = column.reindex(index)
        elif _is_default_index(column.index) and len(column) == len(index):
            aligned[label] = column.set_axis(index)
        else:
            raise ValueError(
                f"columns {leading_label!r} and {label!r} of {name} have different indices; join them into one frame "
                f"and drop the rows that either lacks. {HOW_TO_PAIR_BY_POSITION}"
            )
    return aligned


def _common_index(series: Mapping[Hashable, pd.Series]) -> tuple[Hashable, pd.Index]:
    """Return the label of the column that the others must match, and the index that all are to get.

    That column is the first whose rows have labels, if any has. If those labels only reorder the default index of
    another column, all get the default index.
    """
    with_labels = [label for label, column in series.items() if not _is_default_index(column.index)]
    default_indices = [column.index for column in series.values() if _is_default_index(column.index)]
    leading_label = with_labels[0] if with_labels else next(iter(series))
    index = series[leading_label].index
    if default_indices and _have_same_labels(default_indices[0], index):
        index = default_indices[0]
    return leading_label, index


def index_of(table: TableLike) -> pd.Index | None:
    """Return the index of a series, a frame, or a dict of series that share one. Return ``None`` for other tables."""
    parts = table.values() if isinstance(table, Mapping) else [table]
    return next((part.index for part in parts if _is_pandas(part)), None)


def _is_pandas(table: object) -> TypeGuard[pd.Series | pd.DataFrame]:
    return hasattr(table, "iloc")


def _is_default_index(index: pd.Index) -> bool:
    """Return whether the index is 0, 1, 2 and so on."""
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _have_same_labels(first: pd.Index, second: pd.Index) -> bool:
    """Return whether both indices hold the same labels, once each and in any order."""
    return len(first) == len(second) and first.is_unique and second.is_unique and bool(first.isin(second).all())


def _take_rows(table: TableLike, rows: np.ndarray) -> TableLike:
    """Return the rows at the given positions. A dict stays a dict, and a pandas table keeps its labels."""
    if isinstance(table, Mapping):
        columns: Mapping = {label: _take_rows(column, rows) for label, column in table.items()}
        return columns
    if _is_pandas(table):
        return table.iloc[rows]
    return np.asarray(table)[rows]
