"""Large fits and systems, beside SciPy. We are given only the function, and have our defaults.

SciPy has the function in NumPy or compiled by JAX, whichever is quicker, and always float64.

For a fit it is given the pattern and its cookbook's settings: `trf`, `x_scale="jac"`, and
`ftol=1e-4` for the bundle or else its default. "To its cost" is our time with just enough
`max_steps`, and "cold" is that call in a new process, with detection and compilation. Set
LARGE_DATA to a folder with intel.g2o and problem-49-7776-pre.txt, or those rows are left out.

For a system the peer is `newton_krylov`, the quicker of LGMRES and GMRES(30), asked for 1e-8 of the
starting residual (1e-4 beside our float32) and stopped after 15 s. We go on to rounding error.
Each warm run starts from a slightly different point, so that none reuses another's factors.
"""

import contextlib
import copy
import itertools
import os
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.optimize
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from scipy.sparse.linalg import LinearOperator

import jax_ngmres as ng
from benchmarks.common import best_time, in_a_new_process, print_setting, print_table, timed
from benchmarks.problems import large as problems
from benchmarks.problems.large import Problem

DTYPES = "float64", "float32"
SECONDS = 15
_nudges = itertools.count()


def ours(solver: Callable[..., ng.Result], problem: Problem, **options: Any) -> ng.Result:
    start = jax.tree.map(lambda x: x + 1e-7 * (next(_nudges) % 50), problem.start)
    return solver(problem.function, start, args=problem.args, **options)


def for_scipy(problem: Problem) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
    in_numpy, start = problem.flattened()
    # A copy, since JAX may remember the dtype of an array that it has closed over.
    compiled = jax.jit(copy.deepcopy(problem).flattened(jax.numpy)[0])
    candidates = in_numpy, lambda x: np.asarray(compiled(x))
    return min(candidates, key=lambda f: best_time(lambda: f(start), 2)), start


def cold(problem: Problem, steps: int, dtype: str) -> float:
    with jax.enable_x64(dtype == "float64"):
        return timed(lambda: ours(ng.least_squares, problem, max_steps=steps))[0]


def fit(problem: Problem) -> Iterator[list[Any]]:
    with jax.enable_x64(True):
        function, start = for_scipy(problem)
        pattern = ng.sparsity(problem.function, problem.start, args=problem.args)
        options = {"x_scale": "jac", "ftol": 1e-4 if problem.name == "bundle" else 1e-8}
        seconds, theirs = timed(
            lambda: scipy.optimize.least_squares(function, start, jac_sparsity=pattern, **options)
        )
    for dtype in DTYPES:
        with jax.enable_x64(dtype == "float64"):
            costs = ours(ng.least_squares, problem, history=True, max_steps=30).history.value
            steps = int(np.argmax(costs <= theirs.cost * (1 + 1e-6)))
            assert steps > 0
            ours(ng.least_squares, problem, max_steps=1)
            warm = best_time(lambda n=steps: ours(ng.least_squares, problem, max_steps=n), 3)
        first = in_a_new_process(cold, problem, steps, dtype)
        yield [problem.name, dtype, seconds, f"{theirs.cost:.7g}", warm, warm / seconds, first]


def newton_krylov(problem: Problem, inverse: Any = None) -> np.ndarray:
    """Its time to each of the accuracies, or NaN."""
    times = np.full(2, np.nan)
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
        function, start = for_scipy(problem)
        limits = np.array([1e-8, 1e-4]) * abs(function(start)).max()
        inner = inverse and LinearOperator((len(start),) * 2, inverse, dtype=float)
        for method in ("lgmres", "gmres"):
            began = time.perf_counter()

            def watch(_: Any, residual: np.ndarray, began: float = began) -> None:
                seconds = time.perf_counter() - began
                np.fmin(times, seconds, out=times, where=abs(residual).max() <= limits)
                if seconds > np.fmin(times[0], SECONDS):
                    raise TimeoutError

            options = {"method": method, "inner_maxiter": 30, "inner_M": inner, "f_tol": limits[0]}
            with contextlib.suppress(TimeoutError, ValueError, scipy.optimize.NoConvergence):
                scipy.optimize.newton_krylov(function, start, callback=watch, **options)
    return times


def system(problem: Problem, inverse: Any = None, **options: Any) -> Iterator[list[Any]]:
    for dtype, theirs in zip(DTYPES, newton_krylov(problem, inverse), strict=True):
        with jax.enable_x64(dtype == "float64"):
            first, result = timed(lambda: ours(ng.root, problem, **options))
            warm = best_time(lambda: ours(ng.root, problem, **options), 3)
        status = ng.Status(int(result.status)).name
        yield [
            problem.name,
            dtype,
            status,
            int(result.num_steps),
            first,
            warm,
            theirs,
            warm / theirs,
        ]


def growth(problem: Problem, devices: int) -> list[Any]:
    """To be run in a process of its own."""
    jax.config.update("jax_num_cpu_devices", devices)
    jax.config.update("jax_enable_x64", True)
    mesh = jax.make_mesh((devices,), ("d",), (AxisType.Auto,))
    start = problem.start
    if devices > 1:
        start = jax.device_put(start, NamedSharding(mesh, PartitionSpec("d")))
    calls = []

    def counted(v: Any, *_: Any) -> Any:
        jax.debug.callback(lambda _: calls.append(1), v[0, 0])
        return problems.poisson_solve(v)

    options = {"preconditioner": problems.poisson_solve}
    solve = jax.jit(lambda x, args: ng.root(problem.function, x, args=args, **options))
    compiled = solve.lower(start, problem.args).compile()
    assert compiled(start, problem.args).success
    nudged = (jax.tree.map(lambda x, k=k: x + 1e-7 * k, start) for k in itertools.count(1))
    seconds = best_time(lambda: compiled(next(nudged), problem.args), 5)
    jax.block_until_ready(ng.root(problem.function, start, preconditioner=counted))
    megabytes = compiled.memory_analysis().temp_size_in_bytes / 2**20
    return [problem.name, devices, seconds, megabytes, len(calls)]


def main(quick: bool, plots: bool) -> None:
    print_setting("scipy")
    fits = [problems.global_fit(200 if quick else 2000)]
    if folder := not quick and os.environ.get("LARGE_DATA"):
        fits.append(problems.pose_graph(Path(folder, "intel.g2o")))
        fits.append(problems.bundle(Path(folder, "problem-49-7776-pre.txt")))
    header = "fit", "dtype", "SciPy, s", "its cost", "to its cost, s", "ratio", "cold, s"
    print_table(header, (r for p in fits for r in fit(p)))

    systems, side = [problems.helmholtz(40 if quick else 100)], 100 if quick else 1000
    if not quick:
        cavities = (49, 4e4), (61, 13_373.0), (49, 1e6)
        systems += [problems.convection(), *itertools.starmap(problems.cavity, cavities)]
    inverse = problems.poisson_solve_by_fft(side)
    last = system(problems.bratu(side), inverse, preconditioner=problems.poisson_solve)
    header = "system", "dtype", "status", "steps", "first call, s", "warm, s", "SciPy, s", "ratio"
    print_table(header, itertools.chain(*map(system, systems), last))

    cases = [(problems.bratu(n), d) for n, d in ((316, 1), (1000, 1), (1000, 4))]
    header = "problem", "devices", "warm, s", "XLA's memory a device, MB", "preconditioned products"
    print_table(header, (in_a_new_process(growth, *case) for case in cases[: 1 if quick else 3]))
