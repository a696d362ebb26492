"""Turns what a user passes as ``surrogate=`` into a ``Surrogate``: a name, a regressor, or one of ours."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias, TypeGuard

import numpy as np

from jaxmlmc.common.argument_checks import one_of
from jaxmlmc.common.types import ArrayLike, Key
from jaxmlmc.random.sample_keys import key_data
from jaxmlmc.surrogates.base import Predictor, Surrogate
from jaxmlmc.surrogates.lasso import Lasso
from jaxmlmc.surrogates.network import Network
from jaxmlmc.surrogates.polynomial import Polynomial


class Regressor(Protocol):
    """An object with scikit-learn's ``fit`` and ``predict``."""

    def fit(self, x: np.ndarray, y: np.ndarray, /) -> object:
        """Learn the targets ``(rows,)`` from the inputs ``(rows, inputs)``."""

    def predict(self, x: np.ndarray, /) -> ArrayLike:
        """Return one prediction for each row of the inputs."""


SurrogateLike: TypeAlias = Literal["lasso", "polynomial", "network"] | Surrogate | Regressor | None
"""A surrogate as a user may give it. ``None`` means the Lasso."""
SurrogatesLike: TypeAlias = SurrogateLike | Sequence[SurrogateLike] | Mapping[Any, SurrogateLike]
"""One surrogate, or a list or a dict of them to choose among."""

SURROGATES_BY_NAME = {"lasso": Lasso(), "polynomial": Polynomial(), "network": Network()}
"""The surrogate that each name stands for."""


@dataclasses.dataclass(frozen=True)
class RegressorSurrogate(Surrogate):
    """A user's regressor as a surrogate. Each fit works on a fresh copy of it."""

    regressor: Regressor

    def fit(self, x: np.ndarray, y: np.ndarray, masks: np.ndarray, z: np.ndarray, key: Key) -> Predictor:
        """Fit one copy of the regressor to each row of ``y``, as :meth:`Surrogate.fit` describes."""
        seed = int(np.asarray(key_data(key))[-1])
        copies = [self._fresh_copy(seed) for _ in y]
        for regressor, target, mask in zip(copies, y, masks, strict=True):
            regressor.fit(x[mask], target[mask])
        return lambda rows: np.stack([np.ravel(regressor.predict(rows)) for regressor in copies])

    def _fresh_copy(self, seed: int) -> Regressor:
        """Return a copy of the regressor. One of scikit-learn's gets ``seed`` for each ``random_state`` left unset."""
        if not hasattr(self.regressor, "__sklearn_clone__"):
            return copy.deepcopy(self.regressor)
        clone = self.regressor.__sklearn_clone__()
        parameters = clone.get_params()
        unseeded = [name for name, value in parameters.items() if name.endswith("random_state") and value is None]
        return clone.set_params(**dict.fromkeys(unseeded, seed))


def as_surrogate(given: object) -> Surrogate:
    """Return the surrogate that a ``SurrogateLike`` stands for. For anything else, raise an error with the choices."""
    if given is None:
        return SURROGATES_BY_NAME["lasso"]
    if isinstance(given, str):
        return SURROGATES_BY_NAME[one_of("surrogate", given, SURROGATES_BY_NAME)]
    if isinstance(given, Surrogate):
        return given
    if isinstance(given, type):
        raise TypeError(f"surrogate must be an instance, not a class: write {given.__name__}()")
    if _is_regressor(given):
        return RegressorSurrogate(given)
    names = ", ".join(map(repr, SURROGATES_BY_NAME))
    hint = "; adaptive_mfmc chooses among several" if isinstance(given, list | tuple) else ""
    raise TypeError(
        f"surrogate must be one of {names}, an object from ml.surrogates, or a regressor with fit and predict; "
        f"got {given!r}{hint}"
    )


def _is_regressor(given: object) -> TypeGuard[Regressor]:
    return hasattr(given, "fit") and hasattr(given, "predict")


def as_surrogates(given: SurrogatesLike) -> dict[str, Surrogate]:
    """Return one surrogate, a list of them or a dict of them, as a dict by the names that a result shows."""
    if isinstance(given, dict):
        named = {str(name): as_surrogate(item) for name, item in given.items()}
    else:
        items = given if isinstance(given, list | tuple) else [given]
        named = _named_by_class([as_surrogate(item) for item in items])
    if not named:
        raise ValueError("surrogate is empty: give at least one")
    return named


def _named_by_class(surrogates: list[Surrogate]) -> dict[str, Surrogate]:
    """Return the surrogates by the names of their classes. A name that several share gets each one's position too."""
    names = [
        type(each.regressor).__name__ if isinstance(each, RegressorSurrogate) else type(each).__name__.lower()
        for each in surrogates
    ]
    unique_names = [f"{name} {position}" if names.count(name) > 1 else name for position, name in enumerate(names)]
    return dict(zip(unique_names, surrogates, strict=True))


def with_checked_predictions(predict: Predictor, fits: int) -> Predictor:
    """Return ``predict``, wrapped to raise ``ValueError`` unless it gives one finite number per fit and row."""

    def predict_and_check(rows: np.ndarray) -> np.ndarray:
        values = np.asarray(predict(rows), float)
        if values.shape != (fits, len(rows)):
            raise ValueError(f"the surrogate must predict an array of shape {(fits, len(rows))}, got {values.shape}")
        if not np.isfinite(values).all():
            fit, row = np.argwhere(~np.isfinite(values))[0]
            raise ValueError(f"the surrogate predicts {values[fit, row]} for the inputs {rows[row]}")
        return values

    return predict_and_check
