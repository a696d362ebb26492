"""Checks a told table against the record, and keeps its answers. All of it happens in one transaction."""

import decimal
import re
import sqlite3
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxmlmc.record.byte_layouts import ByteLayout, level_from_text, pack
from jaxmlmc.record.call_columns import INPUT_NAMING, OWN_COLUMNS, Columns, RecordColumns, as_leaves, scalar_columns
from jaxmlmc.record.database import select_among
from jaxmlmc.record.told_tables import ToldTable

_SAME_ANSWER_RTOL = 1e-13
"""Two answers this close are the same, since a spreadsheet keeps only 15 digits of a file that it saves again."""
_INPUT_RTOL = 1e-5
"""A change of an input that always counts as rounding. ``%g`` and a spreadsheet's ``1.23457E-05`` keep six digits."""
_FEWEST_DIGITS = 3
"""The significant digits of a spreadsheet's scientific format, ``1.23E+09``. Fewer do not count as rounding."""
_NO_OUTPUT = "the output that was told is empty or not finite"


class Told(NamedTuple):
    """What a table brought: how many calls it finished, failed or only repeated, and the names of its outputs."""

    finished: int
    failed: int
    repeated: int
    outputs: list[str]


class _Call(NamedTuple):
    """A row of the record's table of calls."""

    id: int
    level: str
    input_layout: int
    inputs: bytes
    output_layout: int
    output: bytes | None


def tell(connection: sqlite3.Connection, table: ToldTable) -> Told:
    """Write the answers in ``table`` to the record. Raise ``ValueError``, before writing any, if one is refused."""
    record = RecordColumns(connection)
    calls = _find_calls(connection, table)
    if not calls:
        return Told(0, 0, 0, [])
    _require_same_levels(table, calls)
    _require_same_inputs(table, calls, record)
    seconds = _seconds(table)
    not_outputs = {*OWN_COLUMNS, *record.input_names}
    outputs = {name: table.numbers(name) for name in table.columns if name not in not_outputs}
    layout, columns = _output_columns(outputs, record)
    is_answered = _is_answered(columns)
    rows = _one_row_per_call(table, calls, columns, is_answered)
    repeated = [row for row in rows if calls[row].output is not None]
    _require_same_answers(table, calls, repeated, columns, record)

    finished = [row for row in rows if calls[row].output is None and is_answered[row]]
    failed = [row for row in rows if calls[row].output is None and not is_answered[row]]
    if finished:
        leaves = as_leaves({name: column[finished] for name, column in columns.items()}, layout, record.output_naming)
        leaves = [_in_type_if_exact(values, leaf.dtype) for values, leaf in zip(leaves, layout.leaves, strict=True)]
        number = layout.with_types_of(leaves).number_in(connection)
        connection.executemany(
            "UPDATE calls SET output_layout = ?, output = ?, error = NULL, seconds = ?, told = 1 WHERE call = ?",
            [
                (number, data, seconds[row], calls[row].id)
                for row, data in zip(finished, pack(leaves).rows, strict=True)
            ],
        )
    connection.executemany(
        "UPDATE calls SET error = ?, seconds = ?, told = 1 WHERE call = ?",
        [(_NO_OUTPUT, seconds[row], calls[row].id) for row in failed],
    )
    connection.executemany("DELETE FROM requests WHERE call = ?", [(calls[row].id,) for row in rows])
    return Told(len(finished), len(failed), len(repeated), list(outputs))


def known_names(connection: sqlite3.Connection) -> list[str]:
    """Return the names of all the columns that the record has so far."""
    record = RecordColumns(connection)
    layout = record.output_layout()
    return [*OWN_COLUMNS, *record.input_names, *([] if layout is None else record.output_naming.names(layout))]


