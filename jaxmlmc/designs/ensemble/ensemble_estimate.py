"""Combines the samples of an ensemble's groups into one estimate, with a variance that shows poor weights."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.common.types import Array
from jaxmlmc.control.running_estimate import Estimate
from jaxmlmc.designs.ensemble import control_variate_statistics
from jaxmlmc.designs.ensemble.ensemble_members import Members
from jaxmlmc.stats import model_groups
from jaxmlmc.stats.cautious_variances import upper_variance
from jaxmlmc.stats.convergence_rates import Bias
from jaxmlmc.stats.delta_method import level_statistics
from jaxmlmc.stats.estimand import Estimand, LevelStatistics, Noise
from jaxmlmc.stats.model_groups import Group, GroupCounts, Weights
from jaxmlmc.stats.moments import Moments
from jaxmlmc.stats.tallies import Tallies

ChooseWeights = Callable[[np.ndarray, GroupCounts], Weights]
"""A function that returns the weights, from the covariance of the models and the counts of the groups."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class EnsembleEstimate(Estimate):
    """An estimate whose terms are groups of models. ``levels`` has one term, for all the runs of the first model.

    Attributes:
        moments: The moments of each group, in the order of the terms.
        covariance: The covariance of the models, of shape ``(components, models, models)``.
        weights: The weights of each group's members.
        warnings: What there is to say against a covariance that the user gave.
    """

    moments: dict[Group, Moments]
    covariance: np.ndarray
    weights: Weights
    warnings: Sequence[str]


