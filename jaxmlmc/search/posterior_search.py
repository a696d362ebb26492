"""Learns the proposal for a posterior: on the coarsest level, and then on finer ones while the posterior moves.

A few draws of the posterior, the *probes*, are solved on one level after another. The spread of the changes in their
log-likelihoods is about the distance that the posterior has moved, in its own standard deviations, and their mean gives
each level's evidence.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxmlmc.search import posterior_fit
from jaxmlmc.search.event import BudgetSpent
from jaxmlmc.search.likelihood import LogLikelihood
from jaxmlmc.search.posterior_fit import Fit, SearchFailed
from jaxmlmc.search.posterior_modes import Modes, find_modes
from jaxmlmc.search.standard_model import SHARE_OF_BUDGET, Search
from jaxmlmc.stats.normal_mixture import log_sum_exp, thinned
from jaxmlmc.stats.proposal import Proposal

BATCH, BATCH_OF_BLACK_BOX, SMALLEST_BATCH = 1024, 512, 64
"""The usual number of calls that are made together, for a traced model, for a black box, and under a small budget."""
BATCHES_IN_A_SEARCH = 24
"""A budget's share for the search is cut into at least so many batches."""
BLIND_LEVELS = 3
"""The search gives up once the likelihood has been 0 everywhere on so many levels."""
MOST_PROBES, FEWEST_PROBES = 64, 8
"""The probes on the level after a fit. They halve with each further level, down to the second number."""
NEAR, FAR = 0.8, 3.0
"""A proposal serves a posterior that has moved by less than the first distance. Up to the second it is adapted to it,
and beyond that the level is fitted afresh."""
AT_REST = 0.3
"""The levels are at rest once one changes the posterior, and the logarithm of the evidence, by less than this."""
MOST_FITS = 10
"""The search gives up if the posterior has moved away from so many fits."""
FEWEST_EFFECTIVE = 20
"""With fewer effective samples than this, the draws of a fit cannot tell how uneven its weights really are."""
UNCOVERED = np.log(1e3)
"""A summit lies outside the proposal if the logarithm of its weight is this far above that of the mean weight."""
COARSEST_ROUNDING = 0.2
"""The largest spacing of floating-point numbers at the log-likelihood that leaves the posterior as it is."""


class _Probes(NamedTuple):
    """Draws of the posterior of a fit, with their log-likelihoods on its level and on the last one solved."""

    points: np.ndarray
    fitted: np.ndarray
    latest: np.ndarray

    @classmethod
    def of(cls, fit: Fit) -> "_Probes":
        chosen = thinned(fit.log_weights)[:MOST_PROBES]
        return cls(fit.points[chosen], fit.values[chosen], fit.values[chosen])

    def first(self, count: int) -> "_Probes":
        return _Probes(self.points[:count], self.fitted[:count], self.latest[:count])