def _find_calls(connection: sqlite3.Connection, table: ToldTable) -> list[_Call]:
    """Return the call that each row of the table names."""
    if "call" not in table.columns:
        raise ValueError(
            f'the table needs the column "call", with the ids of pending(); it has {_listed(table.columns)}'
        )
    ids = table.number_per_row("call").tolist()
    for row, number in enumerate(ids):
        if not (isinstance(number, float) and number.is_integer()):
            cell = str(table.columns["call"][row])
            raise ValueError(f'column "call" has {cell!r} in {table.row_name(row)}, which is not the id of a call')
    query = "SELECT call, level, input_layout, inputs, output_layout, output FROM calls WHERE call IN"
    found = {call.id: call for call in map(_Call._make, select_among(connection, query, sorted(set(ids))))}
    unknown = [row for row, number in enumerate(ids) if number not in found]
    if unknown:
        others = f", nor {len(unknown) - 1} more of the table's" if len(unknown) > 1 else ""
        raise ValueError(f"the record has no call {int(ids[unknown[0]])} ({table.row_name(unknown[0])}){others}")
    return [found[number] for number in ids]


def _require_same_levels(table: ToldTable, calls: Sequence[_Call]) -> None:
    """Raise if the table has a column of levels that differs from the record's. A tuple may have become text."""
    if "level" not in table.columns:
        return
    agreed = set()
    for row, (call, cell) in enumerate(zip(calls, table.columns["level"].tolist(), strict=True)):
        text = str(cell)
        if (call.level, text) in agreed:
            continue
        level = level_from_text(call.level)
        given = [float(number) for number in re.findall(r"-?\d+\.?\d*(?:[eE][+-]?\d+)?", text)]
        if given and given != np.ravel(level).tolist():
            raise _changed_column("level", call, table.row_name(row), text, level)
        agreed.add((call.level, text))


def _require_same_inputs(table: ToldTable, calls: Sequence[_Call], record: RecordColumns) -> None:
    """Raise if a column of inputs that was left in differs from the record by more than rounding."""
    recorded = record.unpacked([(call.input_layout, call.inputs) for call in calls], INPUT_NAMING)
    for name, exact in recorded.items():
        if name not in table.columns:
            continue
        given = table.number_per_row(name)
        values = exact.astype(complex if exact.dtype.kind == "c" else float)
        error = np.abs(given - values)
        is_changed = error > (_INPUT_RTOL * np.abs(values) if exact.dtype.kind in "fc" else 0)
        if is_changed.any():
            is_changed &= error > _rounding_error(given.real)
        if is_changed.any():
            row = int(is_changed.argmax())
            raise _changed_column(name, calls[row], table.row_name(row), table.columns[name][row], exact[row])


def _rounding_error(given: np.ndarray) -> np.ndarray:
    """Return how far each number may be from its true value, if its column was rounded to the digits that it shows.

    The column was rounded either to a number of decimal places or to a number of significant digits.
    """
    is_finite = np.isfinite(given)
    shown = [decimal.Decimal(repr(number)).normalize().as_tuple() for number in given[is_finite].tolist()]
    last_place = min([0, *(int(number.exponent) for number in shown)])
    digits = max([_FEWEST_DIGITS, *(len(number.digits) for number in shown)])
    unit = np.maximum(10.0**last_place, 10.0 ** (1 - digits) * np.abs(given))
    return np.where(is_finite, 0.501 * unit, 0)  # It is half a unit, and a little more for the error of the difference.


def _changed_column(name: str, call: _Call, row_name: str, given: object, recorded: object) -> ValueError:
    return ValueError(
        f"call {call.id} has {name!r} = {recorded} in the record, but {given} in {row_name}. The table may be of "
        "another record, or one of its columns was sorted or edited alone. If that column is an output, rename it"
    )


def _seconds(table: ToldTable) -> list[float | None]:
    """Return the time of each row's call, or ``None`` where the table gives none."""
    if "seconds" not in table.columns:
        return [None] * len(table.columns["call"])
    seconds = table.number_per_row("seconds")
    is_wrong = (seconds.real < 0) | np.isinf(seconds) | (seconds.imag != 0)
    if is_wrong.any():
        row = int(is_wrong.argmax())
        raise ValueError(
            f'"seconds" is the time that a call took, and cannot be {seconds[row]} ({table.row_name(row)})'
        )
    return [None if np.isnan(taken) else taken for taken in seconds.real.tolist()]


