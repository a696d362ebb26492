"""A simulator for a process pool, which must be able to import it."""

import time


class Diverged(Exception):
    """Pickle cannot rebuild it, since it takes other arguments than it hands on."""

    def __init__(self, step, residual):
        super().__init__(f"step {step} has residual {residual}")


def simulate(x, level):
    time.sleep(0.001)
    if x[0] > 1:
        raise Diverged(3, x[0])
    return x[0]
