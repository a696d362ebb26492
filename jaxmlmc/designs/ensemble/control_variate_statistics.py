"""An ensemble's estimate of a function of means. Each model's features are control variates for the first one's."""

import numpy as np

from jaxmlmc.common.types import Array
from jaxmlmc.stats import model_groups
from jaxmlmc.stats.array_namespace import divide
from jaxmlmc.stats.model_groups import Group, Weights
from jaxmlmc.stats.moments import Moments, Products


def variables(series: list[list[Array]]) -> list[Array]:
    """From each member's features: for each feature in turn, what a group accumulates of an output."""
    return [x for feature in zip(*series, strict=True) for x in model_groups.variables(feature)]


def products(members: int, features: int) -> Products:
    squared = (c * (2 * members - 1) + i for c in range(features) for i, _ in model_groups.products(members))
    return tuple((i, i) for i in squared)


def feature(moments: Moments, members: int, number: int) -> Moments:
    """The moments of a group whose output is that feature."""
    size = 2 * members - 1
    return moments.select(list(range(number * size, (number + 1) * size)), model_groups.products(members))


def positions(moments: Moments, members: int) -> np.ndarray:
    """Of each feature of each member among the variables."""
    return np.arange(len(moments.shift)).reshape(-1, 2 * members - 1)[:, :members]


def covariance(moments: Moments, members: int, gradient: np.ndarray, rounding: float) -> np.ndarray:
    """Between the members, of the features weighted by a ``gradient`` ``(rows, features, columns)``.

    Its shape is ``(rows, columns, members, members)``.
    """
    at = positions(moments, members)
    if len(at) == 1 and (gradient == 1).all():
        return model_groups.covariance(moments, members, rounding)[None]
    every = moments.covariance[at[:, :, None, None], at[None, None]].copy()
    for c in range(len(at)):
        every[c, :, c] = np.moveaxis(model_groups.covariance(feature(moments, members, c), members, rounding), 0, -1)
    return np.einsum("rcm,cidjm,rdm->rmij", gradient, every, gradient, optimize=len(at) > 4)


def for_weights(covariances: np.ndarray) -> np.ndarray:
    """The rows of a column share their features' weights, which suit the mean of their standardised covariances."""
    return covariances[0] if len(covariances) == 1 else divide(covariances, covariances[..., :1, :1]).mean(0)


def totals(moments: dict[Group, Moments], weights: Weights) -> tuple[np.ndarray, np.ndarray]:
    """The estimated means of the first model's features, and their covariance."""
    at = {group: positions(each, len(group)) for group, each in moments.items()}
    # The weights of each model but the first add up to 0, so a common origin changes only the rounding.
    origin = {i: each.mean[at[g][:, position]] for g, each in moments.items() for position, i in enumerate(g)}
    total, noise = origin[0], np.zeros((len(origin[0]), *origin[0].shape))
    for g, each in moments.items():
        total = total + np.einsum("mi,cim->cm", weights[g], each.mean[at[g]] - np.stack([origin[i] for i in g], 1))
        every = np.nan_to_num(each.covariance[at[g][:, :, None, None], at[g][None, None]])
        noise += np.einsum("mi,cidjm,mj->cdm", weights[g], every, weights[g]) / each.count
    return total, noise
