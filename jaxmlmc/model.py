"""What a user hands in: a simulator at several resolutions."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal, Self, SupportsFloat, TypedDict, Unpack

import numpy as np

from jaxmlmc.common.argument_checks import positive, whole
from jaxmlmc.common.types import Args, Function, Laws, Level
from jaxmlmc.inputs import flatten_laws, is_law

Cost = Callable[[Any], SupportsFloat] | Literal["measured"]
"""The cost of one call as a function of the level, or ``"measured"``.

The function's parameter is ``Any`` because each model has its own kind of level: an int, or a tuple of ``ndim`` ints.
"""


class LevelOptions(TypedDict, total=False):
    """The options of :class:`Model` that describe its levels."""

    cost: Cost | None
    min_level: Level
    max_level: Level | None
    refinement: float
    ndim: int | None
    exact_top: bool
    order: float | tuple[float, ...] | None


class ModelOptions(LevelOptions, total=False):
    """All arguments of :class:`Model`, as keywords."""

    fn: Function | None
    inputs: Laws
    coupled: Function | None
    traced_level: bool
    qmc: "Model | None"


SHARED_WITH_QMC = ("cost", "min_level", "max_level", "exact_top", "refinement", "order")
"""The options that hold for a model and for its ``qmc`` version alike, so that ``replace`` changes them in both."""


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

    fn: Function | Any  # It may be None. With Any in its place, a type checker lets users call it without a test.
    _: dataclasses.KW_ONLY
    cost: Cost | None = None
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

    _fault: ClassVar[str | None] = None
    """A sentence for the error message, if a builder knows why its samples may be NaN."""

    def __post_init__(self) -> None:
        self._check_functions()
        self._normalise_levels()
        self._check_inputs()
        if self.order is not None:
            object.__setattr__(self, "order", _checked_order(self.order, self.ndim))

    def _check_functions(self) -> None:
        """Raise unless ``fn``, ``coupled`` and ``cost`` are of the right kinds, and there is a function to sample."""
        if self.fn is None and self.coupled is None:
            raise ValueError("a Model needs fn, coupled, or both")
        for name, function in (("fn", self.fn), ("coupled", self.coupled)):
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function of (key, level), got {function!r}")
        says_measured = isinstance(self.cost, str) and self.cost == "measured"
        if not (self.cost is None or callable(self.cost) or says_measured):
            raise TypeError(f'cost must be a function of the level or "measured", got {self.cost!r}')

    def _normalise_levels(self) -> None:
        """Check the range of levels, and store both of its ends as ints or as tuples of ``ndim`` ints."""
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

    def _check_inputs(self) -> None:
        """Raise unless ``inputs`` holds laws, and ``traced_level`` and ``qmc`` have the inputs that they need."""
        if self.traced_level and (self.coupled is None or inputs_grow(self) or self.ndim is not None):
            raise ValueError("traced_level needs coupled, a single index, and inputs that do not depend on the level")
        if self.inputs is not None and not inputs_grow(self):
            flatten_laws(self.inputs)  # This raises if a leaf is not a law.
        if self.qmc is not None and (not isinstance(self.qmc, Model) or self.qmc.inputs is None):
            raise TypeError("qmc must be a Model with inputs")

    def replace(self, **options: Unpack[ModelOptions]) -> Self:
        """Return a copy with other options, which are those of the constructor. It works on a builder's model too.

        Example:
            >>> import jaxmlmc as ml
            >>> ml.models.european_call().replace(min_level=2, order=1).min_level
            2
        """
        known = [field.name for field in dataclasses.fields(Model)]
        unknown = options.keys() - set(known)
        if unknown:
            raise TypeError(f"a Model has no option {min(unknown)!r}; its options are {', '.join(known)}")
        if self.qmc is not None and "qmc" not in options:
            shared: dict[str, Any] = {name: value for name, value in options.items() if name in SHARED_WITH_QMC}
            options["qmc"] = self.qmc.replace(**shared)
        return dataclasses.replace(self, **options)

    @property
    def _is_known_to_be_coupled(self) -> bool:
        """Whether a builder of ours made the pairs, so that a variance that does not fall is no fault of the user's."""
        return getattr(self.coupled, "__module__", "").startswith(("jaxmlmc.models.", "jaxmlmc.common.level_pairs"))

    def _shares_kernel(self, args: Args) -> bool:
        """Return whether, with these ``args``, one kernel that takes the level as an operand can serve all levels."""
        return self.traced_level

    def _shares_level(self, level: Level) -> bool:
        """Return whether this level may take the kernel of all levels, where there is one."""
        return True


def _checked_order(order: float | tuple[float, ...], ndim: int | None) -> float | tuple[float, ...]:
    """Return ``order`` as a float, or as a tuple of ``ndim`` floats. One number serves for all directions."""
    if not isinstance(order, tuple | list):
        number = positive("order", order)
        return number if ndim is None else (number,) * ndim
    if len(order) != ndim:
        wanted = "one number, since the model has no ndim" if ndim is None else f"one number or ndim={ndim} of them"
        raise ValueError(f"order must be {wanted}; got {order!r}")
    return tuple(positive("order", number) for number in order)


