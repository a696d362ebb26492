"""Multilevel Monte Carlo in JAX: one pure function in, an estimate with a true error bar out."""

from jaxmlmc import models, random
from jaxmlmc.errors import ConvergenceWarning, SampleError
from jaxmlmc.estimators.mc import mc
from jaxmlmc.estimators.mlmc import mlmc
from jaxmlmc.inputs import LogNormal, Normal, Uniform
from jaxmlmc.model import Model
from jaxmlmc.plan import Plan
from jaxmlmc.result import Result
from jaxmlmc.runtime import Runtime
from jaxmlmc.storage import load

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "LogNormal",
    "Model",
    "Normal",
    "Plan",
    "Result",
    "Runtime",
    "SampleError",
    "Uniform",
    "load",
    "mc",
    "mlmc",
    "models",
    "random",
]
