"""Writes calls as a CSV file that reads back exactly, and reads one as people and spreadsheets save it."""

import codecs
import csv
import io
import itertools
import os
import unicodedata
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, TextIO

import numpy as np

from jaxmlmc.record.call_columns import Columns
from jaxmlmc.record.csv_numbers import with_plain_numbers
from jaxmlmc.record.told_tables import MISSING_WORDS, ToldTable

if TYPE_CHECKING:
    import _csv

MAX_BYTES = 2**28
"""The size of the largest file that is read. A million calls with ten inputs each fit."""
MAX_CELLS = 20_000_000
"""The most cells that a table may have, which bounds the memory that a file of short rows can take."""
MAX_TITLE_LINES = 100
"""The lines among which the header is looked for."""

_SEPARATORS = (",", ";", "\t", "|", " ")
"""The separators, in the order in which they are tried. The space is last, since a title has spaces too."""
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
"""The encodings by the bytes that a file starts with. The mark of UTF-32 starts like that of UTF-16, so it is first."""
_OTHER_FORMATS = {b"PK\3\4": "a workbook", b"\xd0\xcf\x11\xe0": "a workbook", b"SQLite format": "a database"}
"""What a file that is no text may be, by the bytes that it starts with."""


def write_csv(columns: Columns, file: TextIO) -> None:
    """Write a table with the shortest digits that give each number back, and an empty cell for a missing one."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_kept_as_text, columns))
    for row in zip(*(column.tolist() for column in columns.values()), strict=True):
        writer.writerow(map(_cell_text, row))


def read_csv(path: str | os.PathLike[str], known_names: Sequence[str]) -> ToldTable:
    """Return the table in a CSV file. A column that is one of ``known_names`` but for case or spaces gets that name."""
    lines = io.StringIO(_read_text(path), newline=None).readlines()
    start, separator = _find_header(lines)
    (_, header), *body = _rows(lines, start, separator)
    header = _header_names(header)
    line_numbers = []
    rows = []
    for line_number, cells in body:
        is_comment = cells[0].startswith("#") and cells[0].lower() not in MISSING_WORDS
        # The files of several jobs may have been joined, each with its header.
        if _is_header(cells):
            if list(map(_folded, _header_names(cells))) != list(map(_folded, header)):
                raise ValueError(f"line {line_number} is a second header, with other columns; tell each table alone")
        elif not is_comment:
            _require_width(cells, header, line_number, separator)
            line_numbers.append(line_number)
            rows.append(cells + [""] * (len(header) - len(cells)))
    columns = with_plain_numbers(
        list(zip(*rows, strict=True)) or [()] * len(header),
        separator,
        lambda column, row: f"column {header[column]!r} in line {line_numbers[row]}",
    )
    named = zip(_respelt(header, known_names), (np.array(column, object) for column in columns), strict=True)
    return ToldTable.of(named, lambda row: f"line {line_numbers[row]}")


def _kept_as_text(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet could take for a formula or a number."""
    return name if name[0].isalpha() or name[0] == "_" else f"'{name}"


def _cell_text(value: object) -> str:
    if value is None or value != value:
        return ""
    return repr(int(value) if isinstance(value, bool) else value)


def _read_text(path: str | os.PathLike[str]) -> str:
    """Return the text of a file, or of a pipe, in whichever of the usual encodings it has."""
    with open(path, "rb") as file:
        is_too_large = os.fstat(file.fileno()).st_size > MAX_BYTES
        data = b"" if is_too_large else file.read(MAX_BYTES + 1)
    if is_too_large or len(data) > MAX_BYTES:
        raise ValueError(f"the file is larger than {MAX_BYTES >> 20} MiB; tell it in parts, or leave the inputs out")
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise ValueError(f"the file is {kind}, and not text; save the table as CSV")
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None:
            raise ValueError(f"the file starts as {encoding} text, but is damaged or is no text") from None
        text = data.decode("cp1252", errors="replace")  # Windows saves this in western Europe and the Americas.
    # Files that were joined have a byte-order mark each, and old programs end a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a\0")


def _wide_encoding(data: bytes) -> str | None:
    """Return the encoding of a file in UTF-16 or UTF-32. Without a mark, UTF-16 shows by its zero bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    if data[:1] == b"\0":
        return "utf-16-be"
    return "utf-16-le" if data[1:2] == b"\0" else None


def _find_header(lines: Sequence[str]) -> tuple[int, str]:
    """Return the position of the first line that has the column ``call`` beside another, and its separator."""
    for separator in _SEPARATORS:
        for position, line in enumerate(lines[:MAX_TITLE_LINES]):
            if "call" not in line.lower():
                continue
            try:
                cells = next(_reader([line], separator))
            except csv.Error:  # A cell is too long, as when this is not the separator.
                continue
            if len(cells) > 1 and _is_header(cells):
                return position, separator
    raise ValueError(
        f'found no header in the first {MAX_TITLE_LINES} lines: it needs the column "call" and at least one output, '
        "with commas, semicolons, tabs, bars or spaces between them"
    )


def _reader(lines: Sequence[str], separator: str) -> "_csv.Reader":
    if separator == " ":
        # The mark of a comment is joined to the next word, so that it is no column.
        lines = [line.replace("\t", " ").strip().replace("# ", "#") for line in lines]
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _rows(lines: Sequence[str], start: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the cells of each row that is not blank, without the empty cells at its end."""
    reader = _reader(lines[start:], separator)
    width = 0
    for count in itertools.count(1):
        line_number = start + reader.line_num + 1
        try:
            cells = [cell.strip() for cell in next(reader)]
        except StopIteration:
            return
        except csv.Error as error:
            raise ValueError(f"line {line_number} cannot be read ({error}); a quote may be left open") from None
        while cells and not cells[-1]:
            cells.pop()
        width = max(width, len(cells))
        if count * width > MAX_CELLS:
            raise ValueError(f"the table has more than {MAX_CELLS:,} cells; tell it in parts, or leave the inputs out")
        if cells:
            yield line_number, cells


def _require_width(cells: Sequence[str], header: Sequence[str], line_number: int, separator: str) -> None:
    if len(cells) > len(header):
        hint = (
            "; a number with a decimal comma needs quotes, or semicolons between the cells" if separator == "," else ""
        )
        raise ValueError(f"line {line_number} has {len(cells)} cells, but the header names {len(header)}{hint}")


def _is_header(cells: Sequence[str]) -> bool:
    return any(cell.strip("#' ").lower() == "call" for cell in cells)


def _header_names(cells: Sequence[str]) -> list[str]:
    """Return the names in a header, without the ``#`` of ``numpy.savetxt`` or the apostrophes that we wrote."""
    names = [cells[0].removeprefix("#").strip(), *cells[1:]]
    return [name.removeprefix("'") for name in names]


def _respelt(header: Sequence[str], known_names: Sequence[str]) -> list[str]:
    """Return the header with each name spelt as the record spells it, where only one known name can be meant."""
    exact = set(header) & set(known_names)
    candidates: dict[str, list[str]] = {}
    for name in known_names:
        if name not in exact:
            candidates.setdefault(_folded(name), []).append(name)
    names = []
    for name in header:
        meant = [] if name in exact else candidates.get(_folded(name), [])
        if len(meant) > 1:
            raise ValueError(f"column {name!r} may be {meant[0]!r} or {meant[1]!r}; spell it as one of them")
        names.append(meant[0] if meant else name)
    return names


def _folded(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())
