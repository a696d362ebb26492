"""What a user hands in: a simulator at several resolutions."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

from jaxmlmc.common.argument_checks import positive, whole
from jaxmlmc.common.types import Args, Function, Laws, Level
from jaxmlmc.inputs import flatten_laws, is_law


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A simulator at several resolutions. A bare ``fn`` is accepted wherever a model is.

    When an estimator is given ``args``, they become the last argument of ``fn`` and ``coupled``.

    Args:
        fn: ``fn(key, level)`` gives one outcome at one level, as an array or a pytree of arrays. The same key must
            be the same outcome at every level. ``level`` is a Python int.
        cost: ``cost(level)``, the cost of one call of ``fn``; ``refinement**level`` by default. A run that finds
            the default to grow too slowly chooses its levels and counts by the growth that it has found, and still
            reports its cost in these units. ``"measured"`` uses the seconds that sampling takes, without compilation.
        inputs: A pytree of laws, ours or SciPy's, or a function of the level that returns one. The model then takes a
            draw ``x`` in place of the key. A coarser level gets the leading coordinates of a finer one's draw.
        coupled: ``coupled(key, level)`` gives ``(fine, coarse)`` in one pass, with the means of ``fn`` at ``level``
            and ``level - 1``. It is called at level 0 only when ``fn`` is ``None``, and ``coarse`` is then ignored.
        max_level: The finest level that may be used. If its bias is too large, the run says so.
        min_level: The coarsest level that may be used. Levels keep their numbers. A run may start higher still.
        refinement: Factor by which the resolution grows per level. Rates are exponents to this base.
        ndim: Makes ``level`` a tuple of this length, for the multi-index methods.
        exact_top: ``max_level`` is itself the target, so that there is no bias. ``max_level=0`` implies it.
        traced_level: ``coupled`` also accepts a traced ``level``, so that one compiled kernel serves all levels.
        qmc: The same problem written on ``inputs``, for the methods that need those.
        order: The weak order, if it is known: the bias falls as ``refinement ** -(order * level)``. With ``ndim``, one
            for each direction. A run then needs fewer fine levels, and says so if its samples contradict the order.

    Example:
        >>> model = Model(lambda key, level: 2.0**-level, cost=lambda level: 4**level, max_level=6)
        >>> model.cost(2)
        16
    """

    fn: Function | None
    _: dataclasses.KW_ONLY
    cost: Callable[[Level], float] | str | None = None
    inputs: Laws = None
    coupled: Function | None = None
    max_level: Level | None = None
    refinement: float = 2
    ndim: int | None = None
    exact_top: bool = False
    traced_level: bool = False
    qmc: "Model | None" = None
    min_level: Level = 0
    order: float | tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        if self.fn is None and self.coupled is None:
            raise ValueError("a Model needs fn, coupled, or both")
        for name in ("fn", "coupled"):
            if getattr(self, name) is not None and not callable(getattr(self, name)):
                raise TypeError(f"{name} must be a function of (key, level), got {getattr(self, name)!r}")
        if not (self.cost is None or callable(self.cost) or (isinstance(self.cost, str) and self.cost == "measured")):
            raise TypeError(f'cost must be a function of the level or "measured", got {self.cost!r}')
        if positive("refinement", self.refinement) <= 1:
            raise ValueError(f"refinement must be above 1, got {self.refinement!r}")
        if self.ndim is not None:
            object.__setattr__(self, "ndim", whole("ndim", self.ndim, 1))
        if self.max_level is not None:
            object.__setattr__(self, "max_level", in_each_direction(self, self.max_level, "max_level"))
        elif self.exact_top:
            raise ValueError("exact_top needs max_level, the level that is the target")
        object.__setattr__(self, "min_level", in_each_direction(self, self.min_level, "min_level"))
        if self.max_level is not None and np.greater(self.min_level, self.max_level).any():
            raise ValueError(f"min_level={self.min_level} is above max_level={self.max_level}")
        if self.traced_level and (self.coupled is None or inputs_grow(self) or self.ndim is not None):
            raise ValueError("traced_level needs coupled, a single index, and inputs that do not depend on the level")
        if self.inputs is not None and not inputs_grow(self):
            flatten_laws(self.inputs)
        if self.qmc is not None and (not isinstance(self.qmc, Model) or self.qmc.inputs is None):
            raise TypeError("qmc must be a Model with inputs")
        if self.order is not None:
            object.__setattr__(self, "order", _checked_order(self.order, self.ndim))

    def replace(self, **options: Any) -> Self:
        """Return a copy with other options, which are those of the constructor. It works on a builder's model too.

        Example:
            >>> import jaxmlmc as ml
            >>> ml.models.european_call().replace(min_level=2, order=1).min_level
            2
        """
        known = [field.name for field in dataclasses.fields(Model)]
        if unknown := options.keys() - set(known):
            raise TypeError(f"a Model has no option {min(unknown)!r}; its options are {', '.join(known)}")
        if self.qmc is not None and "qmc" not in options:
            shared = {name: value for name, value in options.items() if name in _SHARED_WITH_QMC}
            options["qmc"] = self.qmc.replace(**shared)
        return dataclasses.replace(self, **options)

    _fault: ClassVar[str | None] = None
    """What a builder knows of why its samples may be NaN."""

    @property
    def _is_known_to_be_coupled(self) -> bool:
        """Whether a builder of ours made the pairs, so that a variance that does not fall is no fault of the user's."""
        return getattr(self.coupled, "__module__", "").startswith(("jaxmlmc.models.", "jaxmlmc.common.level_pairs"))

    def _shares_kernel(self, args: Args) -> bool:
        return self.traced_level

    def _shares_level(self, level: Level) -> bool:
        """Return whether this level may take the kernel of all levels, where there is one."""
        return True


