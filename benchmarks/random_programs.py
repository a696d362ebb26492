"""A longer run of the tests' comparison of random programs with plain JAX.

`python -m benchmarks.random_programs [FIRST [COUNT]]` takes the seeds from FIRST on, and prints each that differs. It
compares the values of every program and the gradient of every fifth, and counts the paths that their levels took.
"""

import collections
import logging
import sys
import traceback

import jax

from benchmarks.common import QUICK, row
from tests.kernels.random_programs import compare


class Paths(logging.Handler):
    """Counts what the kernels say of each level."""

    def __init__(self):
        super().__init__()
        self.counts = collections.Counter()

    def emit(self, record):
        self.counts[record.getMessage().split(" takes ")[-1]] += 1


def main():
    given = [int(word) for word in sys.argv[1:] if word != "--quick"]
    first, count = given + [1001, 1 if QUICK else 500][len(given) :]
    log, paths, failures = logging.getLogger("jaxmlmc.kernels"), Paths(), 0
    log.addHandler(paths)
    log.setLevel(logging.INFO)
    for seed in range(first, first + count):
        try:
            compare(seed, gradient=False)
            if seed % 5 == 0:
                compare(seed, gradient=True)
        except Exception as error:
            failures += 1
            print(*traceback.format_exception_only(error), flush=True)
        if seed % 50 == 0:
            jax.clear_caches()
    print(*(f"{levels:6} {path}" for path, levels in paths.counts.most_common()), sep="\n")
    row("Random programs that differ from plain JAX", failures, at_most=0, unit="", note=f"of {count}")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
