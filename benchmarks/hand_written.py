"""Coupled Euler paths as a user writes them, against a Numba loop with NumPy's generator, on one core.

Each side gives the mean square of the correction of a call option on 64 steps. Ours is a whole call of `mlmc`, which
also traces the model and takes the moments. `python -m benchmarks.hand_written WORD` selects lines.
"""

import sys

from benchmarks.common import QUICK, best, one_core, row, seconds

one_core()

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numba  # noqa: E402
import numpy as np  # noqa: E402
from jax import lax  # noqa: E402

import jaxmlmc as ml  # noqa: E402

LEVEL, PATHS = 6, 2**14 if QUICK else 2**21


@numba.njit(fastmath=True)
def european_in_numba(generator, paths, steps):
    growth, spread, total = 0.05 / steps, 0.2 / np.sqrt(steps), 0.0
    for _ in range(paths):
        fine = coarse = 100.0
        for _ in range(steps // 2):
            a, b = spread * generator.standard_normal(), spread * generator.standard_normal()
            fine *= (1 + growth + a) * (1 + growth + b)
            coarse *= 1 + 2 * growth + a + b
        total += (max(fine, 100.0) - max(coarse, 100.0)) ** 2
    return total / paths


@numba.njit(fastmath=True)
def geometric_asian_in_numba(generator, paths, steps):
    growth, spread, total = 0.03 / steps, 0.2 / np.sqrt(steps), 0.0
    for _ in range(paths):
        log_price = fine = coarse = 0.0
        for _ in range(steps // 2):
            halfway = log_price + growth + spread * generator.standard_normal()
            log_price = halfway + growth + spread * generator.standard_normal()
            fine += (halfway + log_price) / steps
            coarse += 2 * log_price / steps
        total += (max(100 * np.exp(fine), 100.0) - max(100 * np.exp(coarse), 100.0)) ** 2
    return total / paths


def european(dw):
    end, _ = lax.scan(lambda s, w: (s * (1 + 0.05 / len(dw) + 0.2 * w), None), 100.0, dw)
    return jnp.maximum(end - 100, 0)


def scan(key, level):
    return european(ml.random.brownian(key, level))


def cumsum(key, level):
    dw = ml.random.brownian(key, level)
    log_prices = jnp.cumsum(0.03 / len(dw) + 0.2 * dw)
    return jnp.maximum(100 * jnp.exp(log_prices.mean()) - 100, 0)


def cumsum_of_logarithms(key, level):
    dw = ml.random.brownian(key, level)
    log_prices = jnp.cumsum(jnp.log1p(0.05 / len(dw) + 0.2 * dw))
    return jnp.maximum(100 * jnp.exp(log_prices[-1]) - 100, 0)


def with_jax_random(key, level):
    dw = jax.random.normal(key, (2**level,)) * 2 ** (-level / 2)
    return european(dw), european(dw.reshape(-1, 2).sum(1) if level else dw)


LINES = {
    "a `scan` over `brownian`": (scan, european_in_numba, 2.5),
    "a `cumsum` of log prices": (cumsum, geometric_asian_in_numba, 1.5),
    "a `cumsum` with a logarithm in each step": (cumsum_of_logarithms, european_in_numba, None),
    "`jax.random.normal` and a `scan`": (ml.Model(None, coupled=with_jax_random), european_in_numba, 1.3),
}


def main():
    words = [word for word in sys.argv[1:] if word != "--quick"]
    generator = np.random.default_rng(0)

    for name, (model, peer, goal) in LINES.items():
        if words and not any(word in name for word in words):
            continue

        def theirs(peer=peer):
            return peer(generator, PATHS, 2**LEVEL)

        def ours(model=model):
            levels = ml.mlmc(model, jax.random.key(0), samples=[2] * LEVEL + [PATHS]).levels
            return levels.variance[-1] + levels.mean[-1] ** 2

        first = seconds(ours)
        np.testing.assert_allclose(ours(), theirs(), rtol=0.1)
        fast, slow = best(ours, theirs, repeats=5)
        ns = [f"{taken / PATHS / 2**LEVEL * 1e9:.2f} ns" for taken in (fast, slow)]
        note = f"{ns[0]} a step against {ns[1]}; compiling {first - fast:.1f} s"
        row(f"Euler paths as {name}, over Numba", slow / fast, at_least=goal, note=note)


if __name__ == "__main__":
    main()
