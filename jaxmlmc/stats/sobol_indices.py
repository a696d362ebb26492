"""Sobol' indices as a statistic of a pick-and-freeze design."""

import itertools
from collections.abc import Hashable, Mapping, Sequence

import jax
import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array, PyTree, Tolerance
from jaxmlmc.stats.array_namespace import divide, namespace
from jaxmlmc.stats.estimand import Bounds, TermEstimate, require_real
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.named_statistics import Quadratic

Groups = Sequence[Sequence[Hashable]] | Mapping[Hashable, Sequence[Hashable]]
_MOST_MEMBERS = 5  # the interaction of n members needs 2**n - 1 evaluations


class SobolIndices(Quadratic):
    """A sample is two independent draws, A and B, and the outputs at some mixtures of them.

    With ``D = f(A with u from B) - f(A)``, the closed index of ``u`` is ``Cov(f(B), D) / V`` and its total index is
    ``Var(D) / 2V``. Both are covariances, so an offset in the output changes nothing, and both are exactly 0 for an
    input that the model ignores. A *column* is one such ``D``, or for an interaction a signed sum of them.

    Args:
        factors: The structure of the inputs, with the numbers 0, 1, 2 and so on for those that get an index.
        widths: For each of those, the standard numbers that it is made from.
        groups: As ``sobol`` takes them.
    """

    name = "sobol"
    components = (((1.0, 1, 2),), ((0.5, 2, 2),), ((0.5, 0, 0), (0.5, 1, 1)))
    has_one_unit = True

    def __init__(self, factors: PyTree, widths: Sequence[int], groups: Groups | None) -> None:
        self.size = len(widths)
        self.sums: list[dict[frozenset[int], int]] = [{frozenset([i]): 1} for i in range(self.size)]
        self.parts = {"first": factors}
        """The column of each index; -1 for one that is not computed."""
        if groups is not None:
            members = {name: _members(factors, name, group) for name, group in _named(groups).items()}
            self.parts["closed"] = {name: self._column({_union(sets): 1}) for name, sets in members.items()}
            self.parts["interaction"] = {name: self._interaction(sets) for name, sets in members.items()}
        self.subsets = list(dict.fromkeys(subset for column in self.sums for subset in column))
        from_b = ((), range(self.size), *self.subsets)
        self.mixtures = tuple(tuple(i in subset for i in np.repeat(range(self.size), widths)) for subset in from_b)
        extra = [sorted((sorted(s), sign) for s, sign in column.items()) for column in self.sums[self.size :]]
        self.settings = {"groups": repr(extra)}

    def _column(self, column: dict[frozenset[int], int]) -> np.ndarray:
        if column not in self.sums:
            self.sums.append(column)
        return np.array(self.sums.index(column))

    def _interaction(self, sets: list[frozenset[int]]) -> np.ndarray:
        """By inclusion and exclusion over the closed indices of the subsets."""
        if len(sets) > _MOST_MEMBERS:
            return np.array(-1)
        chosen = (subset for n in range(1, len(sets) + 1) for subset in itertools.combinations(sets, n))
        return self._column({_union(subset): (-1) ** (len(sets) - len(subset)) for subset in chosen})

    def series(self, output: Array, layout: Layout) -> list[Array]:
        """``f(A)``, ``f(B)`` and ``D``, for each column."""
        xp, size = namespace(output), require_real(layout, "sobol").size
        runs = output.reshape(size, len(self.mixtures), -1).swapaxes(0, 1)
        change = runs[2:] - runs[:1]
        sums = [sum(sign * change[self.subsets.index(s)] for s, sign in c.items()) for c in self.sums[self.size :]]
        columns = xp.concatenate([change[: self.size], xp.stack(sums)]) if sums else change
        return [*(xp.tile(runs[i], (len(self.sums), 1)) for i in (0, 1)), columns.reshape(-1, runs.shape[-1])]

    def terms(self, moments: Moments, corners: int) -> TermEstimate:
        """A rare value may have come up in only one of the two draws."""
        found = super().terms(moments, corners)
        both = namespace(moments.gram).maximum(found.kurtosis, moments.kurtosis(1)) if corners == 1 else found.kurtosis
        return found._replace(kurtosis=both)

    def significant(self, total: Array, resolution: Array) -> Array:
        """An output that varies by a few roundings is a constant."""
        return total * (abs(total[2]) > 16 * resolution[2])

    def bounds(self, layout: Layout) -> Bounds:
        paths = jax.tree.leaves_with_path(self._positions(layout))
        return tuple((0.0, np.inf if path[0].key == "variance" else 1.0) for path, _ in paths)

    def combine(self, total: Array) -> tuple[Array, Array]:
        """Closed index, total index, variance, and a row of NaN."""
        xp, (closed, whole, variance) = namespace(total), total
        scale, zero = divide(1.0, variance), xp.zeros_like(variance)
        values = [divide(closed, variance, np.nan), divide(whole, variance, np.nan), variance, zero + np.nan]
        gradient = [
            [scale, zero, -closed * scale * scale],
            [zero, scale, -whole * scale * scale],
            [zero, zero, zero + 1],
            [zero] * 3,
        ]
        return xp.stack(values), xp.asarray(gradient)

    def select(self, layout: Layout) -> np.ndarray:
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self._positions(layout))])

    def layout(self, layout: Layout) -> Layout:
        leaves, structure = jax.tree.flatten(self._positions(require_real(layout, "sobol")))
        return Layout.real(structure, [np.shape(leaf) for leaf in leaves])

    def tolerance(self, given: Tolerance) -> Tolerance:
        """One that does not name its parts is for the indices."""
        names = [*self.parts, "total", "variance"]
        if isinstance(given, dict) and given.keys() <= set(names):
            return dict.fromkeys(names, np.inf) | given
        tightest = min(np.min(leaf) for leaf in jax.tree.leaves(given))
        return dict.fromkeys(names, tightest) | {"first": given, "total": given, "variance": np.inf}

    def _positions(self, layout: Layout) -> dict[str, PyTree]:
        """The result, with the position of each number among the values of :meth:`combine` in its place."""

        def place(row: int, tree: PyTree) -> PyTree:
            def leaf(column: np.ndarray) -> PyTree:
                start = np.where(column < 0, 3 * len(self.sums), row * len(self.sums) + column) * layout.size
                return layout.unravel(start[..., None] + np.arange(layout.size))

            return jax.tree.map(leaf, tree)

        positions = {name: place(0, tree) for name, tree in self.parts.items()}
        return positions | {"total": place(1, self.parts["first"]), "variance": place(2, np.array(0))}


