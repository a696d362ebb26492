"""The guards that more than one design uses."""

from jaxmlmc.control.design import Design
from jaxmlmc.control.guard import Guard
from jaxmlmc.control.guards.heavy_tails import HeavyTails


def guards_of(design: Design) -> list[Guard]:
    """Return the guards that every run has, and then the design's own. They are asked in this order."""
    return [HeavyTails(design), *design.guards()]
