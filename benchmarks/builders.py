"""The builders against NumPy versions of the same couplings, in blocks that fit the cache, on one core.

Each side gives the mean square of the corrections on one level, and the two must agree.
"""

import math

import numpy as np

from benchmarks.common import QUICK, best, one_core, row, seconds

LEVEL, BLOCK, SAMPLES = 5, 8192, 2**14 if QUICK else 2**20


def partial_information(generator):
    x, half = generator.standard_normal(BLOCK), 2**LEVEL
    a, b = (sum(x + generator.standard_normal(BLOCK) for _ in range(half)) / half for _ in range(2))
    return np.maximum((a + b) / 2, 0) - (np.maximum(a, 0) + np.maximum(b, 0)) / 2


def heston(generator):
    rate, kappa, theta, xi, rho, v0 = 0.05, 2.0, 0.09, 0.3, -0.5, 0.09
    steps = 4 * 2**LEVEL

    def step(path, dt, w, b):
        """`w` drives the price, and `b` the variance."""
        x, v = path
        root, is_alive = np.sqrt(np.maximum(v, 0)), v > 0
        x = x + (rate - v / 2) * dt + root * w + is_alive * (xi / 4) * (w * b - rho * dt)
        return x, v + kappa * dt * (theta - v) + xi * root * b + is_alive * (xi**2 / 4) * (b * b - dt)

    fine = twin = coarse = 0.0, v0
    for _ in range(steps // 2):
        w, z = generator.standard_normal((2, 2, BLOCK)) / math.sqrt(steps)
        b = rho * w + math.sqrt(1 - rho**2) * z
        for k in range(2):
            fine, twin = step(fine, 1 / steps, w[k], b[k]), step(twin, 1 / steps, w[1 - k], b[1 - k])
        coarse = step(coarse, 2 / steps, w[0] + w[1], b[0] + b[1])
    fine, twin, coarse = (math.exp(-rate) * np.maximum(np.exp(x) - 1, 0) for x, _ in (fine, twin, coarse))
    return (fine + twin) / 2 - coarse


def merton(generator):
    """Only the paths that jump within a step do the work of that."""
    steps, drift = 2**LEVEL, 0.05 - 2 * (math.exp(-0.1 + 0.15**2 / 2) - 1)
    (fine, coarse), (span, noise) = np.ones((2, BLOCK)), np.zeros((2, BLOCK))
    wait = generator.exponential(0.5, BLOCK)

    def factor(dt, dw):
        return 1 + (drift - 0.02) * dt + dw * (0.2 + 0.02 * dw)

    for n in range(steps):
        left = np.full(BLOCK, 1 / steps)
        while len(at := np.flatnonzero(wait < left)):
            dw = generator.standard_normal(len(at)) * np.sqrt(dt := wait[at])
            jump = np.exp(generator.normal(-0.1, 0.15, len(at)))
            fine[at] *= factor(dt, dw) * jump
            coarse[at] *= factor(span[at] + dt, noise[at] + dw) * jump
            span[at], noise[at], left[at], wait[at] = 0, 0, left[at] - dt, generator.exponential(0.5, len(at))
        dw = generator.standard_normal(BLOCK) * np.sqrt(left)
        fine, span, noise, wait = fine * factor(left, dw), span + left, noise + dw, wait - left
        if n % 2:
            coarse, span[:], noise[:] = coarse * factor(span, noise), 0, 0
    return math.exp(-0.05) * (np.maximum(fine, 1) - np.maximum(coarse, 1))


def dimerisation(generator):
    steps, changes = 8 * 2**LEVEL, np.array([[-2.0, 2], [1, -1]])
    fine = coarse = np.array([[100.0], [0]]) + np.zeros(BLOCK)

    def rates(x):
        return np.stack([0.005 * x[0] * (x[0] - 1), 0.5 * x[1]]) / steps

    for _ in range(steps // 2):
        other = rates(coarse)
        for _ in range(2):
            own = rates(fine)
            shared, extra = generator.poisson(np.minimum(own, other)), generator.poisson(np.abs(own - other))
            fine = np.maximum(fine + changes @ (shared + extra * (own > other)), 0)
            coarse = coarse + changes @ (shared + extra * (own < other))
        coarse = np.maximum(coarse, 0)
    return fine[1] - coarse[1]


def compare(name, with_numpy, samples):
    import jax

    import jaxmlmc as ml
    from tests.problems import cases_builders

    model, generator = getattr(cases_builders, with_numpy.__name__)(), np.random.default_rng(0)

    def ours():
        levels = ml.mlmc(model, jax.random.key(0), samples=[2] * LEVEL + [max(samples, 2 * BLOCK)]).levels
        return levels.variance[-1] + levels.mean[-1] ** 2

    def theirs():
        return np.mean([with_numpy(generator) ** 2 for _ in range(max(samples // BLOCK, 2))])

    first = seconds(ours)
    np.testing.assert_allclose(ours(), theirs(), rtol=0.3 if QUICK else 0.1)
    mine, other = best(ours, theirs, repeats=3)
    note = f"{mine:.3g} s against {other:.3g} s; compiling {first - mine:.1f} s"
    row(f"{name}: speed over NumPy", other / mine, at_least=5, note=note)


def poisson():
    import jax

    import jaxmlmc as ml

    keys = jax.random.split(jax.random.key(0), size := SAMPLES // 4)
    draws = [jax.jit(jax.vmap(draw)) for draw in (ml.random.poisson, jax.random.poisson)]
    for rate in (0.1, 5, 1000):
        rates = jax.numpy.full(size, rate, float)
        mine, other = best(*(lambda draw=draw, rates=rates: draw(keys, rates).block_until_ready() for draw in draws))
        note = f"{1e9 * mine / size:.0f} ns against {1e9 * other / size:.0f} ns"
        row(f"`poisson` at rate {rate}, over `jax.random.poisson`", other / mine, at_least=3, note=note)


if __name__ == "__main__":
    one_core()
    poisson()
    compare("`nested`", partial_information, SAMPLES)
    compare("Antithetic `sde`, Heston", heston, SAMPLES // 4)
    compare("`sde` with jumps, Merton", merton, SAMPLES)
    compare("`reactions`, dimerisation", dimerisation, SAMPLES // 16)
