"""Turns what a black box returns into arrays, with NaN for whatever is missing."""

from collections.abc import Hashable

import jax
import numpy as np

from jaxmlmc.common.types import PyTree


class OutputReader:
    """Of one simulator in one run. Its first output tells where numbers belong, and which labels they have."""

    def __init__(self) -> None:
        self._first: PyTree = None
        self._labels: list[Hashable] = []

    def __call__(self, output: PyTree) -> PyTree:
        if self._first is None:
            if _is_missing(output):
                raise ValueError(f"it returned {output!r}, a missing value, before any output with numbers")
            self._first = jax.tree.map(_numbers, output)
            self._labels = list(map(_labels, jax.tree.leaves(output)))
        try:
            output = jax.tree.map(_filled, output, self._first, is_leaf=_is_missing)
        except ValueError:  # another structure, which is reported with both shapes later
            return jax.tree.map(_numbers, output)
        for now, before in zip(map(_labels, jax.tree.leaves(output)), self._labels, strict=False):
            if now and before and now != before:
                raise ValueError(
                    f"the labels of its output moved, from {before} to {now}; return them in one order, with "
                    "sort_index() or reindex(), or as a dict"
                )
        return jax.tree.map(_numbers, output)


def _is_missing(value: object) -> bool:
    return value is None or type(value).__name__ == "NAType"


def _filled(value: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: np.full(leaf.shape, np.nan), like) if _is_missing(value) else value


def _labels(leaf: object) -> Hashable:
    """Of a pandas series or frame. Row numbers are no labels."""
    axes = [axis for axis in getattr(leaf, "axes", ()) if hasattr(axis, "dtype") and axis.dtype.kind not in "iu"]
    return tuple(tuple(axis) for axis in axes)


def _numbers(leaf: PyTree) -> np.ndarray:
    array = np.array(np.ma.getdata(leaf) if isinstance(leaf, np.ma.MaskedArray) else leaf)
    if array.dtype == object:
        array = np.reshape([np.nan if _is_missing(x) else x for x in array.ravel()], array.shape)
    return np.where(np.ma.getmaskarray(leaf), np.nan, array) if np.ma.is_masked(leaf) else array
