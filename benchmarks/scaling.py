"""How the sampler scales: with cores, processes and samples, and with checkpoints."""

import itertools
import os
import resource
import socket
import tempfile
import time

from benchmarks.common import QUICK, apart, best, row, start

SIZE = 10**5 if QUICK else 2 * 10**7


def runner(size, **runtime):
    import jax

    import jaxmlmc as ml

    model, samples = ml.models.geometric_asian_call(), [size // 4**level for level in range(4)]
    return lambda: ml.mlmc(model, jax.random.key(0), samples=samples, runtime=ml.Runtime(**runtime))


def compiled(size, port=None, rank=0):
    """Seconds for a run once it is compiled, alone or as one of two processes."""
    if port is not None:
        import jax

        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
        )
    runner(1000)()
    return best(runner(size), repeats=3)[0]


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def tenfold(size):
    """Seconds for a run and for one ten times its size, and the ratio of the peak memory after each."""
    runner(size)()
    before = peak()
    return *best(runner(size), runner(10 * size), repeats=3), peak() / before


def checkpoints(size):
    """Seconds for a run with a checkpoint and without one."""
    runner(1000)()
    with tempfile.TemporaryDirectory() as folder:
        paths = (f"{folder}/{number}" for number in itertools.count())
        return best(lambda: runner(size, checkpoint=next(paths))(), runner(size), repeats=3)


def many(size):
    """Seconds, the error in standard errors, and the peak memory over that after a small run."""
    import jax

    import jaxmlmc as ml

    def run(samples):
        return ml.mc(uniform, jax.random.key(0), level=0, samples=samples)

    def uniform(key, level):
        return ml.random.uniform(key)

    run(SIZE)
    before, began, result = peak(), time.perf_counter(), run(size)
    assert result.samples == (size,) and result._state.tallies["level", 0].moments.count == size
    return time.perf_counter() - began, (result.value - 0.5) / result.stderr, peak() / before


def cores_and_processes():
    a, b = sorted(os.sched_getaffinity(0))[:2]
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    one, two = (apart(compiled, 5 * SIZE, cores=cores).value for cores in ([a], [a, b]))
    row("Two cores over one", one / two, at_least=1.85, note=f"{two:.2f} s against {one:.2f} s")
    waits = [start(compiled, 5 * SIZE, port, rank, cores=[core]) for rank, core in enumerate((a, b))]
    two = max(wait().value for wait in waits)
    row("Two processes, a core each, over one", one / two, at_least=1.7, note=f"{two:.2f} s against {one:.2f} s")


def main():
    if hasattr(os, "sched_getaffinity") and len(os.sched_getaffinity(0)) > 1:
        cores_and_processes()
    small, large, memory = apart(tenfold, SIZE).value
    row("Ten times the samples: time", large / small, at_most=11, note=f"{large:.2f} s against {small:.2f} s")
    row("Ten times the samples: peak memory", memory, at_most=1.05)
    saved, plain = apart(checkpoints, 40 * SIZE).value
    row(
        "Time with checkpoints over time without",
        saved / plain,
        at_most=1.02,
        note=f"{saved:.2f} s against {plain:.2f} s",
    )
    taken, error, memory = apart(many, 250 * SIZE).value
    note = f"exact count; {taken:.0f} s; the mean is {error:+.1f} standard errors from the truth"
    row(f"{250 * SIZE:.0e} samples: peak memory over that of {SIZE:.0e}", memory, at_most=1.05, note=note)


if __name__ == "__main__":
    main()
