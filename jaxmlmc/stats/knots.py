"""The part of a statistic that says where its features lie, if that depends on the distribution of the output.

A pilot gives the first *placement*. Each reading of the statistic says what interpolation error the placement causes,
and proposes a better one, for which the run starts again while it is still small.
"""

import abc
from typing import NamedTuple

import jax
import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array
from jaxmlmc.stats.array_namespace import namespace


class Placement(NamedTuple):
    """The rows of a placement, each of shape ``(m,)``. Runs and saved files hold them as one array ``(3, m)``.

    Attributes:
        centre: The value of the output about which the features lie.
        width: The distance between knots, or the width of a kernel.
        state: Whatever else the statistic must remember, such as whether the centre is an atom.
    """

    centre: Array
    width: Array
    state: Array

    def stacked(self) -> Array:
        """Return the rows as one array."""
        return namespace(self.centre).stack(list(self))


class Knots(abc.ABC):
    """Holds the placement of one run, and knows how to find the first."""

    pilot_size = 0
    """The number of outputs to find the first placement from. It is 0 if only derivatives need a placement."""
    placement: Array | None = None
    """The placement in use, of shape ``(3, m)``. The run sets it before it asks for any feature."""

    @abc.abstractmethod
    def first_placement(self, outputs: Array, layout: Layout) -> Array:
        """Return a placement ``(3, m)`` that suits the ``outputs`` of a pilot, ``(output components, samples)``."""

    @property
    def rows(self) -> Placement:
        """The placement in use, with its rows named."""
        assert self.placement is not None
        return Placement(*self.placement)


def least_width(centre: Array) -> Array:
    """Return the least width at which outputs near ``centre``, in JAX's default float type, tell knots apart."""
    eps = float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)
    return namespace(centre).abs(centre) * 2 * eps + 1e-30
