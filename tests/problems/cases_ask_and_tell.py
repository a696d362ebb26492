"""Calibration cases that are run by ask and tell, and so in few rounds."""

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
        return hierarchy

    model.__name__ = name
    return model


def told(estimator):
    return lambda hierarchy, key, **target: ask_and_tell.run(estimator, hierarchy, key, **target).result


def cases():
    for name, hierarchy in CHEAP.items():
        model = named(name, hierarchy)
        yield Case("mlmc, ask and tell", told(ml.mlmc), model, 1.0, (0.1, 0.04), optimum=hierarchy.least_cost, most=4)
    for name in ("dear_8", "dear_first_order", "dear_changing_order", "dear_changing_sign"):
        model, least_cost = named(name, HIERARCHIES[name]), HIERARCHIES[name].least_cost
        yield Case("mlmc, ask and tell", told(ml.mlmc), model, 1.0, (1.5e-2, 4e-3), optimum=least_cost, most=2)
    model = named("dear_interaction", made_up.with_interaction(2, 3))
    yield Case("sobol, ask and tell", told(ml.sobol), model, made_up.FIRST_INDICES, (0.1, 0.05), part=lambda r: r.first)
