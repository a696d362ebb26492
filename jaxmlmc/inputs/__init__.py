"""Laws of a model's random inputs, and how a pytree of them is drawn."""

from jaxmlmc.inputs.composite import Choice, Correlated, Truncated
from jaxmlmc.inputs.far_tails import faithful_ranges, is_faithful, with_far_tails
from jaxmlmc.inputs.float64_draws import decoded, encoded
from jaxmlmc.inputs.laws import LogNormal, Normal, Uniform
from jaxmlmc.inputs.seeds import Seed, plain_if_seed
from jaxmlmc.inputs.standard_numbers import (
    Standards,
    draw,
    drawn_structure,
    fingerprint,
    flatten_laws,
    is_joint,
    is_law,
    is_trusted,
    law_shape,
    transformed,
)

__all__ = [
    "Choice",
    "Correlated",
    "LogNormal",
    "Normal",
    "Seed",
    "Standards",
    "Truncated",
    "Uniform",
    "decoded",
    "draw",
    "drawn_structure",
    "encoded",
    "faithful_ranges",
    "fingerprint",
    "flatten_laws",
    "is_faithful",
    "is_joint",
    "is_law",
    "is_trusted",
    "law_shape",
    "plain_if_seed",
    "transformed",
    "with_far_tails",
]
