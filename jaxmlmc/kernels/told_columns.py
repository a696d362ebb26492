"""Turns the columns that a user has told into the output that a method needs."""

import re
from typing import NamedTuple

from jaxmlmc.common.types import PyTree


class Pair(NamedTuple):
    """The two parts of an output that a method needs as a pair, by the names that their columns may have.

    Attributes:
        first: Words that mark the first part's column. Messages suggest the first of them.
        second: The same for the second part.
    """

    first: tuple[str, ...]
    second: tuple[str, ...]

    def describe(self) -> str:
        """Return the names to give the columns, for a message."""
        return f'"{self.first[0]}" and "{self.second[0]}"'

    def of(self, columns: dict[str, PyTree]) -> tuple[PyTree, PyTree]:
        """Return the columns as a pair. It is enough that one part has a name that marks it.

        The first part is a dict if it has several columns. Raise ``ValueError`` if the names do not tell the parts.
        """
        second = _marked(list(columns), self.second)
        if not second and len(columns) == 2:
            first = _marked(list(columns), self.first)
            second = [name for name in columns if name not in first]
        if len(second) != 1 or len(columns) < 2:
            raise ValueError(
                f"this method needs a pair of outputs, which it knows by columns named {self.describe()}, but those "
                f"that were told are {', '.join(map(repr, columns))}. Say which is which, with "
                "blackbox(..., from_columns=lambda columns: (columns[...], columns[...]))"
            )
        others = {name: value for name, value in columns.items() if name not in second}
        return sole_column(others), columns[second[0]]


VALUE_AND_ERROR = Pair(("value",), ("error", "err", "bound"))
"""What ``error_bound="model"`` needs."""
NUMERATOR_AND_DENOMINATOR = Pair(("numerator", "num"), ("denominator", "den", "weight"))
"""What ``statistic="ratio"`` needs."""
QUANTITY_AND_LOG_LIKELIHOOD = Pair(("quantity",), ("log_likelihood", "likelihood", "loglik"))
"""What :func:`posterior` needs."""


def sole_column(columns: dict[str, PyTree]) -> PyTree:
    """Return the value of the only column, or the columns as they are if there are several."""
    return next(iter(columns.values())) if len(columns) == 1 else columns


def _marked(names: list[str], words: tuple[str, ...]) -> list[str]:
    """Return the names that have the earliest of ``words`` that any has, as one of their own words."""
    for word in words:
        marked = [name for name in names if word in re.findall("[a-z]+", name.lower())]
        if marked:
            return marked
    return []