def _members(factors: PyTree, name: Hashable, group: Sequence[Hashable]) -> list[frozenset[int]]:
    sets = []
    for member in group:
        try:
            node = factors
            for step in member if isinstance(member, tuple) else (member,):
                node = getattr(node, step) if isinstance(step, str) and hasattr(node, "_fields") else node[step]
        except (KeyError, IndexError, TypeError, AttributeError):
            known = jax.tree.map(np.shape, factors)
            raise ValueError(f"groups: {member!r} is not among the inputs, whose shapes are {known}") from None
        sets.append(frozenset(int(i) for leaf in jax.tree.leaves(node) for i in np.ravel(leaf)))
    if not sets or sum(map(len, sets)) != len(_union(sets)):
        raise ValueError(f"groups: {name!r} must name at least one input, and none twice")
    return sets


def _union(sets: Sequence[frozenset[int]]) -> frozenset[int]:
    return frozenset().union(*sets)


def _named(groups: Groups) -> Mapping[Hashable, Sequence[Hashable]]:
    each = groups.values() if isinstance(groups, Mapping) else groups if isinstance(groups, list | tuple) else ()
    if not each or not all(isinstance(group, list | tuple | range) for group in each):
        raise TypeError(f'groups must be a list or a dict of lists of inputs, such as [("a", "b")]; got {groups!r}')
    return groups if isinstance(groups, Mapping) else {tuple(group): group for group in groups}
