"""The models of an ensemble: read from the user's arguments, and sampled in groups."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxmlmc.common.argument_checks import positive, whole
from jaxmlmc.common.types import Args, Array, Function, Laws, Level, PyTree, Samples
from jaxmlmc.control.running_estimate import Counts
from jaxmlmc.control.sampling_loop import Run
from jaxmlmc.designs.ensemble import control_variate_statistics
from jaxmlmc.kernels.black_box_calls import Simulator
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.model import Model, as_index, coarsest, is_measured, nominal_cost, single_index
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.stats.estimand import Estimand
from jaxmlmc.stats.model_groups import Group, GroupCounts
from jaxmlmc.stats.stream_names import StreamName

Models = Model | Sequence[Model | Function]
"""An ensemble as the user gives it: the levels of one model, or a list of models and functions, best first."""


def group_name(group: Group) -> StreamName:
    """Return the name of the stream that runs these models on common outcomes."""
    return StreamName("models", *group)


def by_name(counts: GroupCounts) -> Counts:
    """Return the counts of some groups under the names of their streams."""
    return {group_name(group): count for group, count in counts.items()}


class Member(NamedTuple):
    """One model of an ensemble, and the level at which it runs."""

    model: BoundModel
    level: Level


class Members:
    """The models of an ensemble. Each is bound to the run by itself, so that black boxes and JAX functions can mix.

    Attributes:
        all: The members, best first. The mean of the first is wanted.
        costs: The cost of one run of each.
    """

    def __init__(self, run: Run, models: Models, costs: Sequence[float] | None, inputs: Laws) -> None:
        listed = _with_levels(models, inputs)
        self.costs = _read_costs(costs, listed)
        # The sampler sizes its batches by a stream's cost over its model's, so all models state the same one.
        common_cost = functools.partial(_constant_cost, float(self.costs.min()))
        bound: dict[Model, BoundModel] = {}
        for model, _ in listed:
            if model not in bound:
                bound[model] = run.bind(dataclasses.replace(model, cost=common_cost))
        self.all = [Member(bound[model], level) for model, level in listed]
        for member in self.all:
            member.model.prepare(member.level)
        traced = [model.layout.structure for model in bound.values() if model.has_layout]
        for black_box in bound.values():
            black_box.needs_number = any(map(jax.tree_util.treedef_is_leaf, traced))
        self._check_layouts()

    def __len__(self) -> int:
        return len(self.all)

    def cost_of(self, group: Group) -> float:
        """Return the cost of one sample of a group."""
        return float(self.costs[list(group)].sum())

    def stream(self, name: StreamName, statistic: Estimand) -> Stream:
        """Return the stream that runs the models ``name.numbers`` on common outcomes."""
        group = name.numbers
        members = [self.all[number] for number in group]
        for member in members:
            member.model.needed_pair = self.all[0].model.needed_pair  # The statistic has been shown only the first.

        def variables(outputs: Sequence[Array]) -> Sequence[Array]:
            self._check_layouts()  # That of a black box is known only once it has run.
            layout = members[0].model.layout
            return control_variate_statistics.variables([statistic.features(output, layout) for output in outputs])

        calls = tuple(member.model.single(member.level) for member in members)
        products = control_variate_statistics.products(len(group), statistic.accumulator.feature_count)
        return Stream(name, calls, self.cost_of(group), variables, products)

    def _check_layouts(self) -> None:
        """Raise if two models are known to have different outputs."""
        known = [(number, member.model.layout) for number, member in enumerate(self.all) if member.model.has_layout]
        for number, layout in known[1:]:
            first_number, first_layout = known[0]
            if not layout.matches(first_layout):
                raise ValueError(
                    f"all models must have the same output, but model {first_number} gives {first_layout.describe()} "
                    f"and model {number} gives {layout.describe()}"
                )


def _constant_cost(cost: float, level: Level) -> float:
    return cost


def _with_levels(models: Models, inputs: Laws) -> list[tuple[Model, Level]]:
    """Return each model with its level. A plain function takes ``inputs``, or those of the first model that has any."""
    if isinstance(models, Model):
        return _levels_of(models, inputs)
    if not isinstance(models, list | tuple) or not models:
        hint = "; the models come first and the key second" if hasattr(models, "dtype") else ""
        raise TypeError(f"models must be a list of functions, best first, or a Model; got {models!r}{hint}")
    declared = [inputs, *(model.inputs for model in models if isinstance(model, Model))]
    shared_inputs = next((laws for laws in declared if laws is not None), None)
    listed = []
    for i, model in enumerate(models):
        if not isinstance(model, Model):
            if not callable(model):
                raise TypeError(f"models[{i}] must be a function or a Model, got {model!r}")
            model = Model(_ignoring_level(model), inputs=shared_inputs, max_level=0)
        elif model.max_level is None and not isinstance(model.fn, Simulator):
            raise ValueError(f"models[{i}] is a Model without max_level; set it to the level to run")
        listed.append((model, coarsest(model) if model.max_level is None else model.max_level))
    return listed


def _levels_of(model: Model, inputs: Laws) -> list[tuple[Model, Level]]:
    """Return all levels of one model as an ensemble, the finest first."""
    max_level = single_index(model, "an ensemble").max_level
    if max_level is None:
        raise ValueError("models is a Model without max_level; set it to the level whose mean is wanted")
    if inputs is not None:
        model = dataclasses.replace(model, inputs=inputs)
    levels = range(as_index(model.min_level)[0], as_index(max_level)[0] + 1)
    return [(model, level) for level in reversed(levels)]


def _ignoring_level(function: Function) -> Function:
    """Return a model's ``fn`` that calls a function which takes no level."""

    def fn(x: PyTree, level: Level, *args: Args) -> PyTree:
        try:
            return function(x, *args)
        except TypeError as error:
            if "positional argument" in str(error):
                raise TypeError(
                    "each of models takes a key (or a draw of inputs) and no level, and then args if those are given"
                ) from error
            raise

    return fn


