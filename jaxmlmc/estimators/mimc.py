"""Multi-index Monte Carlo."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmlmc.errors import one_of
from jaxmlmc.estimators.adaptive import Adaptive
from jaxmlmc.estimators.control import pilot_counts
from jaxmlmc.estimators.multi_index.index_set import IndexSet
from jaxmlmc.estimators.multi_index.profit import SHAPES, Grower
from jaxmlmc.estimators.target import Target
from jaxmlmc.estimators.telescope import Assessment
from jaxmlmc.model import Model, as_level, as_model, is_exact, parts
from jaxmlmc.plan import as_counts
from jaxmlmc.result import Result
from jaxmlmc.runtime import Runtime
from jaxmlmc.sampling.run import Run, Stop
from jaxmlmc.state import Name, Tallies, spent
from jaxmlmc.stats.index_sets import Index, box, ordered, simplex
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.statistics import STATISTICS

__all__ = ["IndexSet", "mimc"]

_FEW = 12  # up to this many indices below an exact top are all sampled, which leaves no bias to estimate


def mimc(
    model: Any,
    key: Any,
    *,
    rmse: Any = None,
    rtol: Any = None,
    budget: float | None = None,
    samples: Any = None,
    statistic: str = "mean",
    index_set: str = "adaptive",
    args: Any = None,
    resume: Result | None = None,
    runtime: Runtime | None = None,
) -> Result:
    """Multi-index Monte Carlo: a statistic of a model that is refined in several directions, each on its own.

    ``E f = sum_a E D_a``, where ``D_a`` is the difference of ``f`` in every direction at once. Such terms are tiny
    where several directions are fine, so the sum leaves out the dearest grids that multilevel Monte Carlo needs.

    Args:
        model: A :class:`Model` with ``ndim``. Without it there is one direction.
        samples: Fixed counts, as a dict from index to count. With each index it must hold all those below.
        index_set: ``"adaptive"`` adds the indices that remove most bias for their cost. ``"tensor"`` grows the box
            ``max(a) <= L``, and ``"total_degree"`` the simplex ``sum(a) <= L``.

    The other arguments are those of :func:`mlmc`. ``details["indices"]`` holds the index of each row of ``samples``
    and ``levels``. ``rates`` are the worst over the directions, and ``details["rates"]`` lists each direction's.

    Example:
        >>> import jax, jaxmlmc as ml
        >>> def product(key, level):
        ...     return ml.random.uniform(key) * (1 + 16.0 ** -(level[0] + 1)) * (1 + 16.0 ** -(level[1] + 1))
        >>> result = ml.mimc(ml.Model(product, ndim=2), jax.random.key(0), rmse=2e-3)
        >>> bool(abs(result.value - 0.5) < 8e-3), result.converged
        (True, True)

    Reference:
        Haji-Ali, Nobile and Tempone, *Multi-index Monte Carlo: when sparsity meets sampling*.
    """
    model, target = as_model(model), Target(rmse, rtol, budget, samples)
    chosen, shape = STATISTICS[one_of("statistic", statistic, STATISTICS)], one_of("index_set", index_set, SHAPES)
    if samples is None:
        indices = _first_indices(model, shape)
    else:
        counts = _by_index(model, samples)
        indices = ordered(counts)
        target = dataclasses.replace(target, samples=[counts[index] for index in indices])
    with Run(key, args, runtime) as run:
        evaluator = run.bind(model)
        scheme = IndexSet(evaluator, chosen, indices)
        return run.solve(Growing(run, scheme, target, shape), resume)


class Growing(Adaptive):
    """Takes an :class:`IndexSet` to its target. The set in use is read from the tallies at every step."""

    scheme: IndexSet

    def __init__(self, run: Run, scheme: IndexSet, target: Target, shape: str) -> None:
        self.start, self.shape = scheme, shape
        self._surveys: dict[Any, tuple[list[Moments], np.ndarray, Assessment]] = {}
        super().__init__(run, scheme, target)

    def controller(self, *state: Any) -> Grower:  # type: ignore[override]
        return Grower(*state, shape=self.shape)  # type: ignore[misc]

    def first_counts(self) -> np.ndarray:
        if self.target.samples is not None:
            return super().first_counts()
        costs = self.nominal_costs(len(self.start.indices))
        return pilot_counts(costs, self.target, measured=self.scheme.evaluator.measured)

    def next_cost(self, cost: np.ndarray) -> None:
        """The base class never adds a row: ``step`` does."""

    def survey(self, tallies: Tallies) -> tuple[list[Moments], np.ndarray, Assessment]:
        """Kept until there are new samples, since both this class and its base ask for it."""
        state = tuple((name, tally.drawn) for name, tally in tallies.items())
        if state not in self._surveys:
            self.scheme = self.start.on(name[1:] for name in tallies)
            self._surveys = {state: super().survey(tallies)}
        return self._surveys[state]

    def step(self, tallies: Tallies) -> dict[Name, int] | Stop:
        first = {self.start.name(row): int(n) for row, n in enumerate(self.first)}
        drawn = {name: tally.drawn for name, tally in tallies.items()}
        if self.target.samples is not None:
            if any(n > first.get(name, 0) for name, n in drawn.items()):
                raise ValueError("samples asks for fewer than the resumed run has already")
            return first if drawn != first else Stop(True, "drew the given samples" + self.blind_spots())
        if missing := {name: first.get(name, 2) for name in first | drawn if drawn.get(name, 0) < 2}:
            return missing

        moments, cost, now = self.survey(tallies)
        if self.target.budget is None and (stop := self.scheme.hopeless(moments[0])):
            return stop
        new = self.controller(self.scheme, self.target, now, cost, None, spent(tallies)).grow()
        if isinstance(new, Stop) and self.target.has_tolerance:
            return new
        if isinstance(new, dict) and new:
            return {("level", *index): count for index, count in new.items()}
        return super().step(tallies)

    def blind_spots(self) -> str:
        scheme = self.start
        unseen = [i for i, rows in enumerate(scheme.axes) if len(rows) == 1 and scheme.top[i] > 0]
        return f"; {scheme.where(unseen[0])}one level says nothing of the bias" if unseen else ""

    def result(self, tallies: Tallies, stop: Stop) -> tuple[Result, list[str]]:
        result, doubts = super().result(tallies, stop)
        _, cost, now = self.survey(tallies)
        shaped = self.scheme.layout.unravel
        rates = [
            {"alpha": shaped(alpha, "mean"), "beta": shaped(beta, "mean"), "gamma": gamma}
            for alpha, beta, gamma in self.scheme.axis_rates(now.table, now.count, cost)
        ]
        return dataclasses.replace(result, details=result.details | {"rates": rates}), doubts


def _first_indices(model: Model, shape: str) -> tuple[Index, ...]:
    """Enough to fit a rate in each direction, and to see how each two directions interact."""
    top = (2,) * (model.ndim or 1) if model.max_level is None else parts(model.max_level)
    if is_exact(model) and np.prod(np.add(top, 1.0)) <= _FEW:
        return ordered(box(top))
    return ordered(box([min(n, 2) for n in top]) if shape == "tensor" else simplex(2, top))


def _by_index(model: Model, samples: Any) -> dict[Index, Any]:
    if isinstance(samples, Mapping) and samples:
        one = model.ndim is None
        levels = [at[0] if one and isinstance(at, tuple) and len(at) == 1 else at for at in samples]
        indices = [parts(as_level(model, level, "each index in samples")) for level in levels]
        return dict(zip(indices, samples.values(), strict=True))
    if isinstance(samples, Mapping) or (model.ndim or 1) > 1:
        raise TypeError(f"samples must be a dict from index to count, as {{(0, 0): 100, (1, 0): 10}}; got {samples!r}")
    return {(level,): count for level, count in enumerate(as_counts(samples, 1))}
