"""A quick part of `benchmarks/calibration.py`."""

import dataclasses

import numpy as np
import pytest

from tests.problems import cases_multilevel, measures

KEYS = 100
QUICK = {
    ("mc", "log_normal"),
    ("mlmc ratio", "light_weights"),
    ("mlmc", "zero_first_correction"),
    ("mlmc", "half_order"),
    ("mlmc", "changing_sign"),
    ("sobol", "ishigami"),
    ("mlqmc", "growth_ode"),
}
CASES = [case for case in cases_multilevel.cases() if (case.name, case.model.__name__) in QUICK]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case.name}-{case.model.__name__}")
def test_error_and_coverage(case):
    """Both to 4 standard errors: of a mean square of normal errors, and of a binomial count."""
    error, coverage, _, failed = measures.study(case, case.tolerances[0], KEYS)
    assert error**2 < 1 + 4 * np.sqrt(2 / KEYS) and coverage > 0.95 - 4 * np.sqrt(0.95 * 0.05 / KEYS) and not failed


def test_cost_is_near_the_optimum():
    case = next(case for case in CASES if case.model.__name__ == "zero_first_correction")
    case = dataclasses.replace(case, depth=12)
    assert measures.study(case, 3e-3, 10)[2] < 1.3 * measures.optimum(case, 3e-3)
