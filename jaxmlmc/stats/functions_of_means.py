"""Statistics that are functions of the means of some features of the output, and several of them at once.

Their corrections are differences of features, so they suit any linear estimator: levels, indices and ensembles alike.
"""

import functools
import itertools
import operator
from collections.abc import Hashable, Iterator, Mapping, Sequence

import jax
import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array, PyTree
from jaxmlmc.stats.array_namespace import namespace
from jaxmlmc.stats.estimand import Bounds, Estimand, LevelStatistics, Noise, Reading, TermEstimate, require_real
from jaxmlmc.stats.moments import Moments, Products
from jaxmlmc.stats.named_statistics import Covariance


class OfMeans(Estimand):
    """``series`` gives the features. Their *columns* are the entries that are estimated side by side."""

    tracked: tuple[int, ...] = (0,)
    """The features whose kurtosis is followed."""
    is_homogeneous = False
    is_antithetic = False
    """Whether each correction comes as two antithetic pairs ``(fine, coarse)`` in a row."""

    def variables(self, corners: Sequence[Array], layout: Layout) -> list[Array]:
        """Take the features of each antithetic twin first, and only then average. Several corrections add up."""
        of_corners = super().variables
        if not self.is_antithetic or len(corners) <= 2:
            return of_corners(corners, layout)
        pairs = [of_corners(corners[at : at + 2], layout) for at in range(0, len(corners), 2)]
        return [sum(differences) / 2 for differences in zip(*pairs, strict=True)]

    def products(self, corners: int) -> Products:
        return tuple((i, i) for i in self.tracked)

    def terms(self, moments: Moments, corners: int) -> TermEstimate:
        kurtosis = functools.reduce(namespace(moments.gram).maximum, map(moments.kurtosis, self.tracked))
        return TermEstimate(moments.mean, moments.covariance, kurtosis)

    def bounds(self, layout: Layout) -> Bounds | None:
        return None


class Centred(OfMeans):
    """A variance or a covariance matrix, from moments about a pilot's mean. Its bias is the variance of the mean."""

    depth, tracked, pilot = 3, (2,), 32

    def __init__(self, usual: Estimand) -> None:
        self.usual, self.name, self.given = usual, usual.name, usual.given

    def _pairs(self, size: int) -> tuple[np.ndarray, ...]:
        return np.triu_indices(size) if isinstance(self.usual, Covariance) else (np.arange(size),) * 2

    def columns(self, layout: Layout) -> int:
        return len(self._pairs(require_real(layout, self.name).size)[0])

    def first_placement(self, outputs: Array, layout: Layout) -> Array:
        first, second = (outputs.mean(1)[side] for side in self._pairs(layout.size))
        return namespace(outputs).stack([first, second, 0 * first])

    def series(self, output: Array, layout: Layout) -> list[Array]:
        sides = zip(self._pairs(layout.size), self.placement.astype(output.dtype), strict=False)
        first, second = (output[side] - centre[:, None] for side, centre in sides)
        return [first, second, first * second]

    def combine(self, total: Array) -> tuple[Array, Array]:
        xp, (first, second, product) = namespace(total), total
        return (product - first * second)[None], xp.stack([-second, -first, xp.ones_like(first)])[None]

    def select(self, layout: Layout) -> np.ndarray | slice:
        return self.usual.select(layout)

    def layout(self, layout: Layout) -> Layout:
        return self.usual.layout(layout)

    def bounds(self, layout: Layout) -> Bounds | None:
        return self.usual.bounds(layout)

    def warnings(self, table: LevelStatistics, coarsest: Moments, layout: Layout) -> list[str]:
        return self.usual.warnings(table, coarsest, layout)


