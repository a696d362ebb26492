"""One coupled Euler step by `sde`, against vectorised C and blocked NumPy in the same precision, on one core."""

import ctypes
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import QUICK, best, one_core, row, seconds

LEVEL, STEPS, PATHS = 6, 64, 2**14 if QUICK else 2**20


def with_c(folder, real):
    flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp-simd", "-fPIC", f"-DREAL={real}"]
    subprocess.run(["cc", *flags, "-c", Path(__file__).with_suffix(".c"), "-o", f"{folder}/step.o"], check=True)
    subprocess.run(["cc", "-shared", f"{folder}/step.o", "-o", f"{folder}/{real}.so", "-lm"], check=True)
    function = ctypes.CDLL(f"{folder}/{real}.so").mean_square
    function.restype = ctypes.c_double
    return lambda: function(PATHS, STEPS)


def with_numpy(dtype, block=8192):
    generator, squares = np.random.default_rng(0), []
    for _ in range(PATHS // block):
        fine = coarse = 100.0
        for _ in range(STEPS // 2):
            a, b = 0.05 / STEPS + 0.2 / STEPS**0.5 * generator.standard_normal((2, block), dtype)
            fine, coarse = fine * (1 + a) * (1 + b), coarse * (1 + a + b)
        squares.append(np.mean((np.maximum(fine, 100) - np.maximum(coarse, 100)) ** 2))
    return np.mean(squares)


def with_sde(x64):
    """A whole call of `mlmc`, which also takes the moments."""
    import jax

    import jaxmlmc as ml

    model = ml.models.sde(lambda t, x: 0.05 * x, lambda t, x: 0.2 * x, 100.0, lambda x: jax.nn.relu(x - 100))

    def run():
        with jax.enable_x64(x64):
            levels = ml.mlmc(model, jax.random.key(0), samples=[2] * LEVEL + [PATHS]).levels
        return levels.variance[-1] + levels.mean[-1] ** 2

    return run


def main():
    one_core()
    with tempfile.TemporaryDirectory() as folder:
        runs = {}
        for precision, real in (("float32", "float"), ("float64", "double")):
            runs["sde", precision] = with_sde(precision == "float64")
            runs["NumPy", precision] = functools.partial(with_numpy, precision)
            runs |= {("C", precision): with_c(folder, real)} if shutil.which("cc") else {}
        first = {name: seconds(run) for name, run in runs.items()}
        np.testing.assert_allclose([run() for run in runs.values()], with_numpy(float), rtol=0.1)
        taken = dict(zip(runs, best(*runs.values(), repeats=5), strict=True))
    ns = {name: f"{time / PATHS / STEPS * 1e9:.2f} ns" for name, time in taken.items()}
    for precision in ("float32", "float64"):
        ours, c, numpy = (("sde", precision), ("C", precision), ("NumPy", precision))
        name, note = (
            f"Euler step in {precision}",
            f"{ns[ours]} against {{}}; compiling {first[ours] - taken[ours]:.1f} s",
        )
        if c in runs:
            row(f"{name}: time over C", taken[ours] / taken[c], at_most=1.25, note=note.format(ns[c]))
        row(f"{name}: speed over NumPy", taken[numpy] / taken[ours], at_least=4, note=note.format(ns[numpy]))


if __name__ == "__main__":
    main()
