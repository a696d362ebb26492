"""What a newcomer waits for: the command with and without its cache, and a second call in one process."""

import contextlib
import io
import os
import statistics
import tempfile
import time

from benchmarks.common import QUICK, apart, row, seconds


def command(*flags):
    """Seconds from when JAX has been imported."""
    import jax  # noqa: F401

    began = time.perf_counter()
    from jaxmlmc.cli import main

    with contextlib.redirect_stdout(io.StringIO()):
        assert main(["run", "european_call", "--rmse", "0.01", *flags]) == 0
    return time.perf_counter() - began


def second_call(name, spot):
    """Median seconds of later calls with new `args`, and the number of compilations in them."""
    import jax

    import jaxmlmc as ml

    def run(i):
        return seconds(lambda: ml.mlmc(getattr(ml.models, name)(), keys[i], rmse=1e-2, args={"spot": spot + i / 100}))

    keys, events = list(jax.random.split(jax.random.key(0), 40)), []
    run(0)
    jax.monitoring.register_event_duration_secs_listener(lambda event, _, **more: events.append(event))
    return statistics.median(map(run, range(1, 40))), sum("backend_compile" in event for event in events)


def main():
    def least(*flags):
        return min(apart(command, *flags).value for _ in range(1 if QUICK else 5))

    name = "`jaxmlmc run european_call --rmse 0.01` beyond importing JAX"
    row(f"{name}: no cache", least("--no-cache"), at_most=1.5, unit="s")
    with tempfile.TemporaryDirectory() as os.environ["JAX_COMPILATION_CACHE_DIR"]:
        os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "true"
        apart(command)
        row(f"{name}: cached", least(), at_most=0.3, unit="s")
    del os.environ["JAX_COMPILATION_CACHE_DIR"]
    for model, spot in (("geometric_asian_call", 30), ("european_call", 100)):
        taken, compiled = apart(second_call, model, spot).value
        note = f"{compiled} compilations in 39 calls"
        row(f"`{model}` at RMSE 0.01, again with new `args`", 1e3 * taken, at_most=50, unit="ms", note=note)


if __name__ == "__main__":
    main()
