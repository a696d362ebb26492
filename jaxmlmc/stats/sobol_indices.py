"""Sobol' indices as a statistic of a pick-and-freeze design."""

import dataclasses
import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array, PyTree, Tolerance
from jaxmlmc.stats.accumulators import Covariances, TermEstimate, WeightedCovariance
from jaxmlmc.stats.array_namespace import divide, namespace
from jaxmlmc.stats.estimand import Bounds, Estimand, Noise, Reading, require_real
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.named_statistics import COVARIANCE_TRAITS

Groups = Sequence[Sequence[Hashable]] | Mapping[Hashable, Sequence[Hashable]]
"""The argument ``groups`` of ``sobol``."""
Subset = frozenset[int]
"""Some of the inputs, by their numbers."""
SignedSum = dict[Subset, int]
"""The sign with which the change ``D`` of each subset enters a sum."""

MOST_INTERACTING_MEMBERS = 5
"""The largest group whose interaction is computed. That of ``n`` members needs ``2**n - 1`` evaluations."""

# The features of a column.
_F_A, _F_B, _D = range(3)
# The values of a column. The first three are also the numbers of the totals behind them.
_CLOSED, _TOTAL, _VARIANCE, _NOT_COMPUTED = range(4)


class PickAndFreeze(NamedTuple):
    """What only Sobol' indices ask of a design. The defaults are those of any other statistic.

    Attributes:
        mixtures: For each evaluation in a sample, whether each standard number comes from the second draw.
        settings: What a saved run must share besides the name of the statistic.
        tolerance: Turns the user's ``rmse`` or ``rtol`` into one for the whole result.
    """

    mixtures: tuple[tuple[bool, ...], ...] = ()
    settings: Mapping[str, str] = {}
    tolerance: Callable[[Tolerance], Tolerance] = lambda given: given


def pick_and_freeze(statistic: Estimand) -> PickAndFreeze:
    """Return what the statistic asks of a design for Sobol' indices, which is nothing if it is another statistic."""
    if isinstance(statistic, SobolIndices):
        return PickAndFreeze(statistic.mixtures, statistic.settings, statistic.tolerance)
    return PickAndFreeze()


class _SobolCovariances(Covariances):
    """The totals are ``Cov(f(B), D)``, ``Var(D) / 2``, and the variance ``V`` from both draws."""

    def __init__(self) -> None:
        super().__init__(
            [WeightedCovariance(1.0, _F_B, _D)],
            [WeightedCovariance(0.5, _D, _D)],
            [WeightedCovariance(0.5, _F_A, _F_A), WeightedCovariance(0.5, _F_B, _F_B)],
        )

    def term(self, moments: Moments, corners: int) -> TermEstimate:
        """Give the first term the larger kurtosis of the two draws, since a rare value may have come up in only one."""
        term = super().term(moments, corners)
        if corners > 1:
            return term
        return term._replace(kurtosis=namespace(moments.gram).maximum(term.kurtosis, moments.kurtosis(_F_B)))

    def significant(self, totals: Array, resolution: Array) -> Array:
        """Return zeros for an output that varies by only a few roundings, and so is a constant."""
        return totals * (abs(totals[_VARIANCE]) > 16 * resolution[_VARIANCE])


