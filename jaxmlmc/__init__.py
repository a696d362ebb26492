"""Multilevel Monte Carlo in JAX: one pure function in, an estimate with a true error bar out."""

from typing import TYPE_CHECKING

from jaxmlmc import models, random
from jaxmlmc.common.lazy_exports import exports
from jaxmlmc.errors import ConvergenceWarning, Pending, SampleError
from jaxmlmc.inputs import Choice, Correlated, LogNormal, Normal, Seed, Truncated, Uniform
from jaxmlmc.model import Model
from jaxmlmc.plan import Plan
from jaxmlmc.result import Result
from jaxmlmc.runtime import Runtime
from jaxmlmc.statistic import CDF, CVaR, Density, Quantile, Statistic

# These names are imported when they are first used, so that a short run does not wait for optax or SciPy.
if TYPE_CHECKING:
    from jaxmlmc import plot, surrogates
    from jaxmlmc.estimators.adaptive_mfmc import adaptive_mfmc
    from jaxmlmc.estimators.diagnose import diagnose
    from jaxmlmc.estimators.estimate import estimate
    from jaxmlmc.estimators.failure import failure_probability
    from jaxmlmc.estimators.lasso_mc import lasso_mc
    from jaxmlmc.estimators.mc import mc
    from jaxmlmc.estimators.mfmc import mfmc
    from jaxmlmc.estimators.mimc import mimc
    from jaxmlmc.estimators.mlblue import mlblue
    from jaxmlmc.estimators.mlmc import mlmc
    from jaxmlmc.estimators.mlqmc import mlqmc
    from jaxmlmc.estimators.posterior import posterior
    from jaxmlmc.estimators.sobol import sobol
    from jaxmlmc.estimators.two_level import two_level
    from jaxmlmc.estimators.unbiased import unbiased
    from jaxmlmc.record.user_record import Record
    from jaxmlmc.storage import load
    from jaxmlmc.wrappers import blackbox, grad
else:
    # A type checker must not see ``__getattr__``, or it would accept any misspelt name.
    __getattr__, __dir__ = exports(
        __name__,
        {
            "Record": "record.user_record",
            "adaptive_mfmc": "estimators.adaptive_mfmc",
            "blackbox": "wrappers",
            "diagnose": "estimators.diagnose",
            "estimate": "estimators.estimate",
            "failure_probability": "estimators.failure",
            "grad": "wrappers",
            "lasso_mc": "estimators.lasso_mc",
            "load": "storage",
            "mc": "estimators.mc",
            "mfmc": "estimators.mfmc",
            "mimc": "estimators.mimc",
            "mlblue": "estimators.mlblue",
            "mlmc": "estimators.mlmc",
            "mlqmc": "estimators.mlqmc",
            "plot": "plot",
            "posterior": "estimators.posterior",
            "sobol": "estimators.sobol",
            "surrogates": "surrogates",
            "two_level": "estimators.two_level",
            "unbiased": "estimators.unbiased",
        },
    )

__version__ = "0.2.0"

__all__ = [
    "CDF",
    "CVaR",
    "Choice",
    "ConvergenceWarning",
    "Correlated",
    "Density",
    "LogNormal",
    "Model",
    "Normal",
    "Pending",
    "Plan",
    "Quantile",
    "Record",
    "Result",
    "Runtime",
    "SampleError",
    "Seed",
    "Statistic",
    "Truncated",
    "Uniform",
    "adaptive_mfmc",
    "blackbox",
    "diagnose",
    "estimate",
    "failure_probability",
    "grad",
    "lasso_mc",
    "load",
    "mc",
    "mfmc",
    "mimc",
    "mlblue",
    "mlmc",
    "mlqmc",
    "models",
    "plot",
    "posterior",
    "random",
    "sobol",
    "surrogates",
    "two_level",
    "unbiased",
]
