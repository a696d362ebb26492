"""Algorithm 2 of Elfverson, Hellman and Målqvist on `noisy_normal`, in NumPy, with a guarded variance on level 0."""

import itertools

import numpy as np

FIRST, CHUNK = 10, 2**18


def corrections(rng, level, count, q, threshold):
    """Of so many outcomes under selective refinement: how many corrections are +1 and -1, and their cost."""
    totals = np.zeros(3)
    for size in np.diff([*range(0, count, CHUNK), count]):
        x, before = rng.normal(size=size), np.zeros(size, bool)
        for j in range(level + 1):
            value = x + 0.5**j * (2 * rng.random(len(x)) - 0.9) / 1.1
            fails, undecided = value <= threshold, np.abs(value - threshold) <= 0.5**j
            totals += [
                (fails > before).sum() * (j == level),
                (fails < before).sum() * (j == level),
                len(x) * 2.0 ** (q * j),
            ]
            x, before = x[undecided], fails[undecided]
    return totals


def paper(seed, q, threshold, tolerance):
    """The estimate and its cost."""
    rng, counts, totals = np.random.default_rng(seed), np.zeros(0), np.zeros((0, 3))
    for top in itertools.count():
        counts = np.r_[counts, FIRST * 2**top]
        totals = np.vstack([totals, corrections(rng, top, FIRST * 2**top, q, threshold)])
        p = (totals[0, 0] + 1) / (counts[0] + 2)
        variance = np.r_[p * (1 - p), (totals[1:, :2].sum(1) + 1) / (counts[1:] + 1)]
        cost = np.cumsum(2.0 ** ((q - 1) * np.arange(top + 1)))
        wanted = np.ceil(2 / tolerance**2 * np.sqrt(variance / cost) * np.sqrt(variance * cost).sum())
        for level in np.flatnonzero(wanted > counts):
            totals[level] += corrections(rng, level, int(wanted[level] - counts[level]), q, threshold)
        counts = np.maximum(counts, wanted)
        size = (totals[:, :2].max(1) + 1) / (counts + 1)
        if top and max(size[-2] / 2, size[-1]) < tolerance / np.sqrt(2):
            return ((totals[:, 0] - totals[:, 1]) / counts).sum(), totals[:, 2].sum()


def reference_cost(q, threshold, tolerance, keys):
    return np.mean([paper(seed, q, threshold, tolerance)[1] for seed in range(keys)])
