"""The speed of ``lasso_mc``, once compiled, against the same method on scikit-learn's ``LassoCV``. One core each.

python -m benchmarks.lasso [--quick]
"""

import warnings

from benchmarks.common import QUICK, best, one_core, row

one_core()

import jax  # noqa: E402
import numpy as np  # noqa: E402
from sklearn.exceptions import ConvergenceWarning  # noqa: E402
from sklearn.linear_model import LassoCV  # noqa: E402

import jaxmlmc as ml  # noqa: E402


def with_scikit_learn(x, y, z, folds=5):
    """The estimate and its standard error. ``LassoCV`` has its defaults: 5 inner folds and 100 penalties."""
    fold, residual, on_z = np.arange(len(y)) % folds, np.empty(len(y)), 0
    for held_out in fold == np.arange(folds)[:, None]:
        fit = LassoCV().fit(x[~held_out], y[~held_out])
        residual[held_out] = y[held_out] - fit.predict(x[held_out])
        on_z = on_z + fit.predict(z) / folds
    return on_z.mean() + residual.mean(), np.sqrt(on_z.var() / len(z) + residual.var() / len(y))


def compare(runs, repeats):
    x, z = np.split(np.random.default_rng(runs).normal(size=(runs + 20_000, 400)), [runs])
    y, key, errors = ml.models.sparse_linear().fn(x, 0), jax.random.key(0), {}
    ml.lasso_mc(x, y, z, key)
    ours, theirs = best(
        lambda: errors.update(ours=ml.lasso_mc(x, y, z, key).stderr),
        lambda: errors.update(theirs=with_scikit_learn(x, y, z)[1]),
        repeats=repeats,
    )
    note = f"{ours:.3g} s against {theirs:.3g} s; standard errors {errors['ours']:.3f} and {errors['theirs']:.3f}"
    row(f"lasso_mc against LassoCV, N = {runs}", theirs / ours, at_least=1, note=note)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    for runs in [50] if QUICK else [50, 200, 1000]:
        compare(runs, 1 if QUICK else 3)
