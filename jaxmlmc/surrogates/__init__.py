"""Cheap models fitted to data, for ``adaptive_mfmc`` and ``lasso_mc``."""

from jaxmlmc.surrogates.base import Surrogate
from jaxmlmc.surrogates.lasso import Lasso
from jaxmlmc.surrogates.network import Network
from jaxmlmc.surrogates.polynomial import Polynomial

__all__ = ["Lasso", "Network", "Polynomial", "Surrogate"]
