"""Reads a table that may be too long for memory, in checked chunks of rows."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxmlmc.common.types import TableLike
from jaxmlmc.data import user_tables
from jaxmlmc.data.user_tables import Columns

MAX_CELLS_PER_READ = 2**20
"""The most cells that are converted at once, which take a few megabytes."""
MAX_ROWS_PER_READ = 2**14
"""The most rows that are converted at once, however few columns they have."""
MIN_CHUNK_ROWS = 256
"""The fewest rows that are worth a call of a surrogate. Shorter pieces are joined until they have so many."""


def read_chunks(name: str, data: TableLike, like: Columns) -> Iterator[np.ndarray]:
    """Yield the rows of a table, or of an iterable of tables, as arrays ``(rows, columns)`` that fit in memory.

    ``data`` is read once, from start to end. It must have the columns ``like``, and messages call it ``name``.
    """
    rows_per_read = min(max(MAX_CELLS_PER_READ // like.size, MIN_CHUNK_ROWS), MAX_ROWS_PER_READ)
    rows_read = 0
    waiting: list[np.ndarray] = []
    rows_waiting = 0
    for table in _tables_in(data, like):
        for piece in _slices_of(table, rows_per_read):
            values = user_tables.read(name, piece, like, first_row=rows_read).values
            waiting.append(values)
            rows_read += len(values)
            rows_waiting += len(values)
            if rows_waiting >= MIN_CHUNK_ROWS:
                yield values if len(waiting) == 1 else np.concatenate(waiting)
                waiting = []
                rows_waiting = 0
    if rows_read < 2:
        hint = "; an iterator can be read only once" if isinstance(data, Iterator) else ""
        raise ValueError(
            f"{name} needs at least 2 rows, and should have far more than {like.name}; got {rows_read}{hint}"
        )
    if rows_waiting:
        yield np.concatenate(waiting)


def _tables_in(data: Any, like: Columns) -> Iterator[TableLike]:
    """Yield ``data`` if it is one table, and otherwise each of its items, with a lone row made into a table."""
    is_list_of_rows = isinstance(data, list | tuple) and len(data) > 0 and _is_row(data[0], like)
    is_one_table = is_list_of_rows or hasattr(data, "shape") or isinstance(data, Mapping | str)
    if is_one_table or not isinstance(data, Iterable):
        yield data
        return
    for item in data:
        yield [item] if _is_row(item, like) else item


def _is_row(item: Any, like: Columns) -> bool:
    """Return whether ``item`` has the shape of one row with the columns ``like``, and not that of a table of them."""
    if user_tables.column_labels(item) is not None:
        return False
    shape = np.shape(item)
    if like.size == 1:
        return math.prod(shape) == 1 and len(shape) < 2
    return len(shape) <= len(like.shape)


def _slices_of(table: Any, max_rows: int) -> Iterator[TableLike]:
    """Yield the table in slices of at most ``max_rows``. One that cannot be sliced, such as a dict, comes whole."""
    can_be_sliced = isinstance(table, list | tuple) or len(getattr(table, "shape", ())) > 0
    if not can_be_sliced:
        yield table
        return
    by_position = getattr(table, "iloc", table)
    for start in range(0, len(table), max_rows):
        yield by_position[start : start + max_rows]
