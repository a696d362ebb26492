"""The geometric Asian call, against QMCPy's `CubMLMC` and `CubMLQMC`. Each side runs in a process of its own."""

import statistics
import time

from benchmarks.common import QUICK, apart, row

PRICE = 1.537183


def timed(price, tolerance, seeds):
    times = []
    for seed in range(seeds):
        began = time.perf_counter()
        assert abs(price(seed) - PRICE) < 5 * tolerance
        times.append(time.perf_counter() - began)
    return times


def ours(method, tolerance, seeds):
    import jax

    import jaxmlmc as ml

    estimator, model = getattr(ml, method), ml.models.geometric_asian_call()

    def price(seed):
        return estimator(model, jax.random.key(seed), rmse=tolerance).value

    first = timed(price, tolerance, seeds)
    return first if seeds == 1 else timed(price, tolerance, seeds)


def theirs(method, tolerance, seeds):
    import qmcpy

    def price(seed):
        points = qmcpy.IIDStdUniform(seed=seed) if method == "mlmc" else qmcpy.DigitalNetB2(seed=seed, replications=32)
        option = qmcpy.FinancialOption(points, asian_mean="GEOMETRIC")
        return (qmcpy.CubMLMC if method == "mlmc" else qmcpy.CubMLQMC)(option, rmse_tol=tolerance).integrate()[0]

    return timed(price, tolerance, seeds)


def compare(method, tolerance, compiled_goal, whole_goal, seeds):
    name, tolerance = f"{method} at RMSE {tolerance:g}, over QMCPy", 0.02 if QUICK else tolerance
    peer, cold = apart(theirs, method, tolerance, 1), apart(ours, method, tolerance, 1)
    slow = statistics.mean(apart(theirs, method, tolerance, seeds).value if seeds > 1 else peer.value)
    fast = statistics.mean(apart(ours, method, tolerance, 5).value)
    row(f"{name}: compiled", slow / fast, at_least=compiled_goal, note=f"{fast:.3g} s against {slow:.3g} s")
    note = f"{cold.seconds:.3g} s against {peer.seconds:.3g} s; compiling {cold.value[0] - fast:.1f} s"
    row(f"{name}: whole process", peer.seconds / cold.seconds, at_least=whole_goal, note=note)
    return cold.megabytes, peer.megabytes


if __name__ == "__main__":
    small, large = compare("mlmc", 1e-3, 70, 10, seeds=1)
    row("mlmc at RMSE 0.001: peak memory", small, at_most=500, unit="MB", note=f"QMCPy {large:.0f} MB")
    compare("mlqmc", 1e-3, 12, 1, seeds=5)
    compare("mlqmc", 2e-4, 30, 1, seeds=3)
