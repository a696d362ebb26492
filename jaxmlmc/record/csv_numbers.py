"""Rewrites the numbers of a CSV file as Python reads them, whatever their decimal mark and their groups of digits.

A number such as ``1,234`` has two readings. Other numbers of the file must settle which is meant, or it is refused.
"""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

_NUMBER = re.compile(r"([+-]?)([\d.,]*\d[\d.,]*)(?:[eEdD]([+-]?\d+))?")
"""A sign, digits with marks among them, and an exponent, which Fortran writes with ``D``."""
_SPACED_GROUPS = re.compile("[+-]?[1-9]\\d{0,2}(?:[ '\u00a0\u2009\u202f\u2019]\\d{3})+(?:[.,]\\d*)?")
"""A number whose thousands are set apart by spaces or apostrophes."""
_GROUPS = re.compile(r"[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*")
"""Digits whose marks could all set thousands apart."""
_OTHER_MARK = {".": ",", ",": "."}


class _Reading(NamedTuple):
    """What one cell says.

    Attributes:
        text: The cell as Python reads it, with a doubtful mark taken as the decimal one.
        decimal: The mark that it shows to be the decimal one, if any.
        grouping: The mark that it shows to set thousands apart, if any.
        doubtful: Its mark, if that could be either.
    """

    text: str
    decimal: str | None = None
    grouping: str | None = None
    doubtful: str | None = None


def with_plain_numbers(
    columns: Sequence[Sequence[str]], separator: str, cell_name: Callable[[int, int], str]
) -> list[list[str]]:
    """Return the columns with decimal points, and no groups of digits. Cells that are no numbers stay as they are.

    ``cell_name(column, row)`` is what an error calls a cell.
    """
    readings = [[_read(cell) for cell in column] for column in columns]
    file_decimals = {reading.decimal for column in readings for reading in column} - {None}
    if not file_decimals and separator != ";":  # Semicolons are the sign of a country that may write 1.234 for 1234.
        file_decimals = {"."}
    plain = []
    for position, column in enumerate(readings):
        decimals = ({reading.decimal for reading in column} - {None}) or file_decimals
        groupings = {reading.grouping for reading in column}
        texts = [reading.text for reading in column]
        for row, reading in enumerate(column):
            if reading.doubtful is None or decimals == {reading.doubtful}:
                continue
            whole = reading.text.replace(".", "")
            if reading.doubtful not in groupings or reading.doubtful in decimals:
                raise ValueError(
                    f"{cell_name(position, row)} is {columns[position][row]!r}, which may mean {reading.text} or "
                    f"{whole}. Save the numbers with no separator of thousands, or write this one as {reading.text}0 "
                    f"or {whole}"
                )
            texts[row] = whole
        plain.append(texts)
    return plain


def _read(cell: str) -> _Reading:
    text = cell.replace("\u2212", "-")  # It is the typographer's minus sign.
    is_spaced = _SPACED_GROUPS.fullmatch(text) is not None
    match = _NUMBER.fullmatch(re.sub(r"[^\d.,+-]", "", text) if is_spaced else text)
    if match is None:
        return _Reading(cell)
    sign, digits, power = match.groups()
    exponent = "" if power is None else f"e{power}"
    last = max(digits.rfind("."), digits.rfind(","))
    if last < 0:
        return _Reading(sign + digits + exponent)
    whole, mark, fraction = digits[:last], digits[last], digits[last + 1 :]
    could_be_groups = power is None and not is_spaced and _GROUPS.fullmatch(digits) is not None
    if not whole or whole.isdigit():
        plain = f"{sign}{whole}.{fraction}{exponent}"
        return _Reading(plain, doubtful=mark) if could_be_groups else _Reading(plain, decimal=mark)
    other = _OTHER_MARK[mark]
    if could_be_groups:
        return _Reading(sign + digits.replace(mark, ""), decimal=other, grouping=mark)
    if mark not in whole and _GROUPS.fullmatch(whole):
        return _Reading(f"{sign}{whole.replace(other, '')}.{fraction}{exponent}", decimal=mark, grouping=other)
    return _Reading(cell)
