"""`least_squares` and `root` against Levenberg-Marquardt and its kin: right answers, and Jacobians.

An answer is right if its cost, in float64, is above the least that any solver found by under 1e-8
of it (1e-3 for a solve in float32), or by what 100 roundings of the answer would add. A success
elsewhere is false if five Gauss-Newton steps take a tenth off the cost. The peers get exact
Jacobians, tolerances near the rounding unit, and 2000 evaluations.
"""

import collections
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
from jax import Array
from tqdm.auto import tqdm

import jax_ngmres as ng
from benchmarks.common import geometric_mean, print_setting, print_table
from benchmarks.problems import mgh
from benchmarks.problems.fit_models import MODELS
from benchmarks.problems.fit_verdicts import SLACK, STARTS, VERDICTS

BUDGET = 2000
Residuals = Callable[[Array], Array]


class Case(NamedTuple):
    suite: str
    name: str
    residuals: Residuals
    starts: list[np.ndarray]


class Answer(NamedTuple):
    params: np.ndarray
    success: bool
    costs: Any = ()  # at each Jacobian


Solver = Callable[[np.ndarray], Answer]


def cases(quick: bool) -> Iterator[Case]:
    def misfit(model: Any, x: np.ndarray, y: np.ndarray, params: Array) -> Array:
        return model.curve(jnp.asarray(x, params.dtype), *params) - y.astype(params.dtype)

    for model in MODELS[:: 10 if quick else 1]:
        if not isinstance(model.noise, str):  # the others are likelihoods
            starts = [model.start(far, seed) for far in (False, True) for seed in range(STARTS)]
            yield Case("fits", model.name, functools.partial(misfit, model, *model.data()), starts)
    for problem in list(mgh.problems(with_data=not quick))[:: 10 if quick else 1]:
        yield Case("MGH", problem.name, problem.residuals, problem.starts())


def ours(entry: Callable[..., ng.Result], residuals: Residuals) -> Solver:
    compiled = jax.jit(lambda start: entry(residuals, start, history=True, max_evals=BUDGET))

    def solve(start: np.ndarray) -> Answer:
        result = jax.device_get(compiled(start))
        jacobians = 1 + result.history.restarted[: result.num_steps + 1]
        costs = np.repeat(result.history.value[: result.num_steps + 1], jacobians)
        return Answer(result.params, bool(result.success), costs)

    return solve


def scipys(solver: Callable[..., Any], residuals: Residuals) -> Solver:
    values, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))

    def solve(start: np.ndarray) -> Answer:
        costs = []

        def fun(x: np.ndarray) -> np.ndarray:
            return np.asarray(values(x.astype(start.dtype)), float)

        def jac(x: np.ndarray) -> np.ndarray:
            cost = fun(x) @ fun(x) / 2
            costs.extend([cost] * (cost not in costs[-1:]))  # MINPACK's wrapper repeats the first
            return np.asarray(jacobian(x.astype(start.dtype)), float)

        try:
            with warnings.catch_warnings(action="ignore"):
                result = solver(fun, start.astype(float), jac, np.finfo(start.dtype).eps)
        except (ValueError, np.linalg.LinAlgError):  # it refuses what is not finite
            return Answer(start, False)
        return Answer(result.x, bool(result.success), np.array(costs))

    return solve


def scipy_least_squares(method: str, x_scale: Any) -> Callable[[Residuals], Solver]:
    def solver(fun: Any, start: np.ndarray, jac: Any, eps: float) -> Any:
        limits = {"ftol": 4 * eps, "xtol": 4 * eps, "max_nfev": BUDGET}
        gtol = 1e-15 if method == "lm" else None  # only that one's has no units
        return scipy.optimize.least_squares(
            fun, start, jac, method=method, x_scale=x_scale, gtol=gtol, **limits
        )

    return functools.partial(scipys, solver)


def hybr(fun: Any, start: np.ndarray, jac: Any, eps: float) -> Any:
    options = {"maxfev": BUDGET, "xtol": eps**0.75}
    return scipy.optimize.root(fun, start, jac=jac, method="hybr", options=options)


def levenberg_marquardt(residuals: Residuals) -> Solver:
    @jax.jit
    def compiled(start: Array) -> tuple[Array, Array]:
        solver = optimistix.LevenbergMarquardt(rtol=jnp.finfo(start.dtype).eps ** 0.75, atol=1e-30)
        solution = optimistix.least_squares(
            lambda x, _: residuals(x), solver, start, max_steps=BUDGET, throw=False
        )
        return solution.value, solution.result == optimistix.RESULTS.successful

    return lambda start: Answer(*jax.device_get(compiled(start)))


OURS = "`least_squares`"
TRF = {"SciPy `trf`": 1.0, '`trf`, `x_scale="jac"`': "jac"}
SOLVERS = {
    OURS: functools.partial(ours, ng.least_squares),
    **{name: scipy_least_squares("trf", x_scale) for name, x_scale in TRF.items()},
    "SciPy `lm`": scipy_least_squares("lm", "jac"),
    "optimistix": levenberg_marquardt,
}
ROOT_FINDERS = {
    "`root`": functools.partial(ours, ng.root),
    "SciPy `hybr`": functools.partial(scipys, hybr),
}