def _read_costs(costs: Sequence[float] | None, listed: list[tuple[Model, Level]]) -> np.ndarray:
    """Return the cost of one run of each model: the given one, or else its own, if those can be compared."""
    if costs is None:
        is_one_model = len({model for model, _ in listed}) == 1
        if any(is_measured(model) or not (is_one_model or model.cost) for model, _ in listed):
            raise TypeError("give costs: the cost of one call of each model, in any unit")
        return np.array([nominal_cost(model, level) for model, level in listed])
    if np.shape(costs) != (len(listed),):
        raise ValueError(f"costs must have one number for each of the {len(listed)} models, got {costs!r}")
    return np.array([positive(f"costs[{i}]", cost) for i, cost in enumerate(costs)])


def read_samples(samples: Samples, models: int, *, takes_groups: bool) -> GroupCounts:
    """Return the argument ``samples`` as counts of groups, without those that have none."""
    if isinstance(samples, Mapping) and takes_groups:
        counts = _counts_given_by_group(samples, models)
    else:
        counts = _counts_given_by_model(samples, models)
    if not any(0 in group and count for group, count in counts.items()):
        raise ValueError("samples must include the first model, whose mean is wanted")
    return {group: count for group, count in counts.items() if count}


def _counts_given_by_group(samples: Mapping[PyTree, float], models: int) -> dict[Group, int]:
    for group in samples:
        if not (isinstance(group, tuple) and group and set(group) <= set(range(models))):
            raise ValueError(f"a group in samples must be a tuple of numbers below {models}: {group!r}")
    return {tuple(sorted(set(map(int, group)))): whole(f"samples[{group}]", count) for group, count in samples.items()}


def _counts_given_by_model(samples: PyTree, models: int) -> dict[Group, int]:
    """Return nested groups, in which each model is run on all the samples of the models that have fewer."""
    if np.shape(samples) != (models,):
        raise ValueError(f"samples must have one count for each of the {models} models, got {samples!r}")
    runs = [whole("samples", count) for count in samples]
    if any(0 < count < runs[0] for count in runs):
        raise ValueError(f"samples must give each model at least the count of the first, or 0; got {samples!r}")
    counts = {}
    for fewer, more in itertools.pairwise(sorted({0, *runs})):
        group = tuple(model for model in range(models) if runs[model] > fewer)
        counts[group] = more - fewer
    return counts


def read_covariance(given: PyTree, models: int) -> np.ndarray:
    """Return the argument ``covariance`` as an array of shape ``(components, models, models)``."""
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(given, is_leaf=_is_nested_list)]
    if not leaves or any(leaf.shape[:2] != (models, models) for leaf in leaves):
        raise ValueError(
            f"covariance must have the shape ({models}, {models}), followed by that of the output; got "
            f"{', '.join(str(leaf.shape) for leaf in leaves)}"
        )
    matrices = np.concatenate([leaf.reshape(models, models, -1) for leaf in leaves], axis=2).transpose(2, 0, 1)
    if not _are_covariances(matrices):
        raise ValueError("covariance must be finite, symmetric and positive semidefinite")
    return matrices


def _are_covariances(matrices: np.ndarray) -> bool:
    """Return whether all matrices are finite, and as correlations symmetric and semidefinite up to rounding."""
    if not np.isfinite(matrices).all():
        return False
    deviation = np.sqrt(np.abs(np.einsum("eii->ei", matrices)))
    deviation[deviation == 0] = 1
    correlation = matrices / deviation[:, :, None] / deviation[:, None]
    is_symmetric = np.allclose(correlation, correlation.transpose(0, 2, 1), atol=1e-6)
    return bool(is_symmetric and np.linalg.eigvalsh(correlation).min() > -1e-6)


def _is_nested_list(node: PyTree) -> bool:
    """Return whether a node of a pytree is an array written as lists, and not a container of matrices."""
    if not isinstance(node, list | tuple) or not node:
        return False
    return not any(isinstance(item, dict) or getattr(item, "ndim", 0) > 1 for item in node)