class SobolIndices(Estimand):
    """A sample is two independent draws, A and B, and the outputs at some mixtures of them.

    With the *change* ``D = f(A with u from B) - f(A)``, the closed index of the subset ``u`` is ``Cov(f(B), D) / V``
    and its total index is ``Var(D) / 2V``. Both are covariances, so an offset in the output changes nothing, and both
    are exactly 0 for an input that the model ignores. A column is one output component of a signed sum of changes. The
    sum has a single change, unless it is for an interaction.

    Args:
        factors: The structure of the inputs, with the numbers 0, 1, 2 and so on for those that get an index.
        widths: For each of those, how many standard numbers it is made from.
        groups: The groups of inputs, as ``sobol`` takes them.
    """

    name = "sobol"
    traits = dataclasses.replace(COVARIANCE_TRAITS, has_one_unit=True, is_pick_and_freeze=True)
    accumulator = _SobolCovariances()

    def __init__(self, factors: PyTree, widths: Sequence[int], groups: Groups | None) -> None:
        self._input_count = len(widths)
        self._sums: list[SignedSum] = [{frozenset([number]): 1} for number in range(self._input_count)]
        """The sums to estimate: one for each input, and then those that the groups need."""
        self._sum_numbers = {"first": factors}
        """For some parts of the result, the number of the sum behind each index, or -1 if it is not computed."""
        if groups is not None:
            members = {name: _members(factors, name, group) for name, group in _named(groups).items()}
            self._sum_numbers["closed"] = {name: self._add({_union(each): 1}) for name, each in members.items()}
            self._sum_numbers["interaction"] = {name: self._add_interaction(each) for name, each in members.items()}
        self._subsets = list(dict.fromkeys(subset for signed_sum in self._sums for subset in signed_sum))

        input_of_number = np.repeat(range(self._input_count), widths)
        taken_from_b = ((), range(self._input_count), *self._subsets)
        self.mixtures = tuple(tuple(owner in subset for owner in input_of_number) for subset in taken_from_b)
        group_sums = [
            sorted((sorted(subset), sign) for subset, sign in signed_sum.items())
            for signed_sum in self._sums[self._input_count :]
        ]
        self.settings = {"groups": repr(group_sums)}

    def _add(self, signed_sum: SignedSum) -> np.ndarray:
        """Add a sum to those that are estimated, unless it is among them, and return its number."""
        if signed_sum not in self._sums:
            self._sums.append(signed_sum)
        return np.array(self._sums.index(signed_sum))

    def _add_interaction(self, members: list[Subset]) -> np.ndarray:
        """Add the sum for an interaction, and return its number, or -1 if there are too many members.

        The interaction follows by inclusion and exclusion from the closed indices of all choices of members.
        """
        if len(members) > MOST_INTERACTING_MEMBERS:
            return np.array(-1)
        choices = [choice for size in range(1, len(members) + 1) for choice in itertools.combinations(members, size)]
        return self._add({_union(choice): (-1) ** (len(members) - len(choice)) for choice in choices})

    def features(self, output: Array, layout: Layout) -> list[Array]:
        """Return ``f(A)``, ``f(B)`` and the sum of changes for each column. ``output`` holds all the mixtures."""
        xp = namespace(output)
        by_mixture = output.reshape(require_real(layout, "sobol").size, len(self.mixtures), -1).swapaxes(0, 1)
        changes = by_mixture[2:] - by_mixture[:1]  # The first two mixtures are A and B, and the others the subsets.
        group_sums = [
            sum(sign * changes[self._subsets.index(subset)] for subset, sign in signed_sum.items())
            for signed_sum in self._sums[self._input_count :]
        ]
        sums = xp.concatenate([changes[: self._input_count], xp.stack(group_sums)]) if group_sums else changes
        at_a = xp.tile(by_mixture[0], (len(self._sums), 1))
        at_b = xp.tile(by_mixture[1], (len(self._sums), 1))
        return [at_a, at_b, sums.reshape(-1, by_mixture.shape[-1])]

    def read(self, totals: Array, noise: Noise) -> Reading:
        """Return the closed index, the total index, the variance, and a NaN for the indices that are not computed."""
        xp = namespace(totals)
        closed, total, variance = totals
        scale = divide(1.0, variance)
        zero = xp.zeros_like(variance)
        values = [divide(closed, variance, np.nan), divide(total, variance, np.nan), variance, zero + np.nan]
        gradient = [
            [scale, zero, -closed * scale * scale],
            [zero, scale, -total * scale * scale],
            [zero, zero, zero + 1],
            [zero, zero, zero],
        ]
        return Reading(xp.stack(values), xp.asarray(gradient))

    def layout(self, layout: Layout) -> Layout:
        leaves, structure = jax.tree.flatten(self._positions(require_real(layout, "sobol")))
        return Layout.real(structure, [np.shape(leaf) for leaf in leaves])

    def bounds(self, layout: Layout) -> Bounds:
        paths = jax.tree.leaves_with_path(self._positions(layout))
        return tuple((0.0, np.inf if path[0].key == "variance" else 1.0) for path, _ in paths)

    def columns(self, layout: Layout) -> int:
        return len(self._sums) * layout.size

    def select(self, layout: Layout) -> np.ndarray:
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self._positions(layout))])

    def tolerance(self, given: Tolerance) -> Tolerance:
        """Return a tolerance for every part of the result. One that does not name its parts is for the indices."""
        names = [*self._sum_numbers, "total", "variance"]
        if isinstance(given, dict) and given.keys() <= set(names):
            return dict.fromkeys(names, np.inf) | given
        tightest = min(np.min(leaf) for leaf in jax.tree.leaves(given))
        return dict.fromkeys(names, tightest) | {"first": given, "total": given, "variance": np.inf}

    def _positions(self, layout: Layout) -> dict[str, PyTree]:
        """Return a pytree like the result, which holds the position of each number among the values of :meth:`read`."""
        sum_count = len(self._sums)

        def positions_of(value: int, sum_numbers: PyTree) -> PyTree:
            def of_leaf(number: np.ndarray) -> PyTree:
                start = np.where(number < 0, _NOT_COMPUTED * sum_count, value * sum_count + number) * layout.size
                return layout.unravel(start[..., None] + np.arange(layout.size))

            return jax.tree.map(of_leaf, sum_numbers)

        positions = {name: positions_of(_CLOSED, numbers) for name, numbers in self._sum_numbers.items()}
        positions["total"] = positions_of(_TOTAL, self._sum_numbers["first"])
        positions["variance"] = positions_of(_VARIANCE, np.array(0))
        return positions


