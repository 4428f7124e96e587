"""`root` with a step, beside `root` with F alone and `accelerate` with the step alone, in float64.

Each is a warm bare call, until no entry of F is above 1e-9 of the largest at the start.
`accelerate` cannot see F, so it is given the loosest power of √10 for its `tol` that gets there.
Work is calls of the step + sparse factors of J; for `root` alone with another J it is Newton's
steps. A call of the cavity's or the p-Laplacian's step is a sparse factor too. The last columns are
with no `tol`, where `root` goes on to rounding error and `accelerate` stops at ten digits of x.

If `petsc4py` is installed, PETSc's SNESNGMRES gets the same step, a window of 30, and the better of
two settings.
"""

import contextlib
import functools
import importlib.util
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

import jax_ngmres as ng
from benchmarks.common import best_times, geometric_mean, print_setting, print_table
from benchmarks.problems import with_steps
from benchmarks.problems.with_steps import Equations
from jax_ngmres._linalg import on_host


def problems(quick: bool) -> Iterator[Equations]:
    yield with_steps.cavity(64, 1000)
    if not quick:
        yield from (with_steps.cavity(64, reynolds) for reynolds in (5000, 10_000))
        yield from map(with_steps.bratu, (127, 511, 1023))
        yield from (with_steps.p_laplacian(150, p) for p in (1.3, 3))
        yield from (with_steps.self_consistent_field(400, repulsion) for repulsion in (1, 4))


@contextlib.contextmanager
def counting_factors() -> Iterator[list[None]]:
    made, solver = list[None](), on_host._Slot.solver

    def counted(slot: Any, *given: Any) -> Any:
        old, new = slot._solve, solver(slot, *given)
        made.extend([None] * (new is not old))
        return new

    with mock.patch.object(on_host._Slot, "solver", counted):
        yield made


def row(problem: Equations) -> list[Any]:
    name, function, step, start = problem
    tol = 1e-9 * float(abs(function(start)).max())

    def reaches(result: ng.Result) -> bool:
        return bool(abs(function(result.params)).max() <= tol)

    ours = functools.partial(ng.root, function, start, step=step)
    alone = functools.partial(ng.root, function, start, max_steps=200)
    accelerated = functools.partial(ng.accelerate, step, start)
    tols = (10 ** (-k / 2) for k in range(14, 34))
    own_tol = next((each for each in tols if reaches(accelerated(tol=each))), 0.0)
    runs = [functools.partial(each, tol=tol) for each in (ours, alone)]
    runs += [functools.partial(accelerated, tol=own_tol), ours, alone, accelerated]

    work, fails = [], []
    for run in runs:
        with counting_factors() as made:
            result = run()
        newton = len(made) if result.jacobian == "sparse" else int(result.num_steps)
        if run.func is ng.accelerate:
            work.append(str(result.num_evals))
        elif "step" in run.keywords:
            work.append(f"{result.num_step_calls} + {len(made)}")
        else:
            work.append(str(newton))
        fails.append(not (reaches(result) if "tol" in run.keywords else result.success))
    times = np.where(fails, np.inf, best_times(runs, 0.5, 2))
    shown = [
        "fails" if np.isinf(t) else f"{w}; {t:.2g} s" for w, t in zip(work, times, strict=True)
    ]
    ratios = [float(times[i] / times[i + 1 : i + 3].min()) for i in (0, 3)]
    return [name, *shown[:3], ratios[0], petscs(problem, tol), shown[3], ratios[1]]


def petscs(problem: Equations, tol: float) -> Any:
    if importlib.util.find_spec("petsc4py") is None:
        return "–"
    from benchmarks.peers.petsc import fewest_calls

    calls = fewest_calls(jax.jit(problem.function), problem.step, problem.start, tol)
    return calls if np.isfinite(calls) else "fails"


def main(quick: bool, plots: bool) -> None:
    jax.config.update("jax_enable_x64", True)
    print_setting("scipy")
    header = ["problem", "both", "`root(F)`", "`accelerate`", "ratio", "PETSc", "no `tol`", "ratio"]
    rows: list[list[Any]] = []
    print_table(header, (rows.append(each := row(p)) or each for p in problems(quick)))
    for column, title in ((4, "to the same accuracy"), (7, "with no tol")):
        ratios = [each[column] for each in rows]
        print(f"{title}: mean {geometric_mean(ratios):.2f}, worst {max(ratios):.2f}")
