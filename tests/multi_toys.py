"""Models with two indices. `GRID` runs in NumPy, so that none of its many indices has to be compiled."""

import numpy as np
import pytest

import jaxmlmc as ml


def _grid(x, level, args):
    u, v = (
        args.get("size", 0.25) * 2.0 ** (-rate * n) for rate, n in zip(args.get("rates", (3, 3)), level, strict=True)
    )
    y = 1 + x * [1, 0.5, 0.5, 0.5]
    value = args.get("offset", 0) + args.get("scale", 1) * (y @ [1, u, v, u * v])
    return {
        "plain": lambda: value,
        "ratio": lambda: (value, 2 + y[:, 1] + u),
        "tree": lambda: {"pair": np.stack([value, 2 * value], 1), "z": value * (1 + 1j)},
        "exact": lambda: y[:, 0] + (level[0] < 1) * y[:, 1] + (level[1] < 2) * y[:, 2] / 4,
        "rare": lambda: x[:, 0] > 6,
        "nan": lambda: np.where(x[:, 0] > 2.5, np.nan, value),
        "uncoupled": lambda: y[:, 0] + x[:, 1 + sum(level) % 3],
    }[args.get("output", "plain")]()


def _box(fn):
    return ml.blackbox(fn, inputs=ml.Normal(0, 1, shape=(4,)), vectorised=True, ndim=2)


GRID = _box(_grid)
"""`y0 + u y1 + v y2 + u v y3`, where `u` and `v` fall at `args["rates"]`. The limit has mean 1 and variance 1."""

PRODUCT = ml.Model(
    lambda key, level, scale: 2 * scale * ml.random.uniform(key) * (1 + 4.0 ** -level[0]) * (1 + 4.0 ** -level[1]),
    ndim=2,
)


def grid_mean(level, rates=(3, 3), size=0.25):
    return np.prod(1 + size * 2.0 ** -np.multiply(rates, level))


def interrupted(estimator, key, folder, **options):
    """A whole run on `GRID`, and one that was stopped three times and taken up again from its checkpoint."""
    calls = {"made": 0, "allowed": np.inf}

    def fragile(x, level, args):
        calls["made"] += 1
        if calls["made"] > calls["allowed"]:
            raise KeyboardInterrupt
        return _grid(x, level, args)

    model, runtime = _box(fragile), ml.Runtime(checkpoint=folder / "checkpoint")
    whole = estimator(model, key, args={}, **options)
    quarter = calls["made"] // 4
    for _ in range(3):
        calls.update(made=0, allowed=quarter)
        with pytest.raises(KeyboardInterrupt):
            estimator(model, key, args={}, runtime=runtime, **options)
    calls["allowed"] = np.inf
    return whole, estimator(model, key, args={}, runtime=runtime, **options)
