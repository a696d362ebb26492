"""The standard normal space behind a model's inputs, in which importance sampling works.

A *point* of it is a flat vector with one normal number for each standard number of the inputs. Where the inputs grow
with the level, its coordinates are ordered by the level at which they first appear, so a coarser level's point is the
leading part of a finer one's.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from jaxmlmc.common.types import Shape
from jaxmlmc.inputs import Standards
from jaxmlmc.stats.proposal import Proposal


@dataclasses.dataclass(frozen=True)
class StandardSpace:
    """The space of the last of some levels. ``shapes`` has, for each level, those of each law's standard numbers."""

    shapes: Sequence[Sequence[Shape]]

    @functools.cached_property
    def order(self) -> np.ndarray:
        """For each coordinate, its position among the flattened standard numbers of all laws."""
        first_level = [np.zeros(shape, int) for shape in self.shapes[-1]]
        for level, shapes in reversed(list(enumerate(self.shapes))):
            for levels, shape in zip(first_level, shapes, strict=True):
                levels[_leading(shape)] = level
        return np.argsort(np.concatenate([levels.ravel() for levels in first_level]), kind="stable")

    @property
    def dimension(self) -> int:
        return len(self.order)

    def split(self, points: np.ndarray) -> list[np.ndarray]:
        """Return the normal numbers of each law, ``(*shape, n)``, for points ``(n, dimension)``."""
        flat = np.empty(points.shape[::-1])
        flat[self.order] = points.T
        ends = np.cumsum([math.prod(shape) for shape in self.shapes[-1]])
        parts = zip(np.split(flat, ends[:-1]), self.shapes[-1], strict=True)
        return [part.reshape(*shape, len(points)) for part, shape in parts]

    def join(self, by_law: Sequence[np.ndarray]) -> np.ndarray:
        """Invert :meth:`split`. Of the numbers of a finer level, only the leading part is taken."""
        parts = zip(by_law, self.shapes[-1], strict=True)
        flat = np.concatenate([part[_leading(shape)].reshape(-1, part.shape[-1]) for part, shape in parts])
        return flat[self.order].T


@dataclasses.dataclass(eq=False)
class GivenPoints:
    """The points at which a search wants a model evaluated next: each law's normal numbers, ``(*shape, n)``."""

    by_law: Sequence[np.ndarray] = ()


def numbers_to_draw(proposal: Proposal, standards: Standards) -> Standards:
    """Return the random numbers that :func:`proposed` needs for a level with these ``standards``.

    They are normal numbers for both the level and the proposal, and one uniform number that picks a law of the mixture.
    """
    shapes = [tuple(map(max, own, other)) for own, other in zip(standards.shapes, proposal.shapes[-1], strict=True)]
    return Standards((True,) * len(shapes) + (False,), (*shapes, ()), standards.nested)


def proposed(
    proposal: Proposal, drawn: Sequence[np.ndarray], standards: Standards, dtype: np.dtype
) -> list[np.ndarray]:
    """Return each law's standard numbers under the proposal, and last the logarithms of their weights, in float64."""
    assert proposal.mixture is not None
    space = _space_of(proposal)
    *by_law, uniform = (np.array(numbers, float) for numbers in drawn)
    points = proposal.mixture.transform(space.join(by_law), uniform)
    log_weight = proposal.mixture.log_weight(points)
    is_negligible = log_weight < proposal.least_log_weight
    points[is_negligible] = 0
    log_weight[is_negligible] = -np.inf
    for numbers, moved in zip(by_law, space.split(points), strict=True):
        numbers[_leading(moved.shape)] = moved
    own_parts = [numbers[_leading(shape)] for numbers, shape in zip(by_law, standards.shapes, strict=True)]
    return [*as_standard_numbers(own_parts, standards, dtype), log_weight]


def as_standard_numbers(by_law: Sequence[np.ndarray], standards: Standards, dtype: np.dtype) -> list[np.ndarray]:
    """Return normal numbers as each law takes them: in this ``dtype``, and as uniform numbers if it takes those."""
    from scipy.special import ndtr

    precision = np.finfo(dtype)
    numbers = (
        normal if is_normal else np.clip(ndtr(normal), precision.tiny, 1 - precision.epsneg)
        for normal, is_normal in zip(by_law, standards.normal, strict=True)
    )
    return [np.ascontiguousarray(each, precision.dtype) for each in numbers]


@functools.lru_cache(maxsize=4)
def _space_of(proposal: Proposal) -> StandardSpace:
    return StandardSpace(proposal.shapes)


def _leading(shape: Shape) -> tuple[slice, ...]:
    """Return the index that takes a block of this shape from the start of an array."""
    return tuple(map(slice, shape))
