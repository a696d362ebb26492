"""Most rounds of a run leave most of its tallies as they were, so what follows from them is worth keeping."""

import collections
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, TypeVar

T = TypeVar("T")


class Recent(Generic[T]):
    """The last ``size`` results, each known by the very objects that it was computed from."""

    def __init__(self, size: int = 1) -> None:
        self._size = size
        self._kept = collections.OrderedDict[Hashable, tuple[object, T]]()

    def get(self, objects: Sequence[object], compute: Callable[[], T], *values: Hashable) -> T:
        """``compute()``, unless it is known for the same ``objects`` and equal ``values``."""
        if (name := (*map(id, objects), *values)) not in self._kept:
            self._kept[name] = objects, compute()  # while the objects live, no others can have their ids
            if len(self._kept) > self._size:
                self._kept.popitem(last=False)
        self._kept.move_to_end(name)
        return self._kept[name][1]
