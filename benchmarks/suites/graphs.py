"""Pose graphs and a bundle, beside GTSAM. We are given only the function, and have our defaults.

Set LARGE_DATA to a folder with intel.g2o, sphere2500.g2o and problem-49-7776-pre.txt, or those rows
are left out. GTSAM has its graph ready, a prior on the first pose, and the quickest of its solvers
and orderings for each file. It works in float64.

"To the goal" is a warm call with just enough steps. The two costs differ a little: GTSAM measures a
pose's error by a logarithm, and drops a point that is behind its camera. So each must come near its
own least cost: within 10⁻⁶ of it for a graph (10⁻⁵ in float32), and for the bundle within 5.7·10⁻⁵,
which for us is 13,345. A first call is the default call in a new process.
"""

import contextlib
import functools
import itertools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.spatial.transform import Rotation

import jax_ngmres as ng
from benchmarks.common import best_time, in_a_new_process, print_setting, print_table, timed
from benchmarks.peers import factor_graphs
from benchmarks.problems import large as problems
from benchmarks.problems.large import Problem

DTYPES = "float64", "float32"
BUNDLE_COST, BUNDLE_SLACK = 13_345, 5.7e-5
_nudges = itertools.count()


def ours(problem: Problem, **options: Any) -> ng.Result:
    """From a slightly different point each time, so that no run reuses another's factor."""
    start = jax.tree.map(lambda x: x + 1e-7 * (next(_nudges) % 50), problem.start)
    return ng.least_squares(problem.function, start, args=problem.args, **options)


def first_call(problem: Problem, dtype: str) -> float:
    jax.config.update("jax_enable_x64", dtype == "float64")
    jax.jit(jax.numpy.cos)(1.0)  # start the backend before anything is timed
    return timed(lambda: ours(problem))[0]


def theirs(graph: factor_graphs.Graph, is_bundle: bool) -> tuple[float, float]:
    """The least times, over its settings, to the goal and to its own end."""

    def to_goal(optimiser: Any, goal: float) -> None:
        while optimiser.error() > goal:
            optimiser.iterate()

    times = []
    for make in factor_graphs.optimisers(is_bundle):
        with contextlib.suppress(RuntimeError):  # some of its solvers refuse a singular system
            whole, values = timed(lambda make=make: make(graph).optimize())
            least = graph[0].error(values)
            goal = least * (1 + (BUNDLE_SLACK if is_bundle else 1e-6))
            if least <= BUNDLE_COST:
                whole = min(whole, best_time(lambda make=make: make(graph).optimize(), 1))
                times.append((best_time(lambda m=make, g=goal: to_goal(m(graph), g), 1), whole))
    return tuple(np.min(times, axis=0))


def solves(path: Path) -> Iterator[list[Any]]:
    is_bundle = path.suffix != ".g2o"
    problem = (problems.bundle if is_bundle else problems.pose_graph)(path)
    to_goal, to_end = theirs(factor_graphs.read(path), is_bundle)
    for dtype in DTYPES:
        with jax.enable_x64(dtype == "float64"):
            result = ours(problem, history=True)
            slack = 1e-6 if dtype == "float64" else 1e-5
            goal = BUNDLE_COST if is_bundle else result.value * (1 + slack)
            steps = int(np.argmax(result.history.value <= goal))
            assert steps > 0
            ours(problem, max_steps=1)  # with no history it is another program
            part, whole = (
                best_time(functools.partial(ours, problem, max_steps=most), 3)
                for most in (steps, 1000)
            )
        ending = f"{ng.Status(int(result.status)).name}, {int(result.num_steps)} steps"
        times = to_goal, part, part / to_goal, to_end, whole, whole / to_end
        yield [problem.name, dtype, *times, in_a_new_process(first_call, problem, dtype), ending]


