"""Random programs have the values and the gradients that plain JAX gives them."""

import pytest

from tests.kernels.random_programs import compare


@pytest.mark.first_is_quick
@pytest.mark.parametrize("seed", range(60))
def test_values(seed):
    compare(seed, gradient=False)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_gradients(seed):
    compare(seed, gradient=True)
