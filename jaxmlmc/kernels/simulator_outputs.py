"""Turns what a black box returns into arrays, with NaN for whatever is missing."""

from collections.abc import Hashable

import jax
import numpy as np

from jaxmlmc.common.types import PyTree


class OutputReader:
    """Reads the outputs of one simulator in one run. The first tells where numbers belong, and their labels."""

    def __init__(self) -> None:
        self._first_output: PyTree = None
        self._first_labels: list[Hashable] = []

    def __call__(self, output: PyTree) -> PyTree:
        """Return an output as a pytree of NumPy arrays. Raise ``ValueError`` if its labels differ from the first's."""
        if self._first_output is None:
            self._first_output = jax.tree.map(_as_array, output)
            self._first_labels = list(map(_labels, jax.tree.leaves(output)))
        if isinstance(output, float | np.number):  # For the quickest simulators, what follows costs more than a call.
            return np.array(output)
        try:
            output = jax.tree.map(_nan_if_missing, output, self._first_output, is_leaf=is_missing)
        except ValueError:  # It has another structure, which is reported later with both shapes.
            return jax.tree.map(_as_array, output)
        for leaf, expected in zip(jax.tree.leaves(output), self._first_labels, strict=False):
            labels = _labels(leaf)
            if labels and expected and labels != expected:
                raise ValueError(
                    f"the labels of its output moved, from {expected} to {labels}; return them in one order, with "
                    "sort_index() or reindex(), or as a dict"
                )
        return jax.tree.map(_as_array, output)


def is_missing(value: object) -> bool:
    """Return whether a value is ``None`` or pandas' ``NA``."""
    return value is None or type(value).__name__ == "NAType"


def _nan_if_missing(value: PyTree, like: PyTree) -> PyTree:
    """Return ``value``, or if it is missing, NaN in the shapes of ``like``."""
    return jax.tree.map(lambda leaf: np.full(leaf.shape, np.nan), like) if is_missing(value) else value


def _labels(leaf: object) -> Hashable:
    """Return the labels along each axis of a pandas series or frame, or else ``()``. Row numbers are no labels."""
    axes = [axis for axis in getattr(leaf, "axes", ()) if hasattr(axis, "dtype") and axis.dtype.kind not in "iu"]
    return tuple(tuple(axis) for axis in axes)


def _as_array(leaf: PyTree) -> np.ndarray:
    """Return a copy of a leaf as a NumPy array, with NaN for its missing and masked entries."""
    array = np.array(np.ma.getdata(leaf) if isinstance(leaf, np.ma.MaskedArray) else leaf)
    if array.dtype == object:
        array = np.reshape([np.nan if is_missing(x) else x for x in array.ravel()], array.shape)
    return np.where(np.ma.getmaskarray(leaf), np.nan, array) if np.ma.is_masked(leaf) else array
