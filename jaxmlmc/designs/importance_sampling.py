"""Prepares a run with ``importance=True``: learns where to sample, and says which model and points to go on with."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxmlmc.common.types import Level
from jaxmlmc.control.sampling_loop import Run
from jaxmlmc.control.target import Target
from jaxmlmc.designs.telescope.index_set import finest_level
from jaxmlmc.designs.telescope.level_chain import Chain, OneLevel
from jaxmlmc.designs.telescope.point_sets import WeightedPoints
from jaxmlmc.designs.telescope.telescoping_sum import TelescopingSum
from jaxmlmc.inputs import with_far_tails
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.model import Model, as_index, inputs_at, inputs_grow, is_exact, level_from_index, on_inputs
from jaxmlmc.random.sample_keys import stream_seed
from jaxmlmc.result import Result
from jaxmlmc.sampling.sample_points import Points
from jaxmlmc.sampling.sampler import Sampler
from jaxmlmc.search.level_search import learn_proposal
from jaxmlmc.search.rare_outputs import LargeOutputs
from jaxmlmc.search.standard_model import SEARCH, Search
from jaxmlmc.statistic import StatisticLike
from jaxmlmc.stats.named_statistics import Mean, WeightedMean
from jaxmlmc.stats.proposal import Proposal


class Weighted(NamedTuple):
    """The model that a run estimates from, and the points that it samples. Those are weighted if need be."""

    model: BoundModel
    points: Points


def wants_importance(importance: bool) -> bool:
    """Return the user's ``importance``, checked."""
    if not isinstance(importance, bool | np.bool_):
        raise TypeError(f"importance must be True or False, got {importance!r}")
    return bool(importance)


def bind_far(run: Run, model: Model, method: str) -> BoundModel:
    """Return the model's form on inputs, bound to the run, with laws that are right far out in their tails."""
    model = on_inputs(model, method)
    far_inputs = functools.cache(lambda level: with_far_tails(inputs_at(model, level)))
    bound = run.bind(dataclasses.replace(model, inputs=far_inputs if inputs_grow(model) else far_inputs(0)))
    bound.given_model = model
    return bound


def after_search(
    run: Run,
    model: BoundModel,
    learn: Callable[[Search], Proposal],
    target: Target,
    resume: Result | None,
    level: Level | None = None,
) -> Weighted:
    """Learn a proposal, or take that of a saved run. The search keeps to one ``level`` if that is given.

    The estimate starts above the coarse levels that the search has found to be of no use, unless the user's fixed
    counts say which levels it has.
    """
    levels = _levels(model.model, target) if level is None else [level]

    def search(sampler: Sampler) -> Proposal:
        rng = np.random.default_rng([int(word) for word in stream_seed(run.root, SEARCH)])
        return learn(Search(sampler, rng, model, levels, target.budget))

    proposal = run.learn(search, resume)
    points = Points.under(proposal)
    # Unless the finest level is the target, one correction must remain to tell the bias.
    latest_start = len(levels) - (1 if is_exact(model.model) else 2)
    start = min(proposal.skipped_levels, latest_start)
    if start <= 0 or target.samples is not None:
        return Weighted(model, points)
    from_start = run.bind(dataclasses.replace(model.model, min_level=levels[start]))
    from_start.given_model = model.given_model
    from_start.needed_pair = model.needed_pair
    return Weighted(from_start, points)


def _levels(model: Model, target: Target) -> Sequence[Level]:
    """Return the levels that a run may use, of a model with one index."""
    (coarsest,) = as_index(model.min_level)
    finest = finest_level(model.refinement, None if model.max_level is None else as_index(model.max_level)[0])
    if target.samples is not None:
        finest = min(finest, coarsest + np.size(np.asarray(target.samples)) - 1)
    return [level_from_index(model, (level,)) for level in range(coarsest, max(finest, coarsest) + 1)]


def solve_weighted_mean(
    run: Run, model: Model, statistic: StatisticLike, target: Target, resume: Result | None, level: Level | None = None
) -> Result:
    """Return a mean by importance sampling: of one ``level`` as ``mc`` does, or of the limit as ``mlmc`` does."""
    if not isinstance(statistic, str) or statistic != "mean":
        raise ValueError(
            f"importance=True serves the mean only, not {statistic!r}. For a probability, use ml.failure_probability, "
            "and for a tail mean, let the model return the excess over a threshold"
        )
    bound = bind_far(run, model, "importance=True")
    learn = functools.partial(learn_proposal, outputs=LargeOutputs())
    bound, points = after_search(run, bound, learn, target, resume, level)
    mean = Mean() if points.proposal is None else WeightedMean()
    point_set = WeightedPoints(points.proposal)
    if level is None:
        return run.solve(TelescopingSum("mlmc", Chain(bound), mean, point_set), target, resume)
    return run.solve(TelescopingSum("mc", OneLevel(bound, level), mean, point_set), target, resume)