def _output_columns(outputs: Mapping[str, np.ndarray], record: RecordColumns) -> tuple[ByteLayout, Columns]:
    """Return the layout that the outputs are to be kept in, and a column for each of its scalars.

    The first finished call of a record decides what an output is. Until then it is a dict of the table's columns.
    """
    if not any(values.size for values in outputs.values()):
        raise ValueError(
            "the table has no column of outputs; add one beside those of the calls, with a name of its own"
        )
    layout = pack(outputs).layout
    leaves = [outputs[name] for name in sorted(outputs)]
    columns = dict(zip(record.output_naming.names(layout), scalar_columns(leaves), strict=True))
    empty = [name for name, column in columns.items() if np.isnan(column).all()]
    recorded = record.output_layout()
    if recorded is None:
        if 0 < len(empty) < len(columns) and len(leaves[0]) > 1:
            raise ValueError(f"column {empty[0]!r} is empty, so that every call would fail; fill it in or remove it")
        return layout, columns
    expected = record.output_naming.names(recorded)
    if set(expected) != set(columns):
        raise ValueError(f"the record's outputs are {_listed(expected)}, but the table's are {_listed(columns)}")
    return recorded, columns


def _is_answered(columns: Columns) -> np.ndarray:
    """Return which rows have an answer. Minus infinity is one, and in a log-likelihood it excuses the other outputs."""
    has_numbers = np.all([np.isfinite(column) | (column == -np.inf) for column in columns.values()], axis=0)
    is_impossible = [column == -np.inf for name, column in columns.items() if "lik" in name.lower()]
    return np.any([has_numbers, *is_impossible], axis=0)


def _one_row_per_call(table: ToldTable, calls: Sequence[_Call], columns: Columns, is_answered: np.ndarray) -> list[int]:
    """Return the row that counts for each call. An answer counts before a failure, and two answers must agree."""
    chosen: dict[int, int] = {}
    for row, call in enumerate(calls):
        first = chosen.setdefault(call.id, row)
        if first == row or not is_answered[row]:
            continue
        if not is_answered[first]:
            chosen[call.id] = row
            continue
        for name, column in columns.items():
            if not _are_same(column[first], column[row]):
                raise ValueError(
                    f"call {call.id} has two answers that differ: {name!r} is {column[first]} in "
                    f"{table.row_name(first)}, and {column[row]} in {table.row_name(row)}"
                )
    return list(chosen.values())


def _require_same_answers(
    table: ToldTable, calls: Sequence[_Call], rows: Sequence[int], columns: Columns, record: RecordColumns
) -> None:
    """Raise if one of these ``rows``, whose calls have finished before, gives another output than the record has."""
    outputs = [(calls[row].output_layout, calls[row].output or b"") for row in rows]
    for name, recorded in record.unpacked(outputs, record.output_naming).items():
        given = columns[name][list(rows)] if name in columns else np.full(len(rows), np.nan)
        is_same = _are_same(recorded.astype(complex), given)
        if not is_same.all():
            first = int(is_same.argmin())
            raise ValueError(
                f"call {calls[rows[first]].id} already has another answer: {name!r} is {recorded[first]} in the "
                f"record, and {given[first]} in {table.row_name(rows[first])}"
            )


def _are_same(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.isclose(first, second, rtol=_SAME_ANSWER_RTOL, atol=0, equal_nan=True)


def _in_type_if_exact(values: np.ndarray, dtype: str) -> np.ndarray:
    """Return ``values`` in the type that the record's outputs have, unless that would change one of them."""
    with np.errstate(invalid="ignore", over="ignore"):
        converted = (values if np.dtype(dtype).kind == "c" else values.real).astype(dtype)
    return converted if (converted == values).all() else values


def _listed(names: Sequence[str] | Mapping[str, object]) -> str:
    """Return the first few names for a message."""
    most = 8
    shown = ", ".join(repr(name) for name in list(names)[:most])
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown or "none"
