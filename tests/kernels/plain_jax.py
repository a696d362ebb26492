"""What plain JAX makes of a model, on the very keys that a run gives it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxmlmc as ml
from jaxmlmc.random.sample_keys import Outcomes, key_data, key_words, split_index, stream_seed


def keys_of(key, level, samples):
    seed = stream_seed(key_words(np.asarray(key_data(key))), ("level", level))
    return Outcomes(seed, *split_index(np.arange(samples))).keys()


def level_means(model, keys, *args):
    """The mean correction on each level, given each level's keys."""

    def mean(level, keys):
        return jax.vmap(lambda key: model(key, level, *args))(keys).mean(0)

    return jnp.stack([mean(level, own) - (mean(level - 1, own) if level else 0) for level, own in enumerate(keys)])


def run_once(function, *operands):
    """`jax.jit(function)(*operands)`, without the time that LLVM takes to optimise it."""
    return jax.jit(function).lower(*operands).compile({"xla_backend_optimization_level": 0})(*operands)


def assert_close(found, expected, resolution):
    """To the rounding of some hundred operations on numbers near 1, in the coarsest type that the model uses."""
    assert np.isfinite(expected).all()
    tolerance = 500 * np.finfo(resolution).eps
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance * max(np.abs(expected).max(), 1))


def assert_same_values(model, key, samples=(3, 3, 3), args=None, resolution=np.float32, **options):
    keys, given = [keys_of(key, *each) for each in enumerate(samples)], () if args is None else (args,)
    found = ml.mlmc(model, key, samples=samples, args=args, **options).levels.mean
    assert_close(found, run_once(functools.partial(level_means, model), keys, *given), resolution)


def assert_same_gradient(model, key, samples, args, differentiate=jax.grad, resolution=np.float32):
    keys, plan = [keys_of(key, *each) for each in enumerate(samples)], ml.Plan(samples)
    found = run_once(differentiate(lambda args: ml.estimate(model, key, plan, args).value), args)
    expected = run_once(lambda a, keys: differentiate(lambda a: level_means(model, keys, a).sum())(a), args, keys)
    assert_close(found, expected, resolution)