def marginals(path: Path) -> Iterator[list[Any]]:
    """Also the worst disagreement in a pose's variance of position, which no frame changes."""
    problem, graph = problems.pose_graph(path), factor_graphs.read(path)
    values = list(factor_graphs.optimisers(False))[2](graph).optimize()
    seconds = best_time(lambda: factor_graphs.marginals(graph[0], values), 2)
    expected, size = factor_graphs.marginals(graph[0], values), problem.start.shape[1] // 3 + 1

    def residuals(poses: Any, *args: Any) -> Any:
        return problem.function(poses, *args), 1e3 * (poses[0] - problem.start[0].copy())

    for dtype in DTYPES:
        with jax.enable_x64(dtype == "float64"):
            poses = ours(problem._replace(function=residuals)).params

            def blocks(poses: Any = poses) -> Any:
                options = {"residuals": residuals, "args": problem.args, "absolute_sigma": True}
                return ng.uncertainty(poses, **options).blocks

            first, found = timed(blocks)
            warm = best_time(blocks, 3)
        own = expected[:, 3:, 3:] if size == 3 else expected[:, :2, :2]
        traces = np.trace(found[:, :size, :size], 0, 1, 2) / np.trace(own, 0, 1, 2)
        yield [problem.name, dtype, seconds, warm, warm / seconds, first, abs(traces - 1).max()]


def outliers() -> Iterator[list[Any]]:
    (problem, truth), scale = problems.false_closures(), 3.0
    graph = factor_graphs.with_cauchy_edges(problem.start, *problem.args, scale)

    def miss(places: Any) -> float:
        """Its root mean square, after the best rigid motion."""
        a, b = (np.float64(x) - np.float64(x).mean(axis=0) for x in (places, truth))
        return Rotation.align_vectors(b, a)[1] / len(a) ** 0.5

    yield [
        "GTSAM",
        miss(factor_graphs.places(list(factor_graphs.optimisers(False))[2](graph).optimize())),
    ]
    for dtype, axis in itertools.product(DTYPES, (-1, None)):
        with jax.enable_x64(dtype == "float64"):
            found = ours(problem, robust="cauchy", robust_scale=scale, robust_axis=axis)
        yield [
            f"{dtype}, `robust_axis={axis}`, {ng.Status(int(found.status)).name}",
            miss(found.params[:, :3]),
        ]


def growth(curves: int, dtype: str) -> list[Any]:
    """To be run in a process of its own."""
    jax.config.update("jax_enable_x64", dtype == "float64")
    problem = problems.global_fit(curves)
    first, result = timed(lambda: ours(problem))
    assert result.success
    seconds = best_time(lambda: ours(problem), 3)
    solve = jax.jit(lambda x, args: ng.least_squares(problem.function, x, args=args))
    memory = solve.lower(problem.start, problem.args).compile().memory_analysis()
    return [curves, dtype, first, seconds, memory.temp_size_in_bytes / 2**20]


def main(quick: bool, plots: bool) -> None:
    print_setting("gtsam", "feral-solver")
    if folder := not quick and os.environ.get("LARGE_DATA"):
        paths = [
            Path(folder, name)
            for name in ("intel.g2o", "sphere2500.g2o", "problem-49-7776-pre.txt")
        ]
        times = "GTSAM to the goal, s", "ours, s", "ratio", "its default, s", "ours, s", "ratio"
        print_table(
            ["fit", "dtype", *times, "first call, s", "ends"], itertools.chain(*map(solves, paths))
        )
        header = "marginals", "dtype", "GTSAM, s", "ours, s", "ratio", "first, s", "disagreement"
        print_table(header, itertools.chain(*map(marginals, paths[:2])))
    print_table(["with ten false loop closures", "miss, m"], outliers())
    cases = itertools.product((200,) if quick else (2000, 20_000), DTYPES)
    header = "curves", "dtype", "first call, s", "warm, s", "XLA's temporaries, MB"
    print_table(header, (in_a_new_process(growth, *case) for case in cases))