def _members(factors: PyTree, name: Hashable, group: Sequence[Hashable]) -> list[Subset]:
    """Return the inputs of each member of a group, or raise a ``ValueError`` if there are none or they overlap."""
    members = [_inputs_of(factors, member) for member in group]
    if not members or sum(map(len, members)) != len(_union(members)):
        raise ValueError(f"groups: {name!r} must name at least one input, and none twice")
    return members


def _inputs_of(factors: PyTree, member: Hashable) -> Subset:
    """Return the inputs under ``member``, which is a key or a position in ``factors``, or a tuple of those."""
    path = member if isinstance(member, tuple) else (member,)
    node = factors
    try:
        for step in path:
            is_field = isinstance(step, str) and hasattr(node, "_fields")
            node = getattr(node, step) if is_field else node[step]
    except (KeyError, IndexError, TypeError, AttributeError):
        shapes = jax.tree.map(np.shape, factors)
        raise ValueError(f"groups: {member!r} is not among the inputs, whose shapes are {shapes}") from None
    return frozenset(int(number) for leaf in jax.tree.leaves(node) for number in np.ravel(leaf))


def _union(subsets: Sequence[Subset]) -> Subset:
    return frozenset().union(*subsets)


def _named(groups: Groups) -> Mapping[Hashable, Sequence[Hashable]]:
    """Return the groups by name, where a group in a list is named by its members. Raise if they have another form."""
    listed: Sequence[Sequence[Hashable]] = ()
    if isinstance(groups, Mapping):
        listed = list(groups.values())
    elif isinstance(groups, list | tuple):
        listed = groups
    if not listed or not all(isinstance(group, list | tuple | range) for group in listed):
        raise TypeError(f'groups must be a list or a dict of lists of inputs, such as [("a", "b")]; got {groups!r}')
    return groups if isinstance(groups, Mapping) else {tuple(group): group for group in groups}