ModelLike = Model | Function
"""A model, or a bare function ``fn(key, level)``."""


def as_model(model: ModelLike) -> Model:
    """Return a model as it is, and a bare function as a model with the default options."""
    if isinstance(model, Model):
        return model
    if not callable(model):
        hint = "; the model comes first and the key second" if hasattr(model, "dtype") else ""
        raise TypeError(f"model must be a Model or a function of (key, level), got {type(model).__name__}{hint}")
    return Model(model)


def as_level(model: Model, level: int | Sequence[int], name: str = "level") -> Level:
    """Return a user's ``level`` as an int, or as a tuple of ``ndim`` ints. An error calls the argument ``name``."""
    if model.ndim is None:
        return whole(name, level)
    if not isinstance(level, tuple | list) or len(level) != model.ndim:
        raise ValueError(f"{name} must be a tuple of ndim={model.ndim} whole numbers, got {level!r}")
    return tuple(whole(name, part) for part in level)


def in_each_direction(model: Model, level: int | Sequence[int], name: str) -> Level:
    """Return ``level`` as :func:`as_level` does, but let one number serve for all directions of a multi-index."""
    if model.ndim is not None and not isinstance(level, tuple | list):
        return (whole(name, level),) * model.ndim
    return as_level(model, level, name)


def as_index(level: Level) -> tuple[int, ...]:
    """Return a level as a tuple, whether or not it is a multi-index."""
    return level if isinstance(level, tuple) else (level,)


def level_from_index(model: Model, index: tuple[int, ...]) -> Level:
    """Return an index as the level that ``model`` takes. This is the inverse of :func:`as_index`."""
    return index[0] if model.ndim is None else index


def coarsest(model: Model) -> Level:
    return model.min_level


def corners(level: Level) -> list[Level]:
    """Return the levels in the difference at ``level``, or in the mixed difference at a multi-index, itself first.

    Each set bit of a corner's position in the list is one step down. Its sign in the difference is therefore negative
    if the number of set bits is odd.
    """
    along_each_direction = [(n, n - 1) if n else (0,) for n in as_index(level)]
    indices = itertools.product(*along_each_direction)
    return [index if isinstance(level, tuple) else index[0] for index in indices]


def is_exact(model: Model) -> bool:
    """Return whether ``max_level`` is itself the target, so that it has no bias."""
    has_only_level_zero = model.max_level is not None and not any(as_index(model.max_level))
    return model.exact_top or has_only_level_zero


def is_measured(model: Model) -> bool:
    """Return whether the model has ``cost="measured"``."""
    return isinstance(model.cost, str)


def nominal_cost(model: Model, level: Level) -> float:
    """Return the stated cost of one call of ``fn``, or ``refinement**level`` if there is none or it is measured."""
    if callable(model.cost):
        return positive(f"cost({level})", model.cost(level))
    return math.pow(model.refinement, sum(as_index(level)))


def inputs_grow(model: Model) -> bool:
    """Return whether the model's ``inputs`` are a function of the level."""
    return callable(model.inputs) and not is_law(model.inputs)


def inputs_at(model: Model, level: Level) -> Laws:
    """Return the laws of the inputs at ``level``, or ``None`` if the model takes a key."""
    return model.inputs(level) if inputs_grow(model) else model.inputs


def on_inputs(model: Model, method: str) -> Model:
    """Return the version of ``model`` that has ``inputs``: itself or its ``qmc``. Raise if neither has them."""
    if model.inputs is not None:
        return model
    if model.qmc is not None:
        version = model.qmc
        if np.any(model.min_level):
            version = dataclasses.replace(version, min_level=model.min_level)
        if model.order is not None:
            version = dataclasses.replace(version, order=model.order)
        return version
    raise ValueError(
        f"{method} needs a model with inputs. Declare the laws, and take their draw in place of the key:\n"
        '    ml.Model(lambda x, level: solve(x["a"], x["b"], level),\n'
        '             inputs={"a": ml.Normal(0, 1), "b": ml.Uniform(1, 2, shape=(3,))})'
    )


def single_index(model: Model, method: str) -> Model:
    """Return ``model``, or raise ``ValueError`` if it has a multi-index, which ``method`` cannot use."""
    if model.ndim is not None:
        raise ValueError(f"{method} needs a model with one level index, but this has ndim={model.ndim}; use ml.mimc")
    return model


def checked_level(model: Model, level: Level) -> Level:
    """Return ``level``, or raise ``ValueError`` if it is above ``max_level`` or below ``min_level``."""
    if model.max_level is not None:
        directions = zip(as_index(level), as_index(model.max_level), strict=True)
        if any(number > highest for number, highest in directions):
            raise ValueError(f"level {level} is beyond the model's max_level, {model.max_level}")
    if np.less(level, model.min_level).any():
        raise ValueError(f"level {level} is below the model's min_level, {model.min_level}")
    return level
