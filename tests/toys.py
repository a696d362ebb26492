"""Small models and helpers that tests share. Most use one kernel for all levels, to keep compilation short."""

import contextlib
import socket

import jax
import jax.numpy as jnp
import numpy as np

import jaxmlmc as ml


def shared(fn, **options):
    """`fn(key, h, *args)` with `h = 2**-level`, as a model with a traced level."""

    def at(key, level, *args):
        return fn(key, 2 ** -jnp.asarray(level, float), *args)

    def coupled(key, level, *args):
        return at(key, level, *args), at(key, level - 1, *args)

    return ml.Model(at, coupled=coupled, traced_level=True, **options)


def _linear(key, h, args=None):
    z = ml.random.normal(key, 2)
    scale, offset = (1.0, 0.0) if args is None else args
    return offset + scale * (1 + z[0] + h * (1 + z[1] / 2))


LINEAR = shared(_linear)
"""Mean 1 + h and variance 1 + h**2 / 4, before the optional `args = (scale, offset)`."""


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def within(result, truth, errors=4):
    """Whether every output is within that many standard errors, plus its bias, of the truth."""
    return (np.abs(flat(result.value) - flat(truth)) <= errors * flat(result.stderr) + flat(result.bias)).all()


def spread_matches(values, reported, kurtosis=3):
    """Whether the variance of `values` is the mean of `reported`, to 4 standard errors of a sample variance."""
    return abs(np.var(values, ddof=1) / np.mean(reported) - 1) < 4 * np.sqrt((kurtosis - 1) / len(values))


_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda name, seconds, **_: _compilations.append(name) if name.endswith("backend_compile_duration") else None
)


@contextlib.contextmanager
def compilations():
    """Gives a list that has, after the block, one item for each compilation in it."""
    found, before = [], len(_compilations)
    yield found
    found += _compilations[before:]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