class Judge:
    """Works in float64, whatever the solver did."""

    def __init__(self, case: Case) -> None:
        self._both = jax.jit(lambda x: (case.residuals(x), jax.jacfwd(case.residuals)(x)))
        self._residuals, self._hidden_terms = jax.jit(case.residuals), float(case.suite == "MGH")
        self.is_square = self._at(case.starts[0])[0].shape == case.starts[0].shape

    def _at(self, params: Any) -> tuple[np.ndarray, np.ndarray]:
        with jax.enable_x64(True):
            return jax.device_get(self._both(np.asarray(params, float)))

    def cost(self, params: Any) -> float:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            residuals = np.asarray(self._residuals(np.asarray(params, float)))
            return float(np.nan_to_num(residuals @ residuals / 2, nan=np.inf))

    def rounding(self, params: Any, dtype: str) -> float:
        terms = abs(self._at(params)[1]) @ abs(np.asarray(params, float)) + self._hidden_terms
        return float(np.sum((100 * float(np.finfo(dtype).eps) * terms) ** 2) / 2)

    def target(self, best: Any, dtype: str) -> float:
        return self.cost(best) * (1 + SLACK[dtype]) + self._hidden_terms * self.rounding(
            best, dtype
        )

    def polished(self, params: Any, steps: int) -> np.ndarray:
        params = np.asarray(params, float)
        for _ in range(steps):
            residuals, jacobian = self._at(params)
            sizes = np.linalg.norm(jacobian, axis=0) + 1e-300
            if not np.isfinite(residuals.sum() + sizes.sum()):
                break
            step = np.linalg.lstsq(jacobian / sizes, -residuals)[0] / sizes
            params = min([params, *(params + step / 2**k for k in range(30))], key=self.cost)
        return params

    def verdict(self, answer: Answer, target: float, dtype: str) -> str:
        cost = self.cost(answer.params)
        if cost <= target:
            return VERDICTS[0 if answer.success else 1]
        if not answer.success:
            return VERDICTS[2]
        gain = cost - self.cost(self.polished(answer.params, 5))
        return VERDICTS[4 if gain > max(0.1 * cost, self.rounding(answer.params, dtype)) else 3]

    def root_verdict(self, answer: Answer, dtype: str) -> str:
        if self.cost(answer.params) <= self.rounding(answer.params, dtype) < np.inf:
            return VERDICTS[0 if answer.success else 1]
        return VERDICTS[4 if answer.success else 2]


def answers(case: Case, solvers: dict[str, Any], dtype: str) -> dict[str, list[Answer]]:
    with jax.enable_x64(dtype == "float64"):
        starts = [start.astype(dtype) for start in case.starts]
        return {name: list(map(make(case.residuals), starts)) for name, make in solvers.items()}


def jacobians_to(target: float, answer: Answer) -> float:
    reached = np.flatnonzero(np.asarray(answer.costs) <= target)
    return reached[0] + 1.0 if len(reached) else np.nan


def main(quick: bool, plots: bool) -> None:
    print_setting("scipy", "optimistix")
    counts: dict[Any, Any] = collections.defaultdict(collections.Counter)
    jacobians: dict[Any, Any] = collections.defaultdict(lambda: collections.defaultdict(list))
    for case in tqdm(list(cases(quick)), leave=False):
        judge, found = Judge(case), {dtype: answers(case, SOLVERS, dtype) for dtype in SLACK}
        every = (answer.params for runs in found["float64"].values() for answer in runs)
        best = judge.polished(min(every, key=judge.cost), 5)
        for dtype, by_solver in found.items():
            target = judge.target(best, dtype)
            for name, runs in by_solver.items():
                counts[case.suite, dtype, name].update(
                    judge.verdict(a, target, dtype) for a in runs
                )
            for name, runs in answers(case, ROOT_FINDERS if judge.is_square else {}, dtype).items():
                counts["square", dtype, name].update(judge.root_verdict(a, dtype) for a in runs)
        is_large = case.suite == "MGH" and judge.cost(best) > judge.rounding(best, "float64")
        for group in [case.suite] + ["MGH, residuals not zero"] * is_large:
            for name, runs in found["float64"].items():
                target = judge.target(best, "float64")
                jacobians[group][name] += [jacobians_to(target, answer) for answer in runs]
        jax.clear_caches()

    rows = ([*key, *(counts[key][verdict] for verdict in VERDICTS)] for key in sorted(counts))
    print_table(["problems", "dtype", "solver", *VERDICTS], rows)
    rows = (
        [group, *(geometric_mean(np.divide(by[OURS], by[peer])) for peer in TRF)]
        for group, by in jacobians.items()
    )
    print_table(["Jacobians to the same cost", *(f"over {peer}" for peer in TRF)], rows)
