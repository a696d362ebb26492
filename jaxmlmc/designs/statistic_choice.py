"""From the user's argument ``statistic`` to the estimand that a design works with."""

import copy
import dataclasses
from collections.abc import Mapping

from jaxmlmc.common.level_pairs import Coupling
from jaxmlmc.designs.custom_statistic import Custom
from jaxmlmc.kernels import told_columns
from jaxmlmc.kernels.bound_model import BoundModel
from jaxmlmc.statistic import CDF, CVaR, Density, Quantile, Statistic, StatisticLike, checked, described
from jaxmlmc.stats.centred_moments import Centred
from jaxmlmc.stats.density import Densities
from jaxmlmc.stats.distribution import Probabilities
from jaxmlmc.stats.estimand import Estimand
from jaxmlmc.stats.named_statistics import STATISTICS, Covariance, Mean, Ratio, Variance
from jaxmlmc.stats.quantiles import Quantiles
from jaxmlmc.stats.several_statistics import Several
from jaxmlmc.stats.tail_means import TailMeans


def resolve(given: StatisticLike, model: BoundModel, *, of_means: bool = False, has_pairs: bool = True) -> Estimand:
    """Return a new estimand for one run, and have ``model`` give the pairs of levels that it needs.

    Args:
        given: The user's argument ``statistic``.
        model: The model whose statistic is wanted.
        of_means: Whether a variance too must be a function of means, and not an unbiased sample variance.
        has_pairs: Whether the design ever calls the model's ``coupled``.
    """
    statistic = _estimand(given, model, of_means=of_means)
    coupling = model.model.coupled
    needs_only_means = isinstance(statistic, Mean | Ratio)
    if needs_only_means or not has_pairs or not isinstance(coupling, Coupling):
        return statistic
    if not coupling.is_antithetic:
        use_one_pair_in_law(model)
        return statistic

    # Only means can be averaged over antithetic twins, and Centred takes only real outputs.
    if isinstance(statistic, Variance | Covariance):
        model.prepare()
        if any(model.layout.is_complex):
            use_one_pair_in_law(model)
            return statistic
        statistic = Centred(statistic)
    model.pair_in_law = coupling.in_law
    statistic.traits = dataclasses.replace(statistic.traits, is_antithetic=True)
    return statistic


def use_one_pair_in_law(model: BoundModel) -> None:
    """Have a builder's model give a single pair whose halves have the laws of their levels, and not only the means."""
    coupling = model.model.coupled
    if isinstance(coupling, Coupling):
        model.pair_in_law = coupling.first_pair


def _estimand(given: StatisticLike, model: BoundModel, *, of_means: bool) -> Estimand:
    """Return a new estimand, with the name that messages and saved runs know it by."""
    given = checked(given)
    statistic: Estimand
    match given:
        case str():
            statistic = STATISTICS[given]
            if isinstance(statistic, Ratio):
                model.needed_pair = told_columns.NUMERATOR_AND_DENOMINATOR
            if of_means and isinstance(statistic, Variance | Covariance):
                return Centred(statistic)
            return copy.copy(statistic)
        case Mapping():
            statistic = Several({name: _estimand(part, model, of_means=True) for name, part in given.items()})
        case Quantile():
            statistic = Quantiles(given.p)
        case CVaR():
            statistic = TailMeans(given.p, 1 if given.tail == "upper" else -1)
        case CDF():
            statistic = Probabilities(given.points)
        case Density():
            statistic = Densities(given.points)
        case Statistic():
            statistic = Custom(given, model)
    statistic.given = given
    statistic.name = str(described(given)) if isinstance(given, Mapping | Statistic) else repr(given)
    return statistic