@dataclasses.dataclass(frozen=True)
class Combiner:
    """Makes the estimate. Weights come from the pilot, but each group's variance from its own samples.

    Attributes:
        members: The models.
        statistic: The statistic that is wanted of the first one.
        choose_weights: The method's rule for the weights.
        pilot: The group of all models that are run.
        known_covariance: The user's covariance, if there is one. It takes the place of the pilot's.
    """

    members: Members
    statistic: Estimand
    choose_weights: ChooseWeights
    pilot: Group
    known_covariance: np.ndarray | None

    def estimate(self, tallies: Tallies) -> EnsembleEstimate:
        """Return the weighted sum of the means of all models in all groups, with its errors."""
        names = sorted(tallies, key=lambda name: name.numbers != self.pilot)  # The pilot comes first.
        moments = {name.numbers: tallies[name].moments for name in names}
        kept = np.array([tallies[name].moments.count for name in names])
        drawn = np.array([tallies[name].drawn for name in names], float)

        # The weights suit the statistic as it is linearised about the first model's own means.
        best = self.moments_of_model(moments, 0)
        best_alone = self.statistic.read(best.mean, Noise(best.covariance / best.count, 0 * best.mean, best.count))
        within_groups = self._covariances_within(moments, np.asarray(best_alone.gradient))
        for_weights = control_variate_statistics.for_weights(self._covariance_of_models(within_groups))
        column_weights = self.choose_weights(for_weights, dict(zip(moments, kept, strict=True)))

        # The errors are those of the statistic as it is linearised about the combined means.
        totals, totals_covariance = control_variate_statistics.totals(moments, column_weights)
        reading = self.statistic.read(totals, Noise(totals_covariance, 0 * totals, best.count))
        if not np.array_equal(reading.gradient, best_alone.gradient):
            within_groups = self._covariances_within(moments, np.asarray(reading.gradient))
        value = self._by_component(reading.value)
        covariance = self._by_component(self._covariance_of_models(within_groups))
        for_each_value = np.ones((len(reading.value), 1, 1))
        weights = {group: self._by_component(for_each_value * weight) for group, weight in column_weights.items()}
        kurtosis = np.stack(
            [self._by_component(for_each_value[..., 0] * self._kurtosis(moments[group], group)) for group in moments]
        )
        observed = self._observed_variances(list(moments), weights, within_groups)
        predicted = model_groups.predicted(weights, covariance)
        if self.known_covariance is None:
            variance = _cautious_variance(observed, predicted, kurtosis, kept[:, None], weights[self.pilot])
            warnings = []
        else:
            is_contradicted = _exceeds_prediction(observed, predicted, kurtosis, kept[:, None])
            variance = np.where(is_contradicted, observed, predicted)
            warnings = self._warnings(is_contradicted)

        levels = self.statistics_of_model(best)._replace(
            interpolation_error=self._by_component(reading.interpolation_error + np.zeros_like(reading.value)),
            better_placement=reading.better_placement,
        )
        return EnsembleEstimate(
            terms=names,
            levels=levels,
            value=value,
            variance=variance * (drawn / kept)[:, None],
            count=drawn,
            cost=np.array([self.members.cost_of(group) for group in moments]),
            bias=Bias.none(value),
            kurtosis=kurtosis if self.known_covariance is None else 0 * kurtosis,
            moments=moments,
            covariance=covariance,
            weights=weights,
            warnings=warnings,
        )

    def moments_of_model(self, moments: dict[Group, Moments], model: int) -> Moments:
        """Return the moments of one model's features, over its runs in all groups."""
        accumulator = self.statistic.accumulator
        products = accumulator.products(1)
        no_samples = np.zeros((accumulator.feature_count, self.statistic.columns(self._output_layout), 0))
        parts = []
        for group, of_group in moments.items():
            if model in group:
                positions = control_variate_statistics.positions(of_group, len(group))[:, group.index(model)]
                parts.append(of_group.select(positions.tolist(), products))
        return functools.reduce(Moments.merge, parts, Moments.of(no_samples, products))

    def statistics_of_model(self, moments: Moments) -> LevelStatistics:
        """Return the statistic of one model alone, from the moments of its features."""
        with np.errstate(invalid="ignore"):  # A model that has not been run is all NaN.
            term = self.statistic.accumulator.term(moments, 1)
            return level_statistics(self.statistic, [term], [moments.count], moments, self._output_layout)

    @property
    def _output_layout(self) -> Layout:
        return self.members.all[0].model.layout

    def _by_component(self, array: Array) -> np.ndarray:
        """Turn the first two axes, the statistic's values and columns, into one for the components of the result."""
        return np.asarray(array).reshape(-1, *array.shape[2:])[self.statistic.select(self._output_layout)]

    def _covariances_within(self, moments: dict[Group, Moments], gradient: np.ndarray) -> dict[Group, np.ndarray]:
        """Return the covariance in each group of two samples or more: ``(values, columns, members, members)``."""
        eps = self._output_layout.eps
        rounding = max(8 * eps, 1e-14) if eps else 1e-6
        return {
            group: control_variate_statistics.covariance(of_group, len(group), gradient, rounding)
            for group, of_group in moments.items()
            if of_group.count > 1
        }

    def _covariance_of_models(self, within_groups: dict[Group, np.ndarray]) -> np.ndarray:
        """Return the user's covariance or the pilot's, of shape ``(values, columns, models, models)``."""
        if self.known_covariance is not None:
            return self.known_covariance[None]
        of_pilot = within_groups[self.pilot]
        models = len(self.members)
        covariance = np.zeros((*of_pilot.shape[:2], models, models))
        in_pilot = np.array(self.pilot)
        covariance[..., in_pilot[:, None], in_pilot] = of_pilot
        return covariance

    def _observed_variances(
        self, groups: list[Group], weights: Weights, within_groups: dict[Group, np.ndarray]
    ) -> np.ndarray:
        """Return the sample variance of each group's weighted sum, ``(groups, components)``; 0 from a single sample."""
        observed = np.zeros((len(groups), len(weights[groups[0]])))
        for term, group in enumerate(groups):
            if group in within_groups:
                observed[term] = model_groups.spread(weights[group], self._by_component(within_groups[group]))
        return observed

    def _kurtosis(self, moments: Moments, group: Group) -> np.ndarray:
        """Return, for each column, the largest kurtosis in a group among the features whose squares are followed."""
        members = len(group)
        followed = (feature for feature, _ in self.statistic.accumulator.products(1))
        of_features = (control_variate_statistics.of_feature(moments, members, feature) for feature in followed)
        return np.max([model_groups.kurtosis(of_feature, members) for of_feature in of_features], axis=0)

    def _warnings(self, is_contradicted: np.ndarray) -> list[str]:
        """Name the components whose samples contradict the user's covariance in any group, if there are any."""
        if not is_contradicted.any():
            return []
        names = self.statistic.layout(self._output_layout).names(np.asarray(is_contradicted.any(0)))
        return [
            f"the samples of {names} vary more than covariance says, so the error bar follows the samples; check the "
            "order of its rows, or leave it out"
        ]


def _cautious_variance(
    observed: np.ndarray, predicted: np.ndarray, kurtosis: np.ndarray, count: np.ndarray, pilot_weights: np.ndarray
) -> np.ndarray:
    """Return each group's variance, from the one that its samples show and the one that the pilot predicts.

    Weights look better on the pilot that they were fitted to than they are. With ``k`` fitted weights and ``n``
    samples, what the pilot says is therefore raised by ``((n - 1) / (n - 1 - k))**2``. The pilot is the first group.
    """
    fitted_weights = (pilot_weights[:, 1:] != 0).sum(1)
    degrees = count[0] - 1
    optimism = (degrees / np.maximum(degrees - fitted_weights, 1)) ** 2
    corrected = np.r_[observed[:1] * optimism, observed[1:]]
    return upper_variance(corrected, kurtosis, count, predicted * optimism)


def _exceeds_prediction(
    observed: np.ndarray, predicted: np.ndarray, kurtosis: np.ndarray, count: np.ndarray
) -> np.ndarray:
    """Return where a group's variance is above the predicted one, beyond its noise and by enough to matter."""
    relative_stderr = np.sqrt(np.maximum(kurtosis - 1, 2) / count)
    negligible = 1e-3 * count * (predicted / count).sum(0)  # It adds a thousandth to the variance of the estimate.
    return (observed > predicted * (1.2 + 6 * relative_stderr) + negligible) & (count > 8)
