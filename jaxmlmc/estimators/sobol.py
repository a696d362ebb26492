"""Multilevel Sobol' indices."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxmlmc import inputs as laws
from jaxmlmc.errors import whole
from jaxmlmc.estimators.adaptive import Adaptive
from jaxmlmc.estimators.mlqmc import Doubling, Scrambled
from jaxmlmc.estimators.target import Target
from jaxmlmc.estimators.telescope import Assessment, Telescope
from jaxmlmc.kernels.bound import BoundModel
from jaxmlmc.model import Model, as_model, inputs_at, inputs_grow, on_inputs, single_index
from jaxmlmc.result import Result, SobolResult
from jaxmlmc.runtime import Runtime
from jaxmlmc.sampling.run import Run
from jaxmlmc.stats.arrays import Array, namespace
from jaxmlmc.stats.indices import Indices

_MOST_MEMBERS = 5  # the interaction of n members needs 2**n - 1 evaluations


def sobol(
    model: Any,
    key: Any,
    *,
    rmse: Any = None,
    rtol: Any = None,
    budget: float | None = None,
    samples: Any = None,
    groups: Any = None,
    replicates: int | None = None,
    args: Any = None,
    resume: Result | None = None,
    runtime: Runtime | None = None,
) -> SobolResult:
    """First-order and total Sobol' indices of every input, from one multilevel pick-and-freeze design.

    The result has the parts ``first``, ``total`` and ``variance``, each with ``value``, ``stderr`` and ``interval()``.
    The indices have the structure of ``inputs``, and within that the structure of the output. Those of a constant
    output are NaN. A sample costs two calls of the model, and one more for each input.

    Args:
        model: A :class:`Model` with ``inputs``. Use ``max_level=0`` for one without levels.
        key: A JAX key.
        rmse: The error allowed in each index, or a dict with one for ``"first"``, ``"total"`` or ``"variance"``.
        groups: Sets of inputs, as a list or a dict of lists. A member is a key or a position in ``inputs``, or a
            tuple of them to reach further in. The result gains ``closed`` and ``interaction``, each a dict by group.
        replicates: Sample on this many scrambled Sobol' sequences, as :func:`mlqmc` does. 16 is a good number.

    The other arguments are those of :func:`mlmc`.

    Example:
        >>> import jax, jaxmlmc as ml
        >>> inputs = {"a": ml.Normal(0, 1), "b": ml.Normal(0, 2)}
        >>> model = ml.Model(lambda x, level: x["a"] + x["b"], inputs=inputs, max_level=0)
        >>> print(f"{ml.sobol(model, jax.random.key(0), rmse=5e-3).first.value['b']:.1f}")
        0.8

    Reference:
        Mycek and De Lozzo, *Multilevel Monte Carlo covariance estimation for the computation of Sobol' indices*.
    """
    model, target = on_inputs(single_index(as_model(model), "sobol"), "sobol"), Target(rmse, rtol, budget, samples)
    design = Design(model, groups)
    with Run(key, args, runtime) as run:
        if replicates is None:
            method = Adaptive(run, PickFreeze(run.bind(model), design), target)
        else:
            method = Doubling(
                run, ScrambledPickFreeze(run.bind(model), design, whole("replicates", replicates, 2)), target
            )
        result = run.solve(method, resume)
    assert isinstance(result, SobolResult)
    return result


class Design:
    """Which factors each evaluation takes from B, and how the evaluations add up to the columns of ``Indices``.

    Each number in ``inputs`` is a factor. Where inputs grow with the level, each law is.
    """

    def __init__(self, model: Model, groups: Any) -> None:
        given, structure = laws.flatten_laws(inputs_at(model, 0))
        shapes = [() if inputs_grow(model) else laws.law_shape(law) for law in given]
        self.size = sum(map(math.prod, shapes))
        self.factors = structure.unflatten(laws.unpack(np.arange(self.size), shapes))
        self.columns: list[dict[frozenset[int], int]] = [{frozenset([i]): 1} for i in range(self.size)]
        self.parts = {"first": self.factors}
        if groups is not None:
            members = {name: self._members(name, group) for name, group in _named(groups).items()}
            self.parts["closed"] = {name: self._column({_union(sets): 1}) for name, sets in members.items()}
            self.parts["interaction"] = {name: self._interaction(sets) for name, sets in members.items()}
        self.subsets = list(dict.fromkeys(subset for column in self.columns for subset in column))

    def _members(self, name: Any, group: Any) -> list[frozenset[int]]:
        sets = []
        for member in group:
            try:
                node = self.factors
                for step in member if isinstance(member, tuple) else (member,):
                    node = getattr(node, step) if isinstance(step, str) and hasattr(node, "_fields") else node[step]
            except (KeyError, IndexError, TypeError, AttributeError):
                known = jax.tree.map(np.shape, self.factors)
                raise ValueError(f"groups: {member!r} is not among the inputs, whose shapes are {known}") from None
            sets.append(frozenset(int(i) for leaf in jax.tree.leaves(node) for i in np.ravel(leaf)))
        if not sets or sum(map(len, sets)) != len(_union(sets)):
            raise ValueError(f"groups: {name!r} must name at least one input, and none twice")
        return sets

    def _column(self, column: dict[frozenset[int], int]) -> np.ndarray:
        if column not in self.columns:
            self.columns.append(column)
        return np.array(self.columns.index(column))

    def _interaction(self, sets: list[frozenset[int]]) -> np.ndarray:
        """By inclusion and exclusion over the closed indices of the subsets."""
        if len(sets) > _MOST_MEMBERS:
            return np.array(-1)
        chosen = (subset for n in range(1, len(sets) + 1) for subset in itertools.combinations(sets, n))
        return self._column({_union(subset): (-1) ** (len(sets) - len(subset)) for subset in chosen})

    @property
    def mixtures(self) -> tuple[tuple[bool, ...], ...]:
        """A, then B, then A with each subset from B."""
        return tuple(tuple(i in subset for i in range(self.size)) for subset in ((), range(self.size), *self.subsets))

    def differences(self, output: Array) -> Array:
        """From the outputs for :attr:`mixtures` to the flat output that ``Indices`` takes."""
        xp, runs = namespace(output), output.reshape(len(output), 2 + len(self.subsets), -1).swapaxes(0, 1)
        change = runs[2:] - runs[:1]
        extra: list[Array] = [
            xp.stack([sum(sign * change[self.subsets.index(s)] for s, sign in c.items())])
            for c in self.columns[self.size :]
        ]
        return xp.concatenate([runs[:2], change[: self.size], *extra]).reshape(-1, runs.shape[-1])


def _union(sets: Sequence[frozenset[int]]) -> frozenset[int]:
    return frozenset().union(*sets)


def _named(groups: Any) -> Mapping[Any, Any]:
    each = groups.values() if isinstance(groups, Mapping) else groups
    if (
        not isinstance(groups, Mapping | list | tuple)
        or not each
        or not all(isinstance(g, list | tuple | range) for g in each)
    ):
        raise TypeError(f'groups must be a list or a dict of lists of inputs, such as [("a", "b")]; got {groups!r}')
    return groups if isinstance(groups, Mapping) else {tuple(group): group for group in groups}


class PickFreeze(Telescope):
    """A sample is two independent draws, A and B, and the outputs at all the mixtures of them."""

    method = "sobol"
    result_type = SobolResult

    def __init__(self, evaluator: BoundModel, design: Design, *options: Any) -> None:
        super().__init__(evaluator, Indices(design.parts, len(design.columns)), *options)
        self.design = design
        self.points = dataclasses.replace(self.points, mixtures=design.mixtures)

    @property
    def settings(self) -> dict[str, Any]:
        groups = [sorted((sorted(s), sign) for s, sign in c.items()) for c in self.design.columns[self.design.size :]]
        return super().settings | {"groups": repr(groups)}

    def variables(self, outputs: Sequence[Array]) -> Sequence[Array]:
        return super().variables(list(map(self.design.differences, outputs)))

    def tolerance(self, target: Target, value: np.ndarray) -> np.ndarray:
        """A tolerance that does not name its parts is for the indices."""
        names = [*self.design.parts, "total", "variance"]

        def by_part(given: Any) -> Any:
            if isinstance(given, dict) and given.keys() <= set(names):
                return dict.fromkeys(names, np.inf) | given
            tightest = min(np.min(leaf) for leaf in jax.tree.leaves(given))
            return dict.fromkeys(names, tightest) | {"first": given, "total": given, "variance": np.inf}

        changes = {name: by_part(given) for name in ("rmse", "rtol") if (given := getattr(target, name)) is not None}
        return super().tolerance(dataclasses.replace(target, **changes), value)

    def emphasis(self, assessment: Assessment, cost: np.ndarray) -> np.ndarray:
        return self.tolerance(Target(rmse=1.0), assessment.value)

    def plan(self, samples: tuple[int, ...]) -> None:
        return None


class ScrambledPickFreeze(PickFreeze, Scrambled):
    """A and B are the two halves of one Sobol' point."""
