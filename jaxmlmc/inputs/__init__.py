"""Laws of a model's random inputs, and how a pytree of them is drawn."""

from jaxmlmc.inputs.laws import LogNormal, Normal, Uniform
from jaxmlmc.inputs.standards import Standards, draw, flatten_laws, is_joint, is_trusted, law_shape, transformed

__all__ = [
    "LogNormal",
    "Normal",
    "Standards",
    "Uniform",
    "draw",
    "flatten_laws",
    "is_joint",
    "is_trusted",
    "law_shape",
    "transformed",
]
