"""The first call on a model written by hand, each in a new process, in units of one jit of the same model.

One jit is `jax.jit(jax.vmap(model at a middle level))` on 2,048 samples, in a new process too: what any use of JAX
would cost. Every time is the least of three processes. `python -m benchmarks.first_call WORD` selects lines.
"""

import os
import sys
from typing import NamedTuple

import numpy as np

from benchmarks.common import QUICK, apart, row, seconds


class Line(NamedTuple):
    kind: str
    model: str
    method: str
    target: dict
    goal: float | None
    middle: object = 3
    variance: dict | None = None
    """The target of a second call, for the variance."""


LINES = [
    Line("closed form", "decay", "mlmc", {"rmse": 1e-3}, 3, 4, {"rmse": 1e-3}),
    Line("`scan` over `brownian`", "call", "mlmc", {"rmse": 0.02}, 3, 3, {"rmse": 1.0}),
    Line("`scan` that keeps its path", "average", "mlmc", {"rmse": 1e-3}, 3, 3, {"rmse": 1e-3}),
    Line("`jax.random` and `scan`", "projectile", "mlmc", {"rmse": 1e-3}, 3, 3, {"rmse": 1e-3}),
    Line("`fori_loop` on `inputs`", "logistic", "mlmc", {"rmse": 1e-4}, 3, 3, {"rmse": 3e-5}),
    Line("the same", "logistic", "mlqmc", {"rmse": 1e-5}, 4),
    Line("the same", "logistic", "sobol", {"rmse": 3e-3}, 4),
    Line("growing arrays", "rod", "mlmc", {"rmse": 1e-4}, 6, 2, {"rmse": 3e-5}),
    Line("diffrax", "oscillator", "mlmc", {"rmse": 2e-3}, None),
    Line("three indices", "quadratures", "mimc", {"rmse": 1e-3}, 12, (2, 2, 2)),
]


def started(name):
    """The model and a key, with everything imported and XLA running."""
    import jax

    from benchmarks import own_models

    if name == "oscillator":
        import diffrax  # noqa: F401
    return getattr(own_models, name), jax.random.key(0).block_until_ready()


def one_jit(name, level):
    import jax

    import jaxmlmc as ml
    from jaxmlmc.inputs import draw

    model, key = started(name)
    model, keys = model if isinstance(model, ml.Model) else ml.Model(model), jax.random.split(key, 2048)

    def sample(key):
        return model.fn(key if model.inputs is None else draw(model.inputs, key), level)

    return seconds(lambda: jax.jit(jax.vmap(sample))(keys).block_until_ready())


def calls(name, method, *targets):
    """Seconds for each target in turn."""
    import jaxmlmc as ml

    model, key = started(name)
    return [seconds(lambda target=target: getattr(ml, method)(model, key, **target)) for target in targets]


def giles(sample, rmse):
    """The textbook algorithm, for `sample(generator, level, n)` that gives fine and coarse outputs."""
    generator, sums, more = np.random.default_rng(0), np.zeros((3, 3)), np.full(3, 1000)
    while more.any():
        for level in np.flatnonzero(more):
            fine, *coarse = sample(generator, level, more[level])
            y = fine - sum(coarse)
            sums[level] += len(y), y.sum(), y @ y
        count, mean, square = sums[:, 0], *(sums[:, 1:] / sums[:, :1]).T
        variance, cost = square - mean**2, 2.0 ** np.arange(len(sums))
        wanted = np.sqrt(variance / cost) * np.sqrt(variance * cost).sum() / (0.75 * rmse**2)
        more = np.ceil(np.maximum(wanted - count, 0) * (wanted > 1.01 * count)).astype(int)
        if not more.any() and max(abs(mean[-1]), abs(mean[-2]) / 2) > rmse / 2:
            sums, more = np.vstack([sums, np.zeros(3)]), np.r_[more, 100]
    return mean.sum()


def with_numpy(name, rmse):
    from benchmarks import own_models

    return seconds(lambda: giles(getattr(own_models, f"{name}_in_numpy"), rmse))


def least(function, *given):
    return np.min([apart(function, *given).value for _ in range(1 if QUICK else 3)], axis=0)


def measure(line):
    second = [line.variance | {"statistic": "variance"}] if line.variance else []
    unit = least(one_jit, line.model, line.middle)
    first, again, *variance = least(calls, line.model, line.method, line.target, line.target, *second)
    name, note = f"`{line.model}` ({line.kind}), `{line.method}`", f"{first:.2f} s; one jit {unit:.2f} s"
    if line.model in ("decay", "call"):
        note += f"; plain NumPy {least(with_numpy, line.model, line.target['rmse']):.2f} s"
    row(f"{name}: first call", first / unit, at_most=line.goal, unit="jits", note=note)
    row(f"{name}: again", again / unit, at_most=line.goal and 1, unit="jits", note=f"{again:.3f} s")
    if line.model == "decay":
        row("A second call of the README's example", 1000 * again, at_most=25, unit="ms")
    for taken in variance:
        row(f"{name}: then the variance", taken / unit, at_most=1.5, unit="jits", note=f"{taken:.2f} s")


def compiling_elliptic():
    import jax

    import jaxmlmc as ml

    first, again = (seconds(lambda: ml.mimc(ml.models.elliptic(), jax.random.key(0), rmse=5e-4)) for _ in range(2))
    return first - again, again


def main():
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    words = [word for word in sys.argv[1:] if word != "--quick"]
    for line in LINES[:1] if QUICK else LINES:
        if not words or line.model in words:
            measure(line)
    if not QUICK and (not words or "unbiased" in words):
        (taken,) = apart(calls, "quadratures", "unbiased", {"rmse": 1e-3}).value
        row("`quadratures`, `unbiased`: first call", taken, at_most=60, unit="s")
    if not QUICK and (not words or "elliptic" in words):
        compiling, again = apart(compiling_elliptic).value
        row("`mimc` on `elliptic`: compiling", compiling, at_most=10, unit="s", note=f"the run takes {again:.1f} s")


if __name__ == "__main__":
    main()
