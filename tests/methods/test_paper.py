"""The paper's findings, and evaluation counts beside SciPy's."""

import functools
import statistics

import jax
import numpy as np
import pytest
import scipy.optimize

import jax_ngmres as ng
from jax_ngmres._cli.compare import evals_to_tolerance
from jax_ngmres._cli.tables import PUBLISHED, solve
from jax_ngmres.methods import LBFGS, NCG, Classic, Fused, SteepestDescent

pytestmark = pytest.mark.usefixtures("x64")


def mean_evals(name, n, method, starts=10):
    counts = [evals_to_tolerance(*solve(name, n, method, seed)) for seed in range(starts)]
    assert counts.count(None) <= 1
    return statistics.fmean(count for count in counts if count is not None)


def scipy_evals(problem, value_and_grad, seed):
    values = []

    def fun(x):
        value, grad = value_and_grad(x)
        values.append(float(value))
        return values[-1], np.asarray(grad)

    options = {"ftol": 0, "gtol": 1e-9}
    scipy.optimize.minimize(fun, problem.start(seed), jac=True, method="L-BFGS-B", options=options)
    close = np.flatnonzero(np.abs(np.array(values) - problem.f_star) < 1e-6)
    return close[0] + 1 if close.size else np.nan


@pytest.mark.parametrize(
    ("method", "n", "published"),
    [(Classic(), 100, 111), (Classic(), 200, 171), (LBFGS(), 100, 73), (NCG(), 100, 84)],
)
@pytest.mark.slow
def test_problem_a_is_within_15_percent_of_the_paper(method, n, published):
    assert mean_evals("A", n, method) == pytest.approx(published, rel=0.15)


@pytest.mark.slow
def test_fused_needs_at_most_085_of_scipys_evaluations():
    ratios = []
    for name, n in PUBLISHED:
        problem = ng.problems.get(name, n)
        count = functools.partial(scipy_evals, problem, jax.jit(jax.value_and_grad(problem.loss)))
        ratios.append(mean_evals(name, n, Fused()) / np.nanmean(list(map(count, range(10)))))
    assert statistics.geometric_mean(ratios) <= 0.85


@pytest.mark.slow
def test_ngmres_is_far_ahead_of_steepest_descent():
    alone = mean_evals("A", 100, SteepestDescent(), 3)
    assert mean_evals("A", 100, Classic("sdls")) < alone / 2.5
    assert mean_evals("A", 100, Classic("sd")) < alone / 5


@pytest.mark.slow
def test_sd_is_cheaper_than_sdls_overall():
    ratios = [
        mean_evals(p, 100, Classic("sd")) / mean_evals(p, 100, Classic("sdls")) for p in "ABCEG"
    ]
    assert statistics.geometric_mean(ratios) < 0.75


@pytest.mark.slow
def test_a_window_of_3_is_already_useful():
    small = mean_evals("A", 100, Classic(window=3))
    assert small < mean_evals("A", 100, SteepestDescent(), 3) / 3
    assert small < 2 * mean_evals("A", 100, Classic(window=20))
