"""Most rounds of a run leave most of its tallies as they were, so what follows from them is worth keeping."""

import collections
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, TypeVar

T = TypeVar("T")
_KEPT = 64


class Recent(Generic[T]):
    """``function(objects, values)``, remembered while it is given the very same objects and equal values."""

    def __init__(self, function: Callable[..., T]) -> None:
        self._function, self._kept = function, collections.OrderedDict[Hashable, tuple[object, T]]()

    def __call__(self, objects: Sequence[object], values: Sequence[Hashable]) -> T:
        if (name := (*map(id, objects), *values)) not in self._kept:
            self._kept[name] = objects, self._function(objects, values)
            if len(self._kept) > _KEPT:
                self._kept.popitem(last=False)
        self._kept.move_to_end(name)
        return self._kept[name][1]
