"""A table that a user tells, as named columns of numbers. It knows nothing of the record yet."""

import contextlib
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

MISSING_WORDS = frozenset(
    ["", "-", "na", "n/a", "<na>", "null", "none", "missing", "#n/a", "#div/0!", "#num!", "#value!", "#ref!"]
)
"""How people, pandas and spreadsheets write that there is no number, in lower case. ``float`` itself reads ``nan``."""
_TRUTH_VALUES = {"true": 1.0, "false": 0.0}
_UNNAMED = re.compile(r"(Unnamed: \d+)?")
"""The name of a column that has none, before and after pandas has read it."""


class ToldTable(NamedTuple):
    """Columns of one length, whose cells have not been checked.

    Attributes:
        columns: Arrays by their names, with the rows along the first axis.
        row_name: Gives what a message calls the row at a position, such as ``line 7``.
    """

    columns: dict[str, np.ndarray]
    row_name: Callable[[int], str]

    @classmethod
    def of(cls, columns: Iterable[tuple[str, np.ndarray]], row_name: Callable[[int], str]) -> "ToldTable":
        """Return the table of these pairs of a name and a column, without the row numbers that ``to_csv`` leaves."""
        named: dict[str, np.ndarray] = {}
        for position, (name, cells) in enumerate(columns):
            if _UNNAMED.fullmatch(name):
                if not all(_is_missing(cell) or (position == 0 and str(cell).isdigit()) for cell in cells):
                    raise ValueError(f"column {position + 1} of the table has values and no name; name it or remove it")
            elif name in named:
                raise ValueError(f"the table has two columns called {name!r}")
            else:
                named[name] = cells
        return cls(named, row_name)

    def numbers(self, name: str) -> np.ndarray:
        """Return a column in float64 or complex128, with NaN where a cell is missing. Raise if one is no number."""
        cells = self.columns[name]
        if cells.dtype.kind in "biufc":
            return cells.astype(complex if cells.dtype.kind == "c" else float)
        values = []
        for position, cell in enumerate(cells.ravel()):
            value = _number(cell)
            if value is None:
                row = self.row_name(position * len(cells) // cells.size)
                raise ValueError(
                    f"column {name!r} has {str(cell)[:60]!r} in {row}, which is not a number. Leave the output of a "
                    "failed call empty, and remove any column that is not an output"
                )
            values.append(value)
        return np.array(values).reshape(cells.shape)

    def number_per_row(self, name: str) -> np.ndarray:
        """Return a column as :meth:`numbers` does, and raise unless each of its cells is a single number."""
        values = self.numbers(name)
        if values.ndim != 1:
            raise ValueError(f"column {name!r} must have one number in each row, got the shape {values.shape}")
        return values


def from_python(table: Any) -> ToldTable:
    """Return a data frame, a dict of columns or a structured array as a :class:`ToldTable`.

    Frames are told apart by their attributes, so that pandas need not be installed.
    """
    index = _index_of(table)
    if index is not None and "call" in index.names and "call" not in getattr(table, "columns", ["call"]):
        table = table.reset_index("call")
    labels = _column_labels(table)
    if len(set(labels)) < len(labels):
        raise ValueError(f"the table has two columns called {max(labels, key=labels.count)!r}")
    given = {label: table[label] for label in labels}
    indices = [own for own in map(_index_of, given.values()) if own is not None]
    if not all(indices[0].equals(other) for other in indices[1:]):
        raise ValueError("the columns are series whose indices differ; join them in one data frame, which aligns them")
    columns = [(str(label), _as_array(str(label), column)) for label, column in given.items()]
    for name, cells in columns:
        first_name, first = columns[0]
        if len(cells) != len(first):
            raise ValueError(f"column {name!r} has {len(cells)} rows, but column {first_name!r} has {len(first)}")
    row_labels = indices[0] if indices else range(len(columns[0][1]) if columns else 0)
    return ToldTable.of(columns, lambda row: f"row {row_labels[row]}")


def _column_labels(table: Any) -> list[Any]:
    if isinstance(table, Mapping):
        return list(table)
    if hasattr(table, "columns"):
        return list(table.columns)
    fields = getattr(getattr(table, "dtype", None), "names", None)
    if fields is None:
        raise TypeError(
            f'tell takes a data frame or a dict of columns, such as {{"call": [1, 2], "stress": [0.3, 0.4]}}; got a '
            f"{type(table).__name__}. The command `jaxmlmc tell` reads a CSV file"
        )
    return list(fields)


def _index_of(data: Any) -> Any:
    """Return the index of a pandas frame or series, and otherwise ``None``."""
    index = getattr(data, "index", None)
    return index if hasattr(index, "equals") else None


def _as_array(name: str, column: Any) -> np.ndarray:
    """Return a column as an array with the rows along its first axis. A lone number is a column of one row."""
    if np.ma.is_masked(column):
        return np.where(np.ma.getmaskarray(column), np.nan, np.ma.getdata(column))
    try:
        cells = np.atleast_1d(column)
    except ValueError:  # Its cells differ in shape.
        cells = np.fromiter(column, object)
    if cells.dtype.kind in "mM":
        raise TypeError(f"column {name!r} holds dates or durations; give numbers, or remove it")
    if cells.dtype != object or cells.ndim > 1:
        return cells
    # A frame holds arrays as objects, one in each cell, and a failed call has a single NaN or None in place of one.
    shapes = {np.shape(cell) for cell in cells if not _is_missing(cell)}
    if len(shapes) > 1:
        raise ValueError(f"the cells of column {name!r} differ in shape: {sorted(shapes)}")
    if shapes <= {()}:
        return cells
    (shape,) = shapes
    return np.array([np.full(shape, np.nan) if _is_missing(cell) else cell for cell in cells])


def _is_missing(cell: object) -> bool:
    if isinstance(cell, str):
        return cell.strip().lower() in MISSING_WORDS
    return cell is None or type(cell).__name__ == "NAType" or (isinstance(cell, float) and np.isnan(cell))


def _number(cell: Any) -> float | complex | None:
    """Return the number in a cell, NaN if it is missing, or ``None`` if it holds something else."""
    if _is_missing(cell):
        return np.nan
    if isinstance(cell, complex | np.complexfloating):
        return complex(cell)
    if isinstance(cell, str):
        cell = cell.strip().lower()
        if cell in _TRUTH_VALUES:
            return _TRUTH_VALUES[cell]
        if "_" in cell or cell == "j":  # Python alone reads these as numbers.
            return None
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        if isinstance(cell, str) and "j" in cell:  # Without this test, an accountant's (0.5) would be read as +0.5.
            with contextlib.suppress(ValueError):
                return complex(cell)
    return None