class Several(OfMeans):
    """The columns of its parts stand side by side, and their features are padded with zeros to one number."""

    def __init__(self, parts: Mapping[str, Estimand]) -> None:
        self.parts = dict(sorted(parts.items()))
        self.pilot, self.fewest = (max(getattr(part, name) for part in parts.values()) for name in ("pilot", "fewest"))
        self.is_discontinuous = any(part.is_discontinuous for part in parts.values())
        self.finite_moment = max(part.finite_moment for part in parts.values())
        self._layout: Layout | None = None

    @property
    def tracked(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(sorted({a for part in self.parts.values() for a, _ in part.products(1)}))

    def _placed(self, layout: Layout | None = None) -> Iterator[tuple[Estimand, slice]]:
        """Each part, with its share of the anchor, and its columns. It remembers the output's layout."""
        self._layout = layout = layout or self._layout
        assert layout is not None
        edges = itertools.accumulate(
            (part.columns(require_real(layout, "a dict of statistics")) for part in self.parts.values()), initial=0
        )
        for part, (start, stop) in zip(self.parts.values(), itertools.pairwise(edges), strict=True):
            part.placement = None if self.placement is None else self.placement[:, start:stop]
            yield part, slice(start, stop)

    def prepare(self) -> None:
        for part in self.parts.values():
            part.prepare()

    def identity(self) -> Hashable:
        return tuple(part.identity() for part in self.parts.values())

    def columns(self, layout: Layout) -> int:
        return sum(part.columns(layout) for part in self.parts.values())

    def first_placement(self, outputs: Array, layout: Layout) -> Array:
        return namespace(outputs).concatenate(
            [part.first_placement(outputs, layout) for part, _ in self._placed(layout)], 1
        )

    def series(self, output: Array, layout: Layout) -> list[Array]:
        xp = namespace(output)
        each = [part.series(output, layout) for part, _ in self._placed(layout)]
        padded = ([*own, *[xp.zeros_like(own[0])] * (max(map(len, each)) - len(own))] for own in each)
        return [xp.concatenate(features) for features in zip(*padded, strict=True)]

    def unbounded_series(self, output: Array, layout: Layout) -> list[Array]:
        parts = [part for part, _ in self._placed(layout) if part.finite_moment]
        return [namespace(output).concatenate([x for part in parts for x in part.unbounded_series(output, layout)])]

    def read(self, total: Array, noise: Noise) -> Reading:
        xp, found = namespace(total), []
        for part, columns in self._placed():
            k = part.depth
            own = Noise(noise.covariance[:k, :k, columns], noise.last[:k, columns], noise.count)
            value, gradient, interpolation_error, better_placement = part.read(total[:k, columns], own)
            rows = (0, self.rows - len(value))
            gradient = xp.pad(gradient, (rows, (0, len(total) - k), (0, 0)))
            better_placement = (
                xp.zeros((3, value.shape[1]))
                if self.placement is None
                else part.placement
                if better_placement is None
                else better_placement
            )
            interpolation_error = xp.pad(interpolation_error + xp.zeros_like(value), (rows, (0, 0)))
            found.append(Reading(xp.pad(value, (rows, (0, 0))), gradient, interpolation_error, better_placement))
        return Reading(*(xp.concatenate(field, -1) for field in zip(*found, strict=True)))

    @property
    def rows(self) -> int:  # type: ignore[override]
        return max(part.rows for part in self.parts.values())

    @property
    def depth(self) -> int:  # type: ignore[override]
        return max(part.depth for part in self.parts.values())

    def select(self, layout: Layout) -> np.ndarray:
        positions = np.arange(self.rows * self.columns(layout)).reshape(self.rows, -1)
        return np.concatenate(
            [positions[: part.rows, at].ravel()[part.select(layout)] for part, at in self._placed(layout)]
        )

    def layout(self, layout: Layout) -> Layout:
        each = {name: part.layout(layout) for name, part in self.parts.items()}
        structure = jax.tree.structure(
            {name: own.structure.unflatten([0] * len(own.shapes)) for name, own in each.items()}
        )
        return Layout.real(structure, [shape for own in each.values() for shape in own.shapes])

    def bounds(self, layout: Layout) -> Bounds:
        whole = ((-np.inf, np.inf),)
        return sum((part.bounds(layout) or whole * len(part.layout(layout).shapes) for part in self.parts.values()), ())

    def _by_part(self, flat: np.ndarray, layout: Layout) -> Iterator[tuple[str, Estimand, np.ndarray]]:
        ends = np.cumsum([part.layout(layout).size for part in self.parts.values()])
        return zip(self.parts, self.parts.values(), np.split(flat, ends[:-1]), strict=True)

    def failed_checks(self, table: LevelStatistics, layout: Layout) -> list[str]:
        parts = self._by_part(table.value, layout)
        return [
            f"in {name!r}, {x}"
            for name, part, value in parts
            for x in part.failed_checks(table._replace(value=value), layout)
        ]

    def needed_samples(self, coarsest: Moments) -> float:
        return max(part.needed_samples(own) for part, own in self._moments_by_part(coarsest))

    def too_few_samples(self, coarsest: Moments) -> list[str]:
        return [said for part, own in self._moments_by_part(coarsest) for said in part.too_few_samples(own)]

    def _moments_by_part(self, moments: Moments) -> Iterator[tuple[Estimand, Moments]]:
        for part, columns in self._placed():
            yield part, jax.tree.map(operator.itemgetter((..., columns)), moments)

    def description(self) -> dict[str, PyTree]:
        found = {name: own for name, part in self.parts.items() if (own := part.description())}
        return {key: {name: own[key] for name, own in found.items()} for key in next(iter(found.values()), ())}
