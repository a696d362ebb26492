"""Learns a proposal for a run's rare events: on the coarsest level that sees them, and then as far up as they move."""

import dataclasses
import operator
from typing import NamedTuple

import jax
import numpy as np

from jaxmlmc.common.types import PyTree
from jaxmlmc.search import event_search, subset_simulation
from jaxmlmc.search.design_points import norm
from jaxmlmc.search.event import BudgetSpent
from jaxmlmc.search.event_search import Learned
from jaxmlmc.search.rare_outputs import RareOutputs
from jaxmlmc.search.standard_model import Search, StandardModel
from jaxmlmc.stats.normal_mixture import NormalMixture, SpikedNormal, effective_samples
from jaxmlmc.stats.proposal import Proposal

PLAIN_BATCHES = (32, 64, subset_simulation.POPULATION - 96)
"""Ordinary draws come in these batches, so that a common event ends the search at once."""
NOT_RARE = 8
"""A component needs no search if the ordinary draws give it so many effective samples."""
CHECK_SAMPLES, COVERED = 20, 5
"""A proposal is tried on as many draws as should give the first number of effective samples, and covers a component
that gets the second."""
MOST_EVENTS = 8
"""The most searches on one level, each for the components that the earlier ones have left uncovered."""
BLIND_LEVELS = 3
"""The search gives up once so many levels have not shown the event."""
OLDER_SHARE = 0.25
"""The share of the proposal that stays with coarser levels, whose events the telescoping sum takes in too."""
PLAIN_SHARE = 0.1
"""The share of ordinary draws in a proposal under which those count too."""
LARGEST_EXCESS = 6
"""A coarse level is left out of the estimate if it makes the event this many times too likely, since the corrections
would have to cancel nearly all of its noise."""
LEAST_LISTED_SHARE = 1e-3
"""The details list the ways into an event that have at least this share."""
CUT_OFF_SHARE = 0.05
"""The share of an event that may lie beyond the range in which the laws are right."""

CUT_OFF = (
    "the event lies where a law of the inputs is cut off by rounding, which happens in float32 to a law with its own "
    'icdf. Use a law from SciPy, or compute in float64, with jax.config.update("jax_enable_x64", True)'
)


class _Events(NamedTuple):
    """A run's events, with the outputs of some ordinary draws, and which components those have shown to be rare."""

    outputs: RareOutputs
    plain_outputs: np.ndarray
    is_rare: np.ndarray


class _Stage(NamedTuple):
    """The proposals for the events on one level, and a rough mean of each rare component; 0 if none covers it."""

    model: StandardModel
    learned: list[Learned]
    means: np.ndarray


def learn_proposal(search: Search, outputs: RareOutputs) -> Proposal:
    """Return the proposal of a run. It has no mixture if the events are not rare, or if the search has failed."""
    try:
        proposal = _learn(search, outputs)
    except BudgetSpent:
        proposal = Proposal(
            fault=f"budget={search.budget:g} is too small to learn where to sample; start again with more"
        )
    details = {"design_points": [], **proposal.details, "search_cost": search.cost}
    return dataclasses.replace(proposal, cost=search.cost, details=details)


def _learn(search: Search, outputs: RareOutputs) -> Proposal:
    for number in range(min(len(search.levels), BLIND_LEVELS)):
        model = search.on_level(number)
        plain, events = _plain_draws(model, outputs, search.rng)
        if not events.is_rare.any():
            return Proposal(notes=["the event is not rare, so the run sampled as usual"])
        score = outputs.score(events.is_rare, events.plain_outputs)
        learned = event_search.search(score.event(model), plain, score(events.plain_outputs), search.rng)
        if learned is not None:
            first = _cover(model, events, [learned], events.is_rare, search.rng)
            return _blend(_climb(search, events, first), events)
        if not events.is_rare.all():
            return Proposal(notes=["the search reached no rare event, so the run sampled as usual"])
    where = f" on levels up to {model.level}" if len(search.levels) > 1 else ""
    return Proposal(
        fault=f"the search never reached the event{where}, so it may be impossible, or too far out or too narrow to be "
        "found. Check the model, and the side of any threshold"
    )


def _plain_draws(model: StandardModel, outputs: RareOutputs, rng: np.random.Generator) -> tuple[np.ndarray, _Events]:
    """Return standard normal points, and what they show of the events. They are few if nothing is rare."""
    points, found = [], []
    for count in PLAIN_BATCHES:
        points.append(rng.standard_normal((count, model.space.dimension)))
        found.append(model.outputs(points[-1]))
        is_rare = _effective(outputs.values(np.hstack(found))) < NOT_RARE
        if not is_rare.any():
            break
    return np.vstack(points), _Events(outputs, np.hstack(found), is_rare)


def _climb(search: Search, events: _Events, first: _Stage) -> list[_Stage]:
    """Return the stages from the first on. The search goes on while the events move, and one level more if it is cheap.

    A level is cheap if looking for new ways into the events there costs less than the first search has.
    """
    stages = [first]
    allowance = search.calls * search.true_cost(first.model.number)
    levels_at_rest = 0
    for number in range(first.model.number + 1, len(search.levels)):
        is_cheap = 2 * event_search.WIDE_BATCH * search.true_cost(number) <= allowance
        if levels_at_rest > (1 if is_cheap else 0):
            break
        try:
            stage = _next_stage(search.on_level(number), events, stages[-1], is_cheap or len(stages) == 1, search.rng)
        except BudgetSpent:
            break
        # Each rough mean is known to about a quarter, so a factor of 3 between two is three standard errors.
        has_moved = ((stage.means > 3 * stages[-1].means) | (stages[-1].means > 3 * stage.means)).any()
        levels_at_rest = 0 if has_moved else levels_at_rest + 1
        stages.append(stage)
    return stages


