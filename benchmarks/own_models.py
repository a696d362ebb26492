"""Models written the way a newcomer writes them, which the tests share, and two of them in NumPy."""

import numpy as np

from tests.kernels.own_models import average, call, decay, logistic, oscillator, projectile, quadratures, rod

__all__ = ["average", "call", "decay", "logistic", "oscillator", "projectile", "quadratures", "rod"]


def decay_in_numpy(generator, level, n):
    u0, rate = generator.normal([[10], [-1]], [[2], [0.25]], (2, n))
    return [u0 * (1 - rate / steps) ** -steps for steps in (16 * 2**level, 8 * 2**level)[: 1 + (level > 0)]]


def call_in_numpy(generator, level, n):
    dw = generator.normal(0, 2 ** (-level / 2), (2**level, n))
    paths = [dw, dw[::2] + dw[1::2]] if level else [dw]
    return [np.exp(-0.05) * np.maximum(100 * np.prod(1 + 0.05 / len(w) + 0.2 * w, axis=0) - 100, 0) for w in paths]
