"""The one loop behind every adaptive method: targets, allocation, refining, stopping, messages and the result.

This module gathers what a new method needs. ``docs/architecture.md`` has an example.
"""

from jaxmlmc.common.output_layout import Layout
from jaxmlmc.control.design import Design
from jaxmlmc.control.running_estimate import Estimate
from jaxmlmc.control.sampling_loop import Run
from jaxmlmc.control.target import Target
from jaxmlmc.sampling.streams import Stream
from jaxmlmc.stats.stream_names import StreamName

__all__ = ["Design", "Estimate", "Layout", "Run", "Stream", "StreamName", "Target"]