def _next_stage(
    model: StandardModel, events: _Events, below: _Stage, explores: bool, rng: np.random.Generator
) -> _Stage:
    """Return the stage above ``below``. If it ``explores``, it looks for ways into the events that are new there."""
    was_covered = below.means > 0
    means = _rough_means(model, events, below.learned, rng)
    event = events.outputs.score(events.is_rare, events.plain_outputs).event(model)
    new_ways = event_search.other_ways(event, below.learned[0], rng) if explores else None
    is_wanted = events.is_rare if explores else was_covered
    if (means[was_covered] == 0).any() or new_ways is not None:
        moved = event_search.follow(event, below.learned[0], rng, new_ways)
        if moved is not None:
            return _cover(model, events, [moved], is_wanted, rng)
    return _cover(model, events, below.learned, is_wanted, rng, means)


def _cover(
    model: StandardModel,
    events: _Events,
    learned: list[Learned],
    is_wanted: np.ndarray,
    rng: np.random.Generator,
    means: np.ndarray | None = None,
) -> _Stage:
    """Return a stage with these proposals, and with further ones for the wanted components that they do not cover.

    ``means`` are the rough means under these proposals, if they have been tried on this level.
    """
    if means is None and events.is_rare.sum() == 1:
        return _Stage(model, learned, learned[0].mean * events.is_rare)
    means = _rough_means(model, events, learned, rng) if means is None else means
    while (is_missing := is_wanted & (means == 0)).any() and len(learned) < MOST_EVENTS:
        event = events.outputs.score(is_missing, events.plain_outputs).event(model)
        further = event_search.follow(event, learned[-1], rng)
        if further is None:
            break
        learned = [*learned, further]
        means = _rough_means(model, events, learned, rng)
    return _Stage(model, learned, means)


def _rough_means(model: StandardModel, events: _Events, learned: list[Learned], rng: np.random.Generator) -> np.ndarray:
    """Try some proposals on a few draws. Return the mean of each rare component that they cover, and 0 for the rest."""
    mixture = NormalMixture.blend((1, each.mixture) for each in learned)
    most = subset_simulation.POPULATION
    count = sum(int(CHECK_SAMPLES / max(each.efficiency, CHECK_SAMPLES / most)) for each in learned)
    points = mixture.draw(rng, count, model.space.dimension)
    terms = events.outputs.values(model.outputs(points)) * np.exp(mixture.log_weight(points))
    return np.where(events.is_rare & (_effective(terms) >= COVERED), terms.mean(1), 0)


def _blend(stages: list[_Stage], events: _Events) -> Proposal:
    """Return the proposal for the levels that the estimate will use."""
    last = stages[-1]
    is_too_likely = [(stage.means > LARGEST_EXCESS * last.means)[last.means > 0].any() for stage in stages]
    start = max((number + 1 for number, too_likely in enumerate(is_too_likely) if too_likely), default=0)
    used = dict.fromkeys(each for stage in stages[start:] for each in stage.learned)
    older = [each for each in used if each not in last.learned]
    needs_plain_draws = events.outputs.has_bulk or not events.is_rare.all()
    parts = [
        *((1 / len(last.learned), each.mixture) for each in last.learned),
        *((OLDER_SHARE / len(older), each.mixture) for each in older),
        (PLAIN_SHARE if needs_plain_draws else 0, NormalMixture.of(SpikedNormal.round(np.zeros(0)))),
    ]
    return Proposal(
        mixture=NormalMixture.blend(parts),
        shapes=last.model.space.shapes,
        least_log_weight=min(each.least_log_weight for each in used),
        skipped_levels=stages[start].model.number,
        details={"design_points": _describe(last.model, last.learned[-1])},
        fault=CUT_OFF if any(_is_cut_off(last.model, each) for each in last.learned) else None,
    )


def _is_cut_off(model: StandardModel, learned: Learned) -> bool:
    """Return whether a part of the event that matters lies where a law of the inputs is no longer right."""
    points, terms = event_search.padded(learned.hits.points, model.space.dimension), learned.hits.terms
    return len(points) > 0 and terms[~model.is_faithful(points)].sum() > CUT_OFF_SHARE * terms.sum()


def _describe(model: StandardModel, learned: Learned) -> list[dict[str, PyTree]]:
    """Return the design points as users see them, with the largest share first."""
    points = event_search.padded(learned.design_points, model.space.dimension)
    inputs = model.inputs(points)
    return [
        {
            "inputs": jax.tree.map(operator.itemgetter(way), inputs),
            "standard": model.by_input(points[way]),
            "share": float(learned.shares[way]),
            "reliability_index": float(norm(points[way])),
        }
        for way in np.argsort(-learned.shares, kind="stable")
        if learned.shares[way] >= LEAST_LISTED_SHARE
    ]


def _effective(terms: np.ndarray) -> np.ndarray:
    """Return the effective sample size of each row."""
    return np.array([effective_samples(row) for row in terms])
