"""The calls of a black box whose samples have not been counted yet, and the form in which a checkpoint holds them."""

import collections
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jaxmlmc.common.types import Level, PyTree, TreeDef

CallKey = tuple[int, Level, bytes]
"""What a call is known by: the model's number in its run, the level, and a hash of the inputs."""


class FinishedCall(NamedTuple):
    """What one call gave.

    Attributes:
        leaves: The arrays of its output. There are none if it failed, or if it returned ``None``.
        structure: The structure of its output. A file holds none, since it may be of the user's own classes.
        seconds: How long it took, or NaN if that was not told.
        error: Why it failed, if it did.
    """

    leaves: Sequence[np.ndarray]
    structure: TreeDef | None
    seconds: float
    error: Exception | None = None


FinishedCalls = dict[CallKey, FinishedCall]


def to_saved(calls: FinishedCalls) -> list[dict[str, PyTree]]:
    """Return the calls in groups of one model, one level and one type of output, each as a few arrays."""
    groups: dict[Hashable, list[CallKey]] = collections.defaultdict(list)
    for key, call in calls.items():
        model, level, _ = key
        groups[model, level, *((leaf.shape, leaf.dtype) for leaf in call.leaves)].append(key)
    return [_saved_group(keys, [calls[key] for key in keys]) for keys in groups.values()]


def _saved_group(keys: list[CallKey], calls: list[FinishedCall]) -> dict[str, PyTree]:
    model, level, _ = keys[0]
    hashes = b"".join(digest for _, _, digest in keys)
    return {
        "model": model,
        "level": np.asarray(level).tolist(),
        "hashes": np.frombuffer(hashes, np.uint8).reshape(len(keys), -1),
        "seconds": np.array([call.seconds for call in calls]),
        "outputs": [np.array(leaf) for leaf in zip(*(call.leaves for call in calls), strict=True)],
    }


def from_saved(groups: list[dict[str, PyTree]]) -> FinishedCalls:
    """Invert :func:`to_saved`."""
    calls: FinishedCalls = {}
    for group in groups:
        level = tuple(group["level"]) if isinstance(group["level"], list) else group["level"]
        for digest, seconds, *leaves in zip(group["hashes"], group["seconds"], *group["outputs"], strict=True):
            calls[group["model"], level, digest.tobytes()] = FinishedCall(leaves, None, float(seconds))
    return calls
