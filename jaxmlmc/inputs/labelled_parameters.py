"""Matches the parameters of a law by their labels, where they are pandas series or frames."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, TypeGuard

import numpy as np

from jaxmlmc.common.pytrees import is_traced
from jaxmlmc.common.types import ArrayLike, PyTree

Labels: TypeAlias = tuple[Hashable, ...]
"""The labels along one axis of a series or a frame."""


class _Pandas(Protocol):
    """The members of a series or a frame that are used here, so that pandas need not be imported."""

    index: Sequence[Hashable]
    loc: Any
    iloc: Any

    def __array__(self) -> np.ndarray: ...


def _is_pandas(value: object) -> TypeGuard[_Pandas]:
    return hasattr(value, "iloc")


def labels_of(value: object) -> Labels | None:
    """Return the labels of the rows of a series or a frame, or ``None`` if ``value`` has none."""
    return _axis_labels(value.index) if _is_pandas(value) else None


def _axis_labels(axis: Iterable[Hashable]) -> Labels | None:
    """Return the labels of an axis. For a fresh index 0, 1, 2, which only gives positions, return ``None``."""
    labels = tuple(axis)
    return None if labels == tuple(range(len(labels))) else labels


def in_one_order(given: Mapping[str, ArrayLike], order: Labels | None = None) -> tuple[list[ArrayLike], Labels | None]:
    """Return the values of ``given``, with the rows of those that have labels in one order, and that order.

    By default the order is that of the first value with labels. The keys of ``given`` name the values in an error.
    """
    order = order or next(filter(None, map(labels_of, given.values())), None)
    if order is None:
        return list(given.values()), None
    first = next((value for value in given.values() if _is_pandas(value)), None)
    if _is_pandas(first) and labels_of(first) is None and set(first.index) == set(order):
        order = tuple(first.index)  # The others have this one's rows 0, 1, 2 in another order.
    return [_reordered(name, value, order) for name, value in given.items()], order


def _reordered(name: str, value: ArrayLike, order: Labels) -> ArrayLike:
    """Return ``value`` with its rows in this order, or as it is if it has no labels. Raise if it has other labels."""
    if not _is_pandas(value):
        return value
    own = tuple(value.index)
    has_same_labels = set(own) == set(order)
    is_positional = labels_of(value) is None and not has_same_labels
    if own == order or is_positional:
        return value
    if len(set(own)) != len(own) or len(own) != len(order) or not has_same_labels:
        raise ValueError(_mismatch_message(name, own, order))
    return value.loc[list(order)]


def choice_in_one_order(values: PyTree, p: ArrayLike | None) -> tuple[PyTree, ArrayLike | None]:
    """Return the values of a ``Choice`` and its probabilities, with their rows in one order where they have labels.

    ``values`` is one column or a dict of them. The labels of ``p`` may be those of the columns, or the values of the
    only column.
    """
    if isinstance(values, Mapping):
        columns, labels = in_one_order({_column_name(name): column for name, column in values.items()})
        values = dict(zip(values, columns, strict=True))
    else:
        columns, labels = in_one_order({_column_name(None): values})
        (values,) = columns
    p_labels = labels_of(p)
    if p is None or p_labels is None:
        return values, p
    scalars = _scalar_values(columns)
    are_distinct = len(set(scalars)) == len(scalars)
    is_labelled_by_value = are_distinct and set(p_labels) == set(scalars) and set(p_labels) != set(labels or ())
    (p,), _ = in_one_order({"Choice: p": p}, scalars if is_labelled_by_value else labels)
    return values, p


def _column_name(name: Hashable) -> str:
    """Return what an error calls a column of a ``Choice``. A lone column has the name ``None``."""
    return "Choice: values" if name is None else f"Choice: values[{name!r}]"


def _scalar_values(columns: Sequence[ArrayLike]) -> Labels:
    """Return the values of the only column if they are known single numbers, and otherwise an empty tuple."""
    if len(columns) == 1 and np.ndim(columns[0]) == 1 and not is_traced(columns):
        return tuple(np.asarray(columns[0]).tolist())
    return ()


def matrix_in_order(name: str, matrix: ArrayLike, order: Labels | None) -> ArrayLike:
    """Return a square frame with its rows and columns in this order, or else in that of its rows.

    An axis without labels is taken to be in the order of the other one. Any other matrix is returned as it is.
    """
    if not (_is_pandas(matrix) and hasattr(matrix, "columns")):
        return matrix
    row_labels = _axis_labels(matrix.index) or ()
    column_labels = _axis_labels(matrix.columns) or ()
    if not (row_labels or column_labels) or len(matrix.index) != len(matrix.columns):
        return matrix
    row_labels = row_labels or column_labels
    column_labels = column_labels or row_labels
    order = order or row_labels
    for labels in (row_labels, column_labels):
        if len(set(labels)) != len(labels) or not set(order) <= set(labels):
            raise ValueError(_mismatch_message(name, labels, order))
    rows = [row_labels.index(label) for label in order]
    columns = [column_labels.index(label) for label in order]
    return matrix.iloc[rows, columns]


def require_one_order(parameters: Iterable[ArrayLike]) -> None:
    """Raise if the labels of a SciPy law's parameters differ, since SciPy pairs them by position."""
    orders = list(dict.fromkeys(filter(None, map(labels_of, parameters))))
    if len(orders) > 1:
        raise ValueError(
            f"has parameters with the labels {list(orders[0])} and {list(orders[1])}, which SciPy pairs by position; "
            "put them in one order with reindex()"
        )


def _mismatch_message(name: str, own: Labels, wanted: Labels) -> str:
    return (
        f"{name} has the labels {list(own)}, which do not match {list(wanted)}; rename them, or pass .to_numpy() to "
        "match by position"
    )
