"""Calibration cases that take few rounds, as ask and tell does.

They use an executor, which makes the same calls as ask and tell without writing each to a record. That is checked by
`test_ask_and_tell_gives_the_result_of_an_executor`.
"""

import functools

import jaxmlmc as ml
from tests.control import made_up
from tests.problems import ask_and_tell
from tests.problems.case import Case
from tests.problems.cases_dear import HIERARCHIES

CHEAP = {
    "euler": made_up.path_like(lambda level: 0.3 * 2.0**-level, order_of_noise=0.5),
    "milstein": made_up.path_like(lambda level: 0.5 * 2.0**-level, order_of_noise=1),
    "first_correction_is_zero": made_up.path_like(lambda level: 0.4 * 2.0 ** -max(level, 1), order_of_noise=1),
}


def named(name, hierarchy):
    def model():
        return ask_and_tell.with_executor(hierarchy)

    model.__name__ = name
    return functools.cache(model)


def cases():
    for name, hierarchy in CHEAP.items():
        model = named(name, hierarchy)
        yield Case("mlmc, few rounds", ml.mlmc, model, 1.0, (0.1, 0.04), optimum=hierarchy.least_cost, most=4)
    for name in ("dear_8", "dear_first_order", "dear_changing_order", "dear_changing_sign"):
        model, least_cost = named(name, HIERARCHIES[name]), HIERARCHIES[name].least_cost
        yield Case("mlmc, few rounds", ml.mlmc, model, 1.0, (1.5e-2, 4e-3), optimum=least_cost, most=2)
    model = named("dear_interaction", made_up.with_interaction(2, 3))
    yield Case("sobol, few rounds", ml.sobol, model, made_up.FIRST_INDICES, (0.1, 0.05), part=lambda r: r.first)
