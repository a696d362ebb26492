"""First calls and long runs of `mlmc`, over the time that plain JAX takes for the same levels and sample counts.

Plain JAX is `jax.jit(jax.vmap(...))` of each level's correction. Each model has a process of its own, in which we go
first, and JAX's caches are then cleared. In the long run, plain JAX gets the quicker of two batch sizes, and neither
side's compilation is counted. `python -m benchmarks.plain_jax NAME ...` selects among `awkward_models.MODELS`.
"""

import functools
import os
import sys
import warnings

from benchmarks.common import QUICK, apart, best, row, seconds

LEVELS = 4
BATCHES = 256, 8192
LONG = 0.02 if QUICK else 0.8
"""The seconds that the long run should take in plain JAX, at least."""


def plain_levels(model):
    """For each level, a function from a key and a batch's number and size to the sums that an estimator needs."""
    import jax

    def sums(level, key, number, size):
        keys = jax.random.split(jax.random.fold_in(key, number), size)
        y = jax.vmap(lambda key: model(key, level) - (model(key, level - 1) if level else 0))(keys)
        return y.sum(), (y * y).sum()

    return [jax.jit(functools.partial(sums, level), static_argnums=2) for level in range(LEVELS)]


def compare(name):
    """Our seconds and those of plain JAX for the first call, the same for the long run, and its samples on level 0."""
    import jax

    import jaxmlmc as ml
    from benchmarks import awkward_models

    warnings.simplefilter("ignore", ml.ConvergenceWarning)  # some of the models are not coupled
    if name == "oscillator":
        import diffrax  # noqa: F401
    if name == "neural":
        awkward_models.network()
    model, key = awkward_models.MODELS[name], jax.random.key(0).block_until_ready()
    levels = plain_levels(model)

    def ours(samples):
        ml.mlmc(model, key, samples=samples)

    def plain(samples, size):
        counts = zip(levels, samples, strict=True)
        jax.block_until_ready([sums(key, number, size) for sums, count in counts for number in range(count // size)])

    few = [BATCHES[0]] * LEVELS
    first = [seconds(lambda: ours(few))]
    jax.clear_caches()
    first.append(seconds(lambda: plain(few, BATCHES[0])))

    many = [BATCHES[1] << (LEVELS - 1 - level) for level in range(LEVELS)]
    plain([BATCHES[1]] * LEVELS, BATCHES[1])
    size = min(BATCHES, key=lambda size: seconds(lambda: plain(many, size)))
    # A second call traces the model again. The run is long only once that is a small part of it.
    overhead = best(lambda: ours(few), repeats=2)[0]
    scale = round(max(LONG, 0 if QUICK else 8 * overhead) / seconds(lambda: plain(many, size)))
    many = [count * max(scale, 1) for count in many]
    ours(many)
    return first, best(lambda: ours(many), lambda: plain(many, size), repeats=1 if overhead > LONG else 2), many[0]


def names():
    from benchmarks.awkward_models import MODELS

    return list(MODELS)


def main():
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    for name in [word for word in sys.argv[1:] if word != "--quick"] or apart(names).value[: 1 if QUICK else None]:
        first, long, samples = apart(compare, name).value
        notes = (f"{ours:.2f} s against {plain:.2f} s" for ours, plain in (first, long))
        row(f"`{name}` over plain JAX: first call", first[0] / first[1], at_most=2, note=next(notes))
        note = f"{next(notes)}; {samples:.0e} samples on level 0"
        row(f"`{name}` over plain JAX: long run", long[0] / long[1], at_most=1.2, note=note)


if __name__ == "__main__":
    main()
