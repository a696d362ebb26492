"""Matches the parameters of a law by their labels, where they are pandas series or frames."""

from collections.abc import Hashable, Iterable, Mapping

from jaxmlmc.common.types import Array

Labels = tuple[Hashable, ...]


def labels_of(given: Array) -> Labels | None:
    """Return the index of a series or a frame. A fresh index 0, 1, 2 only gives positions, and so has no labels."""
    return _names(given.index) if hasattr(given, "iloc") else None


def matched(given: Mapping[str, Array], order: Labels | None = None) -> tuple[list[Array], Labels | None]:
    """Return the values, those with labels in one order, and that order. By default it is the first one's.

    The keys of ``given`` name the values in an error.
    """
    values = list(given.values())
    indices = [tuple(x.index) for x in values if hasattr(x, "iloc")]
    order = order or next(filter(None, map(labels_of, values)), None)
    if order is None:
        return values, None
    if indices and set(indices[0]) == set(order) and labels_of(next(x for x in values if hasattr(x, "iloc"))) is None:
        order = indices[0]  # the others are this one's rows 0, 1, 2 in another order
    for i, (name, value) in enumerate(given.items()):
        own = tuple(value.index) if hasattr(value, "iloc") else order
        if own != order and (labels_of(value) is not None or set(own) == set(order)):
            if len(set(own)) != len(own) or len(own) != len(order) or set(own) != set(order):
                raise ValueError(_mismatch(name, own, order))
            values[i] = value.loc[list(order)]
    return values, order


def square_by_name(name: str, matrix: Array, names: Labels | None) -> Array:
    """Return a frame's rows and columns in the order of ``names``, or else in that of its rows.

    An axis without labels is taken to be in the order of the other one.
    """
    if not (hasattr(matrix, "iloc") and hasattr(matrix, "columns")):
        return matrix
    rows, columns = _names(matrix.index), _names(matrix.columns)
    if not (rows or columns) or len(matrix.index) != len(matrix.columns):
        return matrix
    axes = [rows or columns or (), columns or rows or ()]
    names = names or axes[0]
    for axis in axes:
        if len(set(axis)) != len(axis) or not set(names) <= set(axis):
            raise ValueError(_mismatch(name, axis, names))
    rows_at, columns_at = ([axis.index(each) for each in names] for axis in axes)
    return matrix.iloc[rows_at, columns_at]


def require_one_order(parameters: Iterable[Array]) -> None:
    """Raise if the labels of a SciPy law's parameters differ, since SciPy pairs them by position."""
    found = list(dict.fromkeys(filter(None, map(labels_of, parameters))))
    if len(found) > 1:
        raise ValueError(
            f"has parameters with the labels {list(found[0])} and {list(found[1])}, which SciPy pairs by position; "
            "put them in one order with reindex()"
        )


def _names(axis: Iterable[Hashable]) -> Labels | None:
    labels = tuple(axis)
    return None if labels == tuple(range(len(labels))) else labels


def _mismatch(name: str, own: Labels, wanted: Labels) -> str:
    return (
        f"{name} has the labels {list(own)}, which do not match {list(wanted)}; rename them, or pass .to_numpy() to "
        "match by position"
    )
