"""The time and memory of `jax.grad` through `estimate`, for all four parameters of the European call."""

from benchmarks.common import QUICK, apart, best, row, seconds

SIZE = 10**4 if QUICK else 10**6


def measure(size):
    """Seconds for the value, for the gradient and for compiling both, and the gradient's scratch bytes."""
    import jax

    import jaxmlmc as ml

    plan, args = (
        ml.Plan([size // 8**level for level in range(4)]),
        {"spot": 100.0, "strike": 100.0, "rate": 0.05, "sigma": 0.2},
    )

    def price(args, key):
        return ml.estimate(ml.models.european_call(), key, plan, args).value

    key, programs = jax.random.key(0), []
    compiling = seconds(
        lambda: programs.extend(jax.jit(f).lower(args, key).compile() for f in (price, jax.grad(price)))
    )
    times = best(*(lambda program=program: jax.block_until_ready(program(args, key)) for program in programs))
    return *times, compiling, programs[1].memory_analysis().temp_size_in_bytes


if __name__ == "__main__":
    small, large = apart(measure, SIZE), apart(measure, 10 * SIZE)
    value, gradient, compiling, scratch = large.value
    note = f"{gradient:.3f} s against {value:.3f} s; compiling both {compiling:.1f} s"
    row(f"Gradient of {10 * SIZE:.0e} samples: time over the value", gradient / value, at_most=4, note=note)
    note = f"scratch of {scratch / 1e3:.0f} kB; whole process {large.megabytes:.0f} MB against {small.megabytes:.0f} MB"
    row(
        f"Gradient of {10 * SIZE:.0e} samples: memory over {SIZE:.0e}",
        scratch / small.value[3],
        at_most=1.05,
        note=note,
    )
