"""The best linear unbiased estimator of the first model's mean from groups of models, and the best groups to sample.

Let group ``g`` have ``n_g`` samples, whose covariance is ``C_g`` and whose mean is ``y_g``. With each ``C_g^-1`` padded
with zeros to all models, generalised least squares gives (Schaden and Ullmann, 2020)::

    Psi = sum_g n_g C_g^-1
    estimate = e_0' Psi^-1 sum_g n_g C_g^-1 y_g
    variance = e_0' Psi^-1 e_0

Covariances have the shape ``(components, models, models)``, and each output component has its own weights.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxmlmc.stats.allocation import allocate
from jaxmlmc.stats.model_groups import Group, GroupCounts, Weights, block, evaluations, predicted, price, standardised

MAX_MODELS_FOR_ALL_GROUPS = 8
"""Up to this many models, every group is a candidate. Their number doubles with each model."""
SMALL_GROUP = 3
"""With more models than that, every group of up to this many is still a candidate."""
FIRST_STEPS = 400
"""The most multiplicative updates of the counts from a cold start."""
STEPS_WITHOUT_A_GROUP = 60
"""The most multiplicative updates after a group has been left out, when the other counts are near their best."""
SETTLED_GAP = 5e-4
"""The relative duality gap at which the updates stop. It is far below what rounding the counts costs."""
STEP_EXPONENT = 0.7
"""An update multiplies a count by its relative gain to this power, which damps the step."""
LEAST_RELATIVE_GAIN = 1e-6
"""The floor on that relative gain, so that no update brings a count to 0, from where it could not grow again."""
LEAST_MULTIPLIER = 1e-12
"""The floor on a component's Lagrange multiplier, for the same reason."""
LEAST_SPENDING = 1e-3
"""The least that is spent on extra samples, as a share of one sample of the cheapest group. It keeps them positive."""
MIN_SAVING_FOR_GROUP = 0.005
"""The least saving for which a group is kept, since each takes time to compile."""
UNUSED_SHARE = 1e-7
"""A new group with less than this share of the spending is left out at once."""
SLIGHT_SHARE = 1e-4
"""A new group with less than this share of the spending, and no whole sample, is left out without new updates."""
NO_INFORMATION = 1e-200
"""A model whose element on the diagonal of ``Psi`` is no more than this counts as never run."""
RIDGE = 1e-15
"""What is added to the unit diagonal of the scaled ``Psi``, so that rounding leaves it invertible."""


class _Problem(NamedTuple):
    """The choice of how many extra samples to draw of each candidate group.

    Attributes:
        inverses: The groups' inverse correlation matrices, of shape ``(groups, components, models, models)``.
        variance: The first model's variance for each component, in units of what its estimate is allowed.
        cost: The cost of one sample of each group.
        drawn: The samples that each group has already.
        budget: The total cost, or ``None`` to bring the largest variance to 1.
    """

    inverses: np.ndarray
    variance: np.ndarray
    cost: np.ndarray
    drawn: np.ndarray
    budget: float | None


class _Solution(NamedTuple):
    """The ``extra`` samples of each group, and their ``objective``: a variance for a budget, and otherwise a cost."""

    extra: np.ndarray
    objective: float


def weights(covariance: np.ndarray, counts: GroupCounts) -> Weights:
    """Return the weights ``n_g C_g^-1 Psi^-1 e_0`` that the estimator gives to the sample means of each group."""
    correlation, deviation = standardised(covariance)
    models = deviation.shape[1]
    groups = list(counts)
    samples = np.array(list(counts.values()), float)
    inverses = _inverse_correlations(correlation, groups)
    column = _first_column_of_inverse(inverses, samples)
    padded = samples[:, None, None] * np.einsum("gcij,cj->gci", inverses, column)
    padded *= deviation[:, :1] / deviation
    # Whatever the rounding, each model's weights must add up exactly, or its mean would leak into the estimate.
    for model in np.flatnonzero(evaluations(counts, models)):
        largest_group = np.argmax(np.where([model in group for group in groups], samples, 0))
        exact_sum = 1 if model == 0 else 0
        padded[largest_group, :, model] += exact_sum - padded[:, :, model].sum(0)
    return {group: weight[:, list(group)] for group, weight in zip(groups, padded, strict=True)}


