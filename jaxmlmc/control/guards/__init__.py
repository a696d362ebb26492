"""The guards that more than one design uses."""

from jaxmlmc.control.design import Design
from jaxmlmc.control.guard import Guard
from jaxmlmc.control.guards.heavy_tails import HeavyTails
from jaxmlmc.control.guards.uneven_weights import UnevenWeights
from jaxmlmc.stats.proposal import Proposal


def guards_of(design: Design, proposal: Proposal | None = None) -> list[Guard]:
    """Return the guards that every run has, and then the design's own. They are asked in this order."""
    of_weights = [] if proposal is None else [UnevenWeights(design, proposal)]
    return [*of_weights, HeavyTails(design, proposal), *design.guards()]
