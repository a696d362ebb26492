"""Draws the samples that one round wants, and puts each stream's tally where it belongs."""

import dataclasses
import logging
import math
from collections.abc import Collection, Iterator

from jaxmlmc.control import model_audits
from jaxmlmc.control.design import Design
from jaxmlmc.control.next_step import remaining_target
from jaxmlmc.control.target import Target
from jaxmlmc.errors import SampleError
from jaxmlmc.sampling import sample_failures
from jaxmlmc.sampling.sampler import Sampler
from jaxmlmc.sampling.streams import plain_streams
from jaxmlmc.stats.stream_names import AHEAD, StreamKind, StreamName
from jaxmlmc.stats.tallies import State, Tally, drawn, spent

logger = logging.getLogger("jaxmlmc")


@dataclasses.dataclass(frozen=True)
class RoundDrawer:
    """Brings a run's ``state`` up to the counts that it wants. Streams of the ``guards_kinds`` go to its checks."""

    design: Design
    target: Target
    state: State
    sampler: Sampler
    guards_kinds: Collection[StreamKind]

    def draw(self) -> Iterator[None]:
        """Draw the samples of the present round, yielding whenever there are new ones."""
        state = self.state
        if state.wanted and not state.tallies:
            model_audits.require_finite_inputs(self.sampler, next(iter(state.wanted)))
        looks = {name: count for name, count in state.wanted.items() if name.kind == AHEAD}
        if looks and len(looks) == len(state.wanted):
            self._try_finer_levels(looks)
            yield
        elif looks:
            yield from self._draw_beside_looks(looks)
        elif any(name.kind in self.guards_kinds for name in state.wanted):
            yield from self._draw_together(state.wanted)
        else:
            yield from _draw_terms(self.design, remaining_target(self.target, state), state, self.sampler)
        for name, tally in state.tallies.items():
            if tally.moments.count < min(2, tally.drawn) and not name.is_optional:
                raise ValueError(f"{tally.dropped} of the {tally.drawn} samples of {name.in_words} are not finite")

    def _draw_together(self, wanted: dict[StreamName, int]) -> Iterator[None]:
        """Draw streams of the design and of the guards in one round, and give each tally to its owner."""
        state = self.state
        tallies = state.tallies | state.checks
        for _ in self.sampler.extend(tallies, wanted):
            for name, tally in tallies.items():
                owner = state.checks if name.kind in self.guards_kinds else state.tallies
                owner[name] = tally
            yield

    def _draw_beside_looks(self, looks: dict[StreamName, int]) -> Iterator[None]:
        """Draw a round of which ``looks`` are a part. Only they may fail, so after a failure they are drawn apart."""
        wanted = self.state.wanted
        try:
            yield from self._draw_together(wanted)
            return
        except SampleError as error:
            if not any(error.level == plain_streams(self.sampler.stream(name))[0].level for name in looks):
                raise
        yield from self._draw_together({name: count for name, count in wanted.items() if name not in looks})
        self._try_finer_levels(looks)
        yield

    def _try_finer_levels(self, looks: dict[StreamName, int]) -> None:
        """Look past the finest level. A model that cannot run so fine still gets its answer."""
        try:
            with sample_failures.quietly():
                list(self.sampler.extend(self.state.tallies, looks))
        except Exception as error:
            if not model_audits.is_failure_of_model(error):
                raise
            logger.info("could not look past the finest level", exc_info=True)
            for name in looks:
                self.state.tallies.setdefault(name, Tally.empty())


def _draw_terms(design: Design, target: Target, state: State, sampler: Sampler) -> Iterator[None]:
    """Draw the design's own samples. A budget in seconds is watched on the way, since it cannot be foreseen."""
    is_timed_budget = design.model.measured and target.budget is not None
    if is_timed_budget and not state.tallies and target.samples is None:
        yield from _fit_pilots_into_seconds(target, state, sampler)
    for _ in sampler.extend(state.tallies, state.wanted):
        yield
        if is_timed_budget and target.samples is not None and spent(state.tallies) > (target.budget or math.inf) / 2:
            target.afford(cost_after_round(state), "these samples")


def _fit_pilots_into_seconds(target: Target, state: State, sampler: Sampler) -> Iterator[None]:
    """Time the first streams on two samples each, and cut their pilots down to a quarter of the seconds that remain."""
    assert target.budget is not None
    tallies = state.tallies
    for name, count in state.wanted.items():
        yield from sampler.extend(tallies, {name: min(count, 2)})
        cost_of_next_stream = 2 * tallies[name].spent if len(tallies) < len(state.wanted) else 0
        target.afford(spent(tallies) + cost_of_next_stream, "the pilots")
    cost_of_the_rest = cost_after_round(state) - spent(tallies)
    share = (target.budget - spent(tallies)) / 4 / max(cost_of_the_rest, 1e-300)
    if share < 1:
        state.wanted = {name: max(int(share * count), drawn(tallies, name)) for name, count in state.wanted.items()}


def cost_after_round(state: State) -> float:
    """Return what the design's streams will have cost at the end of this round, as far as they have begun."""
    return sum(
        tally.spent * max(state.wanted.get(name, 0) / tally.drawn, 1)
        for name, tally in state.tallies.items()
        if tally.drawn
    )