def plan(covariance: np.ndarray, costs: np.ndarray, drawn: GroupCounts, budget: float | None) -> dict[Group, float]:
    """Choose the groups to sample, and return their whole counts, which are at least those ``drawn``.

    Args:
        covariance: The models' covariance, with each component in units of the variance that its estimate is allowed.
        costs: The cost of one run of each model.
        drawn: The samples that each group has already.
        budget: If ``None``, the counts are the cheapest that bring each variance to 1. Otherwise they make the largest
            variance as low as this total cost allows.
    """
    groups = sorted({*_candidate_groups(len(costs)), *drawn})
    correlation, _ = standardised(covariance)
    problem = _Problem(
        inverses=_inverse_correlations(correlation, groups),
        variance=covariance[:, 0, 0],
        cost=_group_costs(groups, costs),
        drawn=np.array([drawn.get(group, 0) for group in groups], float),
        budget=budget,
    )
    solution = _improve(problem, 1 / problem.cost, FIRST_STEPS)
    extra = _without_minor_groups(problem, solution, has_first_model=np.array([0 in group for group in groups]))

    counts = {group: n for group, n in zip(groups, problem.drawn + extra, strict=True) if n > 0}
    least = {group: max(drawn.get(group, 0), 1) for group in counts}
    while budget is not None and price(least, costs) > budget:  # One sample of each group must fit.
        dropped = _most_dispensable_group(counts, drawn)
        del counts[dropped], least[dropped]
        if not counts:
            counts = {(0,): 1}
            least = {(0,): 1}

    # With the weights fixed, the groups are independent terms of a sum, as the levels of a multilevel estimate are.
    variance = predicted(weights(covariance, counts), covariance)
    whole = allocate(variance, _group_costs(list(counts), costs), np.array(list(least.values())), budget=budget)
    return dict(zip(counts, whole, strict=True))


def _without_minor_groups(problem: _Problem, solution: _Solution, has_first_model: np.ndarray) -> np.ndarray:
    """Return the extra samples of each group, after leaving out the new groups that save next to nothing.

    The least used are tried first. Some group that has the first model always stays.
    """
    cost = problem.cost
    is_new = problem.drawn == 0
    is_unused = is_new & (solution.extra * cost < (UNUSED_SHARE * solution.extra) @ cost)
    extra = np.where(is_unused, 0, solution.extra)
    spending = extra * cost
    for group in sorted(np.flatnonzero((extra > 0) & is_new), key=spending.__getitem__):
        others = extra.copy()
        others[group] = 0
        if not (others.any() and (others + problem.drawn)[has_first_model].any()):
            continue
        rounds_to_a_sample = extra[group] >= 0.5
        if not rounds_to_a_sample and extra[group] * cost[group] < (SLIGHT_SHARE * extra) @ cost:
            extra = others
            continue
        without = _improve(problem, others, STEPS_WITHOUT_A_GROUP)
        if not rounds_to_a_sample or without.objective <= solution.objective * (1 + MIN_SAVING_FOR_GROUP):
            extra = without.extra
    return extra


def _most_dispensable_group(counts: GroupCounts, drawn: GroupCounts) -> Group:
    """Return the new group with the fewest samples whose loss leaves the first model in use, or else the largest."""

    def leaves_first_model(group: Group) -> bool:
        return any(0 in other for other in counts if other != group)

    dispensable = [group for group in counts if group not in drawn and leaves_first_model(group)]
    return min(dispensable, key=counts.__getitem__, default=max(counts, key=len))


def _improve(problem: _Problem, extra: np.ndarray, steps: int) -> _Solution:
    """Improve the ``extra`` samples by up to so many updates, which work only on the groups that have any samples."""
    is_used = (extra > 0) | (problem.drawn > 0)
    of_used = problem._replace(
        inverses=problem.inverses[is_used], cost=problem.cost[is_used], drawn=problem.drawn[is_used]
    )
    solution = _multiplicative_updates(of_used, extra[is_used], steps)
    improved = np.zeros_like(extra)
    improved[is_used] = solution.extra
    return _Solution(extra=improved, objective=solution.objective)


