"""Looks for a tail so heavy that the estimator has no variance, and so no error bar."""

import math

import numpy as np

from jaxmlmc.control.design import Design
from jaxmlmc.control.guard import Allowance, Guard, Request
from jaxmlmc.control.run_summary import Findings
from jaxmlmc.control.running_estimate import Estimate
from jaxmlmc.model import as_index, level_from_index
from jaxmlmc.sampling.streams import Composite, Evaluate, Stream, plain_streams
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.sample_variables import unbounded_variables
from jaxmlmc.stats.stream_names import StreamName
from jaxmlmc.stats.tail_index import BINS, Tail, histogram, judge_tail
from jaxmlmc.stats.tallies import State, drawn

SUSPICIOUS_KURTOSIS = 25.0
"""The tail is examined only above this kurtosis, which a power law of index 2 nearly always shows. Needed by
``test_light_tails_are_not_examined``."""
FEW_EXTREMES = 50
"""A mean's tail is examined only while fewer samples than this carry its variance, as they always do if that is
infinite. Needed by ``test_light_tails_are_not_examined``."""
PAIRS = (2**9, 2**12, 2**15, 2**18, 2**20)
"""The sizes of the histogram, one after another, until it tells. The first can show an index near 1, and the last tells
a power law from a lognormal one. Needed by ``test_a_tail_without_a_variance_is_named``."""
GROUPS = 8
"""The most histograms that are kept. Further components share one, whose tail is the heaviest of theirs."""


class HeavyTails(Guard):
    """Measures the tail index of what the first term averages, once a few samples are seen to carry its variance.

    One sample of its stream is the distance between two independent outcomes, which has the tail of one outcome and
    does not depend on an offset.
    """

    stream_kind = "tail"

    def __init__(self, design: Design) -> None:
        self.design = design

    def request(self, estimate: Estimate, state: State, allowance: Allowance) -> Request | None:
        if not self.is_urgent(estimate):
            return None
        name = self._name(estimate)
        have = drawn(state.checks, name)
        tail = self._judge(state, name) if have else None
        if tail is not None and tail.verdict in ("finite", "infinite"):
            return None
        # An index that is about high enough is left at that, since telling more would take very many samples.
        if tail is not None and have >= PAIRS[2] and tail.exponent > 0.9 * self.design.statistic.traits.finite_moment:
            return None
        outcome = self._outcomes(name)
        first = plain_streams(self.design.stream(estimate.terms[0]))[0]
        each = 2 * outcome.cost * self.design.sample_cost(estimate, estimate.terms[0]) / first.cost
        count = next((count for count in PAIRS if count > have), math.inf)
        cost = (count - have) * each
        is_free = not outcome.is_black_box and 2 * count * outcome.operations() <= allowance.free_operations
        if math.isinf(count) or cost > (allowance.limit / 2 if is_free else allowance.left):
            return None
        return Request({name: count}, 0 if is_free else cost)

    def findings(self, estimate: Estimate, state: State) -> Findings:
        if not (names := [name for name in state.checks if name.kind == self.stream_kind]):
            said = "a few samples carry the variance, and there were too few in all to check that it is finite"
            return Findings(notes=[said] if self.is_urgent(estimate) else [])
        tail = self._judge(state, names[-1])
        return Findings(failed_checks=[self._objection(tail)] if tail.verdict in ("infinite", "suspect") else [])

    def fault(self, state: State) -> str | None:
        for name in (name for name in state.checks if name.kind == self.stream_kind):
            tail = self._judge(state, name)
            if tail.verdict == "infinite" or (tail.verdict == "suspect" and drawn(state.checks, name) == PAIRS[-1]):
                return self._objection(tail)
        return None

    def _objection(self, tail: Tail) -> str:
        missing = "variance" if self.design.statistic.traits.finite_moment == 2 else "fourth moment"
        return (
            f"the output has a heavy tail, with an index of about {tail.exponent:.1f}, so it seems to have no finite "
            f"{missing}, and no error bar of this estimate can be trusted. Ask for a quantile or a probability "
            "instead, or cap the output"
        )

    def stream(self, name: StreamName) -> Composite:
        outcomes = self._outcomes(name)

        def compose(evaluate: Evaluate, indices: np.ndarray) -> Moments:
            values = evaluate(outcomes, np.arange(2 * indices[0], 2 * indices[-1] + 2)).reshape(-1, len(indices), 2)
            distances = np.nan_to_num(np.abs(values[..., 0] - values[..., 1]))
            groups = np.array_split(distances, min(len(distances), GROUPS))
            return Moments.of_events(len(indices), np.concatenate([histogram(x.sum(0)) for x in groups]).astype(float))

        width = (
            2
            * self.design.statistic.accumulator.feature_count
            * max(self.design.model.layout.size, self.design.layout.size)
        )
        return Composite([outcomes], compose, width=width)

    def is_urgent(self, estimate: Estimate) -> bool:
        """Return whether a few samples carry the variance of the first term."""
        moment = self.design.statistic.traits.finite_moment
        if not moment or all(dtype.kind == "b" for dtype in self.design.model.layout.dtypes):
            return False
        points = estimate.count[0] * self.design.rules.points
        threshold = max(SUSPICIOUS_KURTOSIS, points / FEW_EXTREMES * (moment == 2))
        return bool((np.nan_to_num(estimate.levels.kurtosis[0]) > threshold).any())

    def _name(self, estimate: Estimate) -> StreamName:
        return StreamName(self.stream_kind, *as_index(plain_streams(self.design.stream(estimate.terms[0]))[0].level))

    def _outcomes(self, name: StreamName) -> Stream:
        """Return the stream of whatever may have too heavy a tail for the statistic."""
        model, statistic = self.design.model, self.design.statistic
        level = level_from_index(model.model, name.numbers)
        calls = (model.single(level),)
        return Stream(name, calls, model.cost(level), lambda y: unbounded_variables(statistic, y[0], model.layout))

    def _judge(self, state: State, name: StreamName) -> Tail:
        """Return the worst verdict on any component."""
        counts = state.checks[name].moments.gram[0, 1].reshape(-1, BINS)
        tails = [judge_tail(each, self.design.statistic.traits.finite_moment) for each in counts]
        return min(
            tails, key=lambda tail: (["infinite", "suspect", "open", "finite"].index(tail.verdict), tail.exponent)
        )