class _Ascent:
    """The state of the search on its way up the levels.

    Attributes:
        fit: The latest fit, or ``None`` before the first.
        start: The position of its level among the search's. Coarser levels are left out of the estimate.
        modes: The modes on the finest level on which they were looked for.
        log_evidences: The logarithm of the evidence on each level that has been solved.
        shapes: Those of the standard numbers on these levels.
    """

    def __init__(self, search: Search) -> None:
        self.search = search
        self.fit: Fit | None = None
        self.start = 0
        self.modes: Modes | None = None
        self.log_evidences: list[float] = []
        self.shapes = search.on_level(0).space.shapes
        self._fits = 0

    def run(self) -> None:
        """Fit the first level on which the data are possible, and go up until the levels are at rest."""
        search = self.search
        for number in range(min(len(search.levels), BLIND_LEVELS)):
            if self._fit_afresh(self._likelihood(number)):
                break
        if self.fit is None:
            raise SearchFailed(
                "the likelihood was 0 at every draw of the prior, so the search had nothing to follow. Check the "
                "log-likelihood, or give the data some noise, so that it falls off gradually"
            )
        probes = _Probes.of(self.fit)
        spent = search.calls * search.true_cost(self.start)
        is_at_rest = False
        for number in range(self.start + 1, len(search.levels)):
            is_cheap = len(probes.points) * search.true_cost(number) <= spent
            if number > self.start + 1 and (not is_cheap or (is_at_rest and number > self.start + 2)):
                return
            calls_before = search.calls
            probes, is_at_rest = self._next_level(self._likelihood(number), probes)
            if self.start == number:
                spent += (search.calls - calls_before) * search.true_cost(number)

    def _next_level(self, likelihood: LogLikelihood, probes: _Probes) -> tuple[_Probes, bool]:
        """Solve the probes on a level, and fit it if the posterior has moved. Return them, and if it is at rest."""
        rng = self.search.rng
        assert self.fit is not None
        new_coordinates = rng.standard_normal((len(probes.points), likelihood.dimension - probes.points.shape[1]))
        points = np.hstack([probes.points, new_coordinates])
        values = likelihood(points)
        change_of_modes = self._follow_modes(likelihood)
        distance = _distance(values - probes.fitted)
        if distance < NEAR and change_of_modes < NEAR:
            step = float(log_sum_exp(values - probes.fitted) - log_sum_exp(probes.latest - probes.fitted))
            self.log_evidences.append(self.log_evidences[-1] + step)
            self.shapes = likelihood.model.space.shapes
            is_at_rest = max(abs(step), _distance(values - probes.latest), change_of_modes) < AT_REST
            solved = _Probes(points, probes.fitted, values)
            return solved.first(max(len(points) // 2, FEWEST_PROBES)), is_at_rest

        if self._fits >= MOST_FITS:
            raise SearchFailed(
                f"the posterior still moves by {distance:.2g} standard deviations on level {likelihood.model.level}, "
                "so the model does not seem to converge"
            )
        if distance < FAR and change_of_modes < NEAR:
            fit = posterior_fit.refit(likelihood, self.fit.mixture, self.modes, self._batch(likelihood), rng)
            if fit.efficiency > self.fit.efficiency / 2:
                self._keep(likelihood, fit)
                return _Probes.of(fit), False
        if not self._fit_afresh(likelihood):
            raise SearchFailed(f"the likelihood was 0 at every draw of the prior on level {likelihood.model.level}")
        return _Probes.of(self.fit), False

    def _follow_modes(self, likelihood: LogLikelihood) -> float:
        """Climb to each of several modes again, and return how far their shares have changed, on the scale of a move.

        A mode that a coarse level makes negligible is not among the probes, and may yet matter in the limit. So one
        that would matter after two more such changes keeps the levels from being at rest.
        """
        old = self.modes
        if old is None or len(old.laws) < 2:
            return 0.0
        summits = posterior_fit.summits_of(old, likelihood.dimension)
        new = find_modes(likelihood, summits, self.search.rng)
        if new is None:
            return 0.0
        self.modes = new
        before = old.log_shares[[np.linalg.norm(summits - law.mean, axis=1).argmin() for law in new.laws]]
        rise = new.log_shares - before
        is_waking = (rise > 1) & (new.log_shares + 2 * rise > np.log(posterior_fit.LEAST_MODE_SHARE))
        return max(2 * np.abs(np.exp(new.log_shares) - np.exp(before)).sum(), AT_REST * is_waking.any())

    def _fit_afresh(self, likelihood: LogLikelihood) -> bool:
        """Fit a level from the prior, and return whether the data are possible on it."""
        found = posterior_fit.fit_afresh(likelihood, self.modes, self._batch(likelihood), self.search.rng)
        if found is None or not found[0].efficiency:
            return False
        fit, self.modes = found
        self._keep(likelihood, fit)
        return True

    def _keep(self, likelihood: LogLikelihood, fit: Fit) -> None:
        self.fit = fit
        self.start = likelihood.model.number
        self.shapes = likelihood.model.space.shapes
        self.log_evidences += [fit.log_evidence] * (self.start + 1 - len(self.log_evidences))
        self._fits += 1

    def _likelihood(self, number: int) -> LogLikelihood:
        return LogLikelihood(self.search.on_level(number), is_black_box=self.search.model.simulator is not None)

    def _batch(self, likelihood: LogLikelihood) -> int:
        """Return the number of calls to make together on a level, which is smaller if a budget is tight."""
        search = self.search
        usual = BATCH if search.model.simulator is None else BATCH_OF_BLACK_BOX
        if search.budget is None or search.model.measured:
            return usual
        calls_left = (SHARE_OF_BUDGET * search.budget - search.cost) / search.model.cost(likelihood.model.level)
        return int(np.clip(calls_left / BATCHES_IN_A_SEARCH, SMALLEST_BATCH, usual))


def learn_posterior(search: Search) -> Proposal:
    """Return the proposal of a run. If the search fails, it has a ``fault``, and the best mixture so far."""
    ascent = _Ascent(search)
    fault = None
    try:
        ascent.run()
    except BudgetSpent:
        if len(ascent.log_evidences) < min(ascent.start + 2, len(search.levels)):
            fault = f"budget={search.budget:g} is too small to learn where the posterior lies; start again with more"
    except SearchFailed as failure:
        fault = str(failure)
    details = {"search_cost": search.cost}
    proposal = Proposal(
        mixture=posterior_fit.PRIOR, shapes=ascent.shapes, cost=search.cost, details=details, fault=fault
    )
    if ascent.fit is None:
        return proposal
    return dataclasses.replace(
        proposal,
        mixture=posterior_fit.with_modes(ascent.fit, ascent.modes),
        skipped_levels=ascent.start,
        log_evidences=ascent.log_evidences,
        typical_output=_typical_output(ascent.fit),
        fault=fault or _fault_of_fit(ascent.fit, ascent.modes, search.model.whole_layout.dtypes[-1]),
    )


def _distance(changes: np.ndarray) -> float:
    """Return about how far a posterior has moved, in standard deviations, if its draws' log-likelihoods change so."""
    is_possible = np.isfinite(changes)
    if is_possible.sum() < 2:
        return np.inf
    return float(np.sqrt(changes[is_possible].var() - np.log(is_possible.mean())))


def _typical_output(fit: Fit) -> np.ndarray:
    """Return, for each component of the quantity, a median of its values under the posterior."""
    return np.quantile(fit.quantities[:, thinned(fit.log_weights)], 0.5, axis=1, method="lower")


def _fault_of_fit(fit: Fit, modes: Modes | None, dtype: np.dtype) -> str | None:
    """Say why the samples of a fit cannot be trusted, if they cannot. ``dtype`` is that of the log-likelihood."""
    if dtype.kind == "f" and abs(fit.log_evidence) * np.finfo(dtype).eps > COARSEST_ROUNDING:
        return (
            f"the log-likelihood is about {fit.log_evidence:.2g}, so large that {dtype} cannot tell one likelihood "
            "from another. Leave out its constant part, or compute in float64, with "
            'jax.config.update("jax_enable_x64", True)'
        )
    effective = fit.efficiency * len(fit.points)
    if effective < FEWEST_EFFECTIVE:
        return (
            f"the best proposal gave {effective:.2g} effective samples of {len(fit.points)}, "
            "too few to trust. The posterior is too far from a mixture of normal laws in a few dozen directions; a "
            "Markov chain suits it better"
        )
    if modes is None or modes.summits.shape[1] != fit.points.shape[1]:
        return None
    if posterior_fit.largest_log_excess(fit, modes.summits, modes.log_likelihoods) > UNCOVERED:
        return (
            "the posterior has more modes than the search can follow, and the proposal misses some of them. If they "
            "come from a symmetry, remove it from the prior"
        )
    return None
