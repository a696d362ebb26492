"""The models of an ensemble: read from the user's arguments, and sampled in groups."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxmlmc.common.argument_checks import positive, whole
from jaxmlmc.common.types import Args, Array, Function, Laws, Level, PyTree, Samples
from jaxmlmc.control.sampling_loop import Run
from jaxmlmc.designs.ensemble import control_variate_statistics
from jaxmlmc.kernels.black_box_calls import Simulator
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.model import Model, coarsest, is_measured, nominal_cost, single_index
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.stats import model_groups
from jaxmlmc.stats.estimand import Estimand
from jaxmlmc.stats.stream_names import StreamName

Models = Model | Sequence[Model | Function]


class Members:
    """The models, best first, each bound to the run by itself so that black boxes and JAX functions can mix."""

    def __init__(self, run: Run, models: Models, costs: Sequence[float] | None, inputs: Laws) -> None:
        listed = _listed(models, inputs)
        self.costs = _costs(costs, listed)
        # The sampler sizes its batches by a stream's cost over its model's.
        unit = functools.partial(_constant, float(self.costs.min()))
        bound = dict[Model, BoundModel]()
        for model, _ in listed:
            bound[model] = bound.get(model) or run.bind(dataclasses.replace(model, cost=unit))
        self.all = [(bound[model], level) for model, level in listed]
        for member, level in self.all:
            member.prepare(level)
        self._check_layouts()

    def __len__(self) -> int:
        return len(self.all)

    def by_group(self, samples: Samples, takes_groups: bool) -> dict[model_groups.Group, float]:
        """Fixed counts. Those given by model are nested: each is run on the samples of those with fewer."""
        models = range(len(self))
        if isinstance(samples, Mapping) and takes_groups:
            for group in samples:
                if not (isinstance(group, tuple) and group and set(group) <= set(models)):
                    raise ValueError(f"a group in samples must be a tuple of numbers below {len(models)}: {group!r}")
            counts = {tuple(sorted(set(map(int, g)))): whole(f"samples[{g}]", n) for g, n in samples.items()}
        else:
            if np.shape(samples) != (len(models),):
                raise ValueError(f"samples must have one count for each of the {len(models)} models, got {samples!r}")
            runs = [whole("samples", n) for n in samples]
            if any(0 < n < runs[0] for n in runs):
                raise ValueError(f"samples must give each model at least the count of the first, or 0; got {samples!r}")
            steps = itertools.pairwise(sorted({0, *runs}))
            counts = {tuple(i for i in models if runs[i] > a): b - a for a, b in steps}
        if not any(0 in group and n for group, n in counts.items()):
            raise ValueError("samples must include the first model, whose mean is wanted")
        return {group: n for group, n in counts.items() if n}

    def stream(self, name: StreamName, statistic: Estimand) -> Stream:
        """The models ``name.numbers`` on common outcomes."""
        group = name.numbers

        def variables(outputs: Sequence[Array]) -> Sequence[Array]:
            self._check_layouts()
            return control_variate_statistics.variables(
                [statistic.features(output, self.all[group[0]][0].layout) for output in outputs]
            )

        calls = tuple(model.single(level) for model, level in (self.all[i] for i in group))
        return Stream(
            name,
            calls,
            float(self.costs[list(group)].sum()),
            variables,
            control_variate_statistics.products(len(group), statistic.accumulator.feature_count),
        )

    def _check_layouts(self) -> None:
        known = [(i, member.layout) for i, (member, _) in enumerate(self.all) if member.has_layout]
        for i, layout in known[1:]:
            if not layout.matches(known[0][1]):
                raise ValueError(
                    f"all models must have the same output, but model {known[0][0]} gives {known[0][1].describe()} "
                    f"and model {i} gives {layout.describe()}"
                )


def _constant(value: float, level: Level) -> float:
    return value


def _listed(models: Models, inputs: Laws) -> list[tuple[Model, Level]]:
    """Each model with its level. A plain function takes ``inputs``, or else those of the first model that has any."""
    if isinstance(models, Model):
        if single_index(models, "an ensemble").max_level is None:
            raise ValueError("models is a Model without max_level; set it to the level whose mean is wanted")
        model = models if inputs is None else dataclasses.replace(models, inputs=inputs)
        return [(model, level) for level in range(models.max_level, models.min_level - 1, -1)]  # type: ignore[arg-type]
    if not isinstance(models, list | tuple) or not models:
        hint = "; the models come first and the key second" if hasattr(models, "dtype") else ""
        raise TypeError(f"models must be a list of functions, best first, or a Model; got {models!r}{hint}")
    declared = [inputs, *(model.inputs for model in models if isinstance(model, Model))]
    shared = next((laws for laws in declared if laws is not None), None)
    listed = []
    for i, model in enumerate(models):
        if not isinstance(model, Model):
            if not callable(model):
                raise TypeError(f"models[{i}] must be a function or a Model, got {model!r}")
            model = Model(_with_level(model), inputs=shared, max_level=0)
        elif model.max_level is None and not isinstance(model.fn, Simulator):
            raise ValueError(f"models[{i}] is a Model without max_level; set it to the level to run")
        listed.append((model, coarsest(model) if model.max_level is None else model.max_level))
    return listed


def _costs(costs: Sequence[float] | None, listed: list[tuple[Model, Level]]) -> np.ndarray:
    if costs is None:
        one_model = len({model for model, _ in listed}) == 1
        if any(is_measured(model) or not (one_model or model.cost) for model, _ in listed):
            raise TypeError("give costs: the cost of one call of each model, in any unit")
        return np.array([nominal_cost(*member) for member in listed])
    if np.shape(costs) != (len(listed),):
        raise ValueError(f"costs must have one number for each of the {len(listed)} models, got {costs!r}")
    return np.array([positive(f"costs[{i}]", cost) for i, cost in enumerate(costs)])


def _with_level(function: Function) -> Function:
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


def known_covariance(given: PyTree, models: int) -> np.ndarray:
    """``covariance=`` as an array ``(entries, models, models)``."""
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(given, is_leaf=_is_nested_list)]
    if not leaves or any(leaf.shape[:2] != (models, models) for leaf in leaves):
        raise ValueError(
            f"covariance must have the shape ({models}, {models}), followed by that of the output; got "
            f"{', '.join(str(leaf.shape) for leaf in leaves)}"
        )
    matrices = np.concatenate([leaf.reshape(models, models, -1) for leaf in leaves], axis=2).transpose(2, 0, 1)
    if np.isfinite(matrices).all():
        deviation = np.sqrt(np.abs(np.einsum("eii->ei", matrices)))
        deviation[deviation == 0] = 1
        scaled = matrices / deviation[:, :, None] / deviation[:, None]
        if np.allclose(scaled, scaled.transpose(0, 2, 1), atol=1e-6) and np.linalg.eigvalsh(scaled).min() > -1e-6:
            return matrices
    raise ValueError("covariance must be finite, symmetric and positive semidefinite")


def _is_nested_list(node: PyTree) -> bool:
    items = node if isinstance(node, list | tuple) else ()
    return bool(items) and not any(isinstance(item, dict) or getattr(item, "ndim", 0) > 1 for item in items)
