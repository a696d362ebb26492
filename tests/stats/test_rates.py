import numpy as np
import pytest

from jaxmlmc.stats.convergence_rates import estimate_bias, fitted_order


@pytest.mark.parametrize("order", [0.5, 1, 2, 4])
def test_bias_of_a_geometric_series_is_bounded_but_not_overstated(order):
    mean = 2.0 ** (-order * np.arange(1, 7))[:, None]
    tail = mean[-1] / (2**order - 1)
    assert fitted_order(mean, 0 * mean, 2) == pytest.approx(order)
    assert 0.9 * tail <= estimate_bias(mean, 0 * mean, 2).size <= 1.7 * tail


def test_one_small_correction_does_not_hide_the_bias():
    mean = np.array([0.4, 0.2, 0.1, 1e-9])[:, None]
    assert estimate_bias(mean, 1e-4 + 0 * mean, 2).size > 0.04
