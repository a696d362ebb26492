"""Random programs have the values and the gradients that plain JAX gives them."""

import pytest

from tests.kernels.random_programs import compare


def seeds(quick, in_all):
    return [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= quick)) for seed in range(in_all)]


@pytest.mark.first_is_quick
@pytest.mark.parametrize("seed", seeds(4, 60))
def test_values(seed):
    compare(seed, gradient=False)


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(1, 16))
def test_gradients(seed):
    compare(seed, gradient=True)