_SHARED_WITH_QMC = ("cost", "min_level", "max_level", "exact_top", "refinement", "order")
"""The options that describe the levels, and so hold for both forms of a model."""


def _checked_order(order: float | tuple[float, ...], ndim: int | None) -> float | tuple[float, ...]:
    """Return ``order`` as a float, or as a tuple of ``ndim`` floats. One number serves for all directions."""
    if not isinstance(order, tuple | list):
        return positive("order", order) if ndim is None else (positive("order", order),) * ndim
    if len(order) != ndim:
        wanted = "one number, since the model has no ndim" if ndim is None else f"one number or ndim={ndim} of them"
        raise ValueError(f"order must be {wanted}; got {order!r}")
    return tuple(positive("order", each) for each in order)


ModelLike = Model | Function
"""A model, or a bare function ``fn(key, level)``."""


def as_model(model: ModelLike) -> Model:
    """A model, from a model or a bare function."""
    if isinstance(model, Model):
        return model
    if not callable(model):
        hint = "; the model comes first and the key second" if hasattr(model, "dtype") else ""
        raise TypeError(f"model must be a Model or a function of (key, level), got {type(model).__name__}{hint}")
    return Model(model)


def as_level(model: Model, level: Level, name: str = "level") -> Level:
    """``level`` as an int, or as a tuple of ``ndim`` ints."""
    if model.ndim is None:
        return whole(name, level)
    if not isinstance(level, tuple | list) or len(level) != model.ndim:
        raise ValueError(f"{name} must be a tuple of ndim={model.ndim} whole numbers, got {level!r}")
    return tuple(whole(name, part) for part in level)


def in_each_direction(model: Model, level: Level, name: str) -> Level:
    """As :func:`as_level`, but one number serves for all directions."""
    is_bare = model.ndim is not None and not isinstance(level, tuple | list)
    return as_level(model, (level,) * (model.ndim or 1) if is_bare else level, name)


def level_from_index(model: Model, index: tuple[int, ...]) -> Level:
    """The inverse of :func:`parts`."""
    return index[0] if model.ndim is None else index


def as_index(level: Level) -> tuple[int, ...]:
    """A level as a tuple, whether or not it is a multi-index."""
    return level if isinstance(level, tuple) else (level,)


def coarsest(model: Model) -> Level:
    return model.min_level


def corners(level: Level) -> list[Level]:
    """The levels in the (mixed) difference at ``level``, itself first.

    Each set bit of a corner's position is one step down, so its sign is the parity of that position.
    """
    choices = [(n, n - 1) if n else (0,) for n in as_index(level)]
    return [corner if isinstance(level, tuple) else corner[0] for corner in itertools.product(*choices)]


def is_exact(model: Model) -> bool:
    """Whether the top level is the target."""
    return model.exact_top or (model.max_level is not None and not any(as_index(model.max_level)))


def is_measured(model: Model) -> bool:
    return isinstance(model.cost, str)


def nominal_cost(model: Model, level: Level) -> float:
    """The stated cost of one call of ``fn``, or the default where cost is measured."""
    if callable(model.cost):
        return positive(f"cost({level})", model.cost(level))
    return math.pow(model.refinement, sum(as_index(level)))


def inputs_grow(model: Model) -> bool:
    """Whether the inputs are a function of the level."""
    return callable(model.inputs) and not is_law(model.inputs)


def inputs_at(model: Model, level: Level) -> Laws:
    return model.inputs(level) if inputs_grow(model) else model.inputs


def on_inputs(model: Model, method: str) -> Model:
    """The form of ``model`` that has ``inputs``."""
    if model.inputs is not None:
        return model
    if model.qmc is not None:
        other = dataclasses.replace(model.qmc, min_level=model.min_level) if np.any(model.min_level) else model.qmc
        return other if model.order is None else dataclasses.replace(other, order=model.order)
    raise ValueError(
        f"{method} needs a model with inputs. Declare the laws, and take their draw in place of the key:\n"
        '    ml.Model(lambda x, level: solve(x["a"], x["b"], level),\n'
        '             inputs={"a": ml.Normal(0, 1), "b": ml.Uniform(1, 2, shape=(3,))})'
    )


def single_index(model: Model, method: str) -> Model:
    if model.ndim is not None:
        raise ValueError(f"{method} needs a model with one level index, but this has ndim={model.ndim}; use ml.mimc")
    return model


def within_top(model: Model, level: Level) -> Level:
    if model.max_level is not None and any(
        a > b for a, b in zip(as_index(level), as_index(model.max_level), strict=True)
    ):
        raise ValueError(f"level {level} is beyond the model's max_level, {model.max_level}")
    if np.less(level, model.min_level).any():
        raise ValueError(f"level {level} is below the model's min_level, {model.min_level}")
    return level
