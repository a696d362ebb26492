"""From what a user passes as ``surrogate=`` to a ``Surrogate``: a name, a regressor, or one of ours."""

import copy
import dataclasses
from typing import Any

import numpy as np

from jaxmlmc.common.argument_checks import one_of
from jaxmlmc.common.types import Key
from jaxmlmc.random.sample_keys import key_data
from jaxmlmc.surrogates.base import Predictor, Surrogate
from jaxmlmc.surrogates.lasso import Lasso
from jaxmlmc.surrogates.network import Network
from jaxmlmc.surrogates.polynomial import Polynomial

_NAMED = {"lasso": Lasso(), "polynomial": Polynomial(), "network": Network()}


@dataclasses.dataclass(frozen=True)
class Regressor(Surrogate):
    """An object with scikit-learn's ``fit(x, y)`` and ``predict(x)``. Each fit works on a fresh copy of it."""

    template: Any

    def fit(self, x: np.ndarray, y: np.ndarray, masks: np.ndarray, z: np.ndarray, key: Key) -> Predictor:
        seed = int(np.asarray(key_data(key))[-1])
        fits = [self._copy(seed) for _ in y]
        for fit, target, mask in zip(fits, y, masks, strict=True):
            fit.fit(x[mask], target[mask])
        return lambda rows: np.stack([np.ravel(fit.predict(rows)) for fit in fits])

    def _copy(self, seed: int) -> Any:
        if not hasattr(self.template, "__sklearn_clone__"):
            return copy.deepcopy(self.template)
        fresh = self.template.__sklearn_clone__()
        unseeded = [k for k, value in fresh.get_params().items() if k.endswith("random_state") and value is None]
        return fresh.set_params(**dict.fromkeys(unseeded, seed))


def as_surrogate(given: Any) -> Surrogate:
    if given is None or isinstance(given, str):
        return _NAMED[one_of("surrogate", "lasso" if given is None else given, _NAMED)]
    if isinstance(given, Surrogate):
        return given
    if isinstance(given, type):
        raise TypeError(f"surrogate must be an instance, not a class: write {given.__name__}()")
    if hasattr(given, "fit") and hasattr(given, "predict"):
        return Regressor(given)
    hint = "; adaptive_mfmc chooses among several" if isinstance(given, list | tuple) else ""
    raise TypeError(
        f"surrogate must be one of {', '.join(map(repr, _NAMED))}, an object from ml.surrogates, or a regressor with "
        f"fit and predict; got {given!r}{hint}"
    )


def as_surrogates(given: Any) -> dict[str, Surrogate]:
    """One surrogate, a list of them or a dict of them, by name."""
    if isinstance(given, dict):
        named = {str(name): as_surrogate(item) for name, item in given.items()}
    else:
        found = list(map(as_surrogate, given if isinstance(given, list | tuple) else [given]))
        names = [type(s.template).__name__ if isinstance(s, Regressor) else type(s).__name__.lower() for s in found]
        names = [f"{name} {i}" if names.count(name) > 1 else name for i, name in enumerate(names)]
        named = dict(zip(names, found, strict=True))
    if not named:
        raise ValueError("surrogate is empty: give at least one")
    return named


def checked(predict: Predictor, fits: int) -> Predictor:
    """``predict``, which now raises unless it gives one finite number per fit and row."""

    def call(rows: np.ndarray) -> np.ndarray:
        values = np.asarray(predict(rows), float)
        if values.shape != (fits, len(rows)):
            raise ValueError(f"the surrogate must predict an array of shape {(fits, len(rows))}, got {values.shape}")
        if not np.isfinite(values).all():
            fit, row = np.argwhere(~np.isfinite(values))[0]
            raise ValueError(f"the surrogate predicts {values[fit, row]} for the inputs {rows[row]}")
        return values

    return call
