"""Pairs the rows of pandas tables by their indices. A fresh index 0, 1, 2 only gives positions."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from jaxmlmc.common.types import TableLike

Index: TypeAlias = Any
"""Of a pandas series or frame. pandas need not be installed."""
_BY_POSITION = "To pair them by position, use reset_index(drop=True) or to_numpy()"


def index_of(table: TableLike) -> Index:
    """Return the index of a series, a frame, or a dict of series that share one; otherwise ``None``."""
    parts = table.values() if isinstance(table, Mapping) else [table]
    return next((part.index for part in parts if hasattr(part, "iloc")), None)


def with_one_index(name: str, table: TableLike) -> TableLike:
    """Return a dict of series with its columns in one order of rows, and any other table as it is."""
    if not isinstance(table, Mapping):
        return table
    series = {label: column for label, column in table.items() if hasattr(column, "iloc")}
    if not series:
        return table
    first = next((label for label, column in series.items() if not _is_fresh(column.index)), next(iter(series)))
    index = series[first].index
    if (fresh := next((x.index for x in series.values() if _is_fresh(x.index)), None)) is not None:
        index = fresh if _same_labels(fresh, index) else index
    aligned = dict(table)
    for label, column in series.items():
        if column.index.equals(index):
            continue
        if _same_labels(column.index, index):
            aligned[label] = column.reindex(index)
        elif _is_fresh(column.index) and len(column) == len(index):
            aligned[label] = column.set_axis(index)
        else:
            raise ValueError(
                f"columns {first!r} and {label!r} of {name} have different indices; join them into one frame and drop "
                f"the rows that either lacks. {_BY_POSITION}"
            )
    return aligned


def paired(name: str, x: TableLike, y: TableLike) -> tuple[TableLike, TableLike, list[str], list[str]]:
    """Return ``x`` and ``y`` on the rows that both have, with any notes and any warnings. ``name`` is that of ``x``."""
    x, y = with_one_index(name, x), with_one_index("y", y)
    first, second = index_of(x), index_of(y)
    if first is None or second is None or first.equals(second):
        return x, y, [], []
    if _is_fresh(first) or _is_fresh(second):
        doubt = (
            f"{name} and y have the same index in different orders, but their rows are paired by position, since one "
            "of them is numbered 0, 1, 2. To pair them by index, use sort_index()"
        )
        return x, y, [], [doubt] if _same_labels(first, second) else []
    if not (first.is_unique and second.is_unique):
        raise ValueError(f"the indices of {name} and y differ and repeat a label, so no rows match. {_BY_POSITION}")
    in_y = second.get_indexer(first)
    in_x = np.flatnonzero(in_y >= 0)
    if len(in_x) <= min(len(first), len(second)) / 2:
        raise ValueError(
            f"the indices of {name} and y differ: they share {len(in_x)} labels of {len(first)} and {len(second)}. "
            f"{_BY_POSITION}"
        )
    note = f"used the {len(in_x)} rows that the indices of {name} and y share, of {len(first)} and {len(second)}"
    is_whole = len(in_x) == len(first) == len(second)
    return _taken(x, in_x), _taken(y, in_y[in_x]), [] if is_whole else [note], []


def _is_fresh(index: Index) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _same_labels(first: Index, second: Index) -> bool:
    return len(first) == len(second) and first.is_unique and second.is_unique and bool(first.isin(second).all())


def _taken(table: TableLike, rows: np.ndarray) -> TableLike:
    if isinstance(table, Mapping):
        return {label: _taken(column, rows) for label, column in table.items()}
    return table.iloc[rows] if hasattr(table, "iloc") else np.asarray(table)[rows]