def _multiplicative_updates(problem: _Problem, extra: np.ndarray, steps: int) -> _Solution:
    """Run the multiplicative algorithm for an optimal experimental design, from the proportions of ``extra``.

    The variance is convex in the counts. One more sample of group ``g`` lowers it by ``u' C_g^-1 u``, where
    ``u = Psi^-1 e_0``. Each step moves spending towards the groups where that gain is largest for its cost, and the
    Lagrange multipliers towards the components whose variance is largest. Without a budget, it also scales the spending
    towards that at which the largest variance is 1.
    """
    cost = problem.cost
    has_budget = problem.budget is not None
    spent = problem.drawn @ cost
    total_cost = spent + extra @ cost if problem.budget is None else problem.budget
    multipliers = np.ones(len(problem.variance))
    for _ in range(steps):
        extra = extra * max(total_cost - spent, LEAST_SPENDING * cost.min()) / (extra @ cost)
        column = _first_column_of_inverse(problem.inverses, problem.drawn + extra)
        estimate_variance = problem.variance * column[:, 0]
        largest_variance = estimate_variance.max()
        solution = _Solution(extra=extra, objective=largest_variance if has_budget else largest_variance * total_cost)

        weighted_outer = (multipliers * problem.variance)[:, None, None] * _outer_products(column)
        gain = np.einsum("gcij,cij->g", problem.inverses, weighted_outer) / cost
        # By convexity, this bounds what other spending or other multipliers could still gain.
        duality_gap = ((gain.max() - gain) * cost) @ extra + multipliers @ (largest_variance - estimate_variance)
        meets_target = has_budget or abs(largest_variance - 1) < SETTLED_GAP
        if duality_gap < SETTLED_GAP * (multipliers @ estimate_variance) and meets_target:
            break

        relative_gain = np.maximum(gain / gain[extra > 0].max(), LEAST_RELATIVE_GAIN)
        extra = extra * relative_gain**STEP_EXPONENT
        multipliers = np.maximum(multipliers * np.sqrt(estimate_variance / largest_variance), LEAST_MULTIPLIER)
        multipliers /= multipliers.max()
        if not has_budget:
            total_cost = spent + max((total_cost - spent) * largest_variance, cost.min())
    return solution


def _candidate_groups(models: int) -> list[Group]:
    """Return the groups that may be sampled, some of them more than once.

    Of few models, those are all groups. Of many, they are the small groups, and all ranges of neighbouring models with
    and without the first model.
    """
    largest = models if models <= MAX_MODELS_FOR_ALL_GROUPS else SMALL_GROUP
    small = [group for size in range(1, largest + 1) for group in itertools.combinations(range(models), size)]
    ranges = [tuple(range(start, stop)) for start, stop in itertools.combinations(range(1, models + 1), 2)]
    return [*small, *ranges, *((0, *neighbours) for neighbours in ranges)]


def _group_costs(groups: list[Group], costs: np.ndarray) -> np.ndarray:
    """Return the cost of one sample of each group, given that of one run of each model."""
    return np.array([costs[list(group)].sum() for group in groups])


def _inverse_correlations(correlation: np.ndarray, groups: list[Group]) -> np.ndarray:
    """Return each group's inverse correlation matrix, padded with zeros to ``(groups, components, models, models)``."""
    padded = np.zeros((len(groups), *correlation.shape))
    for inverse, group in zip(padded, groups, strict=True):
        members = np.array(group)
        inverse[:, members[:, None], members] = np.linalg.inv(block(correlation, group))
    return padded


def _first_column_of_inverse(inverses: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return ``Psi^-1 e_0``, of shape ``(components, models)``, for outputs that have been scaled to variance 1.

    Its first element is the variance of the estimate. Models that are never run get 0. ``Psi`` is scaled to a unit
    diagonal before it is solved.
    """
    psi = np.tensordot(counts, inverses, 1)
    identity = np.eye(inverses.shape[-1])
    diagonal = np.einsum("cii->ci", psi)
    scale = np.where(diagonal > NO_INFORMATION, diagonal, 1) ** -0.5
    scaled_psi = np.where(identity > 0, 1 + RIDGE, psi * _outer_products(scale))
    scaled_column = np.linalg.solve(scaled_psi, identity[None, :, :1])[..., 0]
    return scaled_column * scale * scale[:, :1]


def _outer_products(vectors: np.ndarray) -> np.ndarray:
    """Return the outer product of each of ``m`` vectors with itself, taking the shape ``(m, k)`` to ``(m, k, k)``."""
    return vectors[:, :, None] * vectors[:, None]
