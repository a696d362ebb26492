"""A small cache. Most rounds of a run leave most of its tallies as they were, so what follows from them is kept."""

import collections
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, TypeVar

T = TypeVar("T")


class Recent(Generic[T]):
    """The ``size`` results that were used last, each known by the identity of the objects that it was computed from."""

    def __init__(self, size: int = 1) -> None:
        self._size = size
        self._kept = collections.OrderedDict[Hashable, tuple[Sequence[object], T]]()

    def get(self, objects: Sequence[object], compute: Callable[[], T], *values: Hashable) -> T:
        """Return ``compute()``, or the result that is kept for the very same ``objects`` and equal ``values``."""
        key = (*map(id, objects), *values)
        if key not in self._kept:
            # The objects are kept too: while they live, no others can have their ids.
            self._kept[key] = objects, compute()
            if len(self._kept) > self._size:
                self._kept.popitem(last=False)
        self._kept.move_to_end(key)
        _, result = self._kept[key]
        return result
