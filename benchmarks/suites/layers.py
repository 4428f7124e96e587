"""A solver inside a model: the warm time and first call of `jit(grad(...))`, beside optimistix.

A layer solves z = tanh(Wz + x) for a batch of 16 under `vmap`. A hypergradient goes through a
logistic regression of 1000 rows. Both are in float32, and we have `tol=1e-5` and our defaults.

optimistix has its plain iteration, or its L-BFGS and BFGS. Its default adjoint factors the
Jacobian. Its best is the quickest of that, its Krylov solvers and backpropagation. Each has the
loosest tolerance whose gradient is as accurate as ours or within 1e-4, relative to a dense solve in
float64. If there is none it has its most accurate.

Last, the model of the guide to equilibrium layers is trained for 300 steps. Every solver has a
tolerance of 1e-3 and 30 steps. Ours has the guide's other options, and then its defaults.
"""

import contextlib
import functools
import logging
from typing import Any, NamedTuple

import jax
import lineax
import numpy as np
import optimistix as optx
from jax import Array

import jax_ngmres as ng
from benchmarks.common import best_times, geometric_mean, print_setting, print_table, timed
from benchmarks.problems.layer_models import Layer, Ridge, Solver, training

TOL, ACCURACY = 1e-5, 1e-4
PEERS_TOLS = 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7
WIDTHS, UNKNOWNS = (48, 200, 1024), (20, 100, 500)
TRAINING_STEPS = 300
BREAKDOWNS = jax.errors.JaxRuntimeError, ValueError  # of a peer's Krylov solver, which is left out


def ours(solver: Any, **options: Any) -> Solver:
    return lambda f, start, args, tol: solver(f, start, args=(args,), tol=tol, **options).params


def adjoints(tol: Any) -> dict[str, Any]:
    krylov = {"GMRES": lineax.GMRES, "BiCGStab": lineax.BiCGStab}
    return {
        "default": optx.ImplicitAdjoint(),
        **{name: optx.ImplicitAdjoint(kind(tol, tol)) for name, kind in krylov.items()},
        "backpropagation": optx.RecursiveCheckpointAdjoint(),
    }


def plain_iterations(max_steps: int = 2000, linear_tol: float = TOL) -> dict[str, Solver]:
    def solve(adjoint: Any, step: Any, start: Array, args: Any, tol: Any) -> Array:
        options = {"adjoint": adjoint, "max_steps": max_steps, "throw": False}
        return optx.fixed_point(
            step, optx.FixedPointIteration(0, tol), start, args, **options
        ).value

    return {name: functools.partial(solve, each) for name, each in adjoints(linear_tol).items()}


def minimisers() -> dict[str, Solver]:
    def solve(kind: Any, options: Any, loss: Any, start: Array, args: Any, tol: Any) -> Array:
        options = {"max_steps": 2000, "throw": False, **options}
        return optx.minimise(loss, kind(tol, tol), start, args, **options).value

    by_cg = {
        "adjoint": optx.ImplicitAdjoint(lineax.CG(TOL, TOL)),
        "tags": frozenset([lineax.positive_semidefinite_tag]),
    }
    return {
        "default": functools.partial(solve, optx.LBFGS, {}),
        "L-BFGS, CG": functools.partial(solve, optx.LBFGS, by_cg),
        "BFGS": functools.partial(solve, optx.BFGS, {}),
        "BFGS, CG": functools.partial(solve, optx.BFGS, by_cg),
    }


class Entrant(NamedTuple):
    run: Any
    first: float  # seconds
    error: float


def entrant(model: Any, exact: np.ndarray, solve: Solver, tols: Any, goal: float) -> Entrant:
    jax.clear_caches()
    program = jax.jit(lambda model, tol: model.gradient(solve, tol))
    first, _ = timed(lambda: program(model, np.float32(TOL)))
    errors = {}
    for tol in map(np.float32, tols):
        errors[tol] = float(np.linalg.norm(program(model, tol) - exact) / np.linalg.norm(exact))
        if errors[tol] <= goal:
            break
    tol = min(errors, key=lambda tol: np.nan_to_num(errors[tol], nan=np.inf))
    run = functools.partial(program.lower(model, tol).compile(), model, jax.device_put(tol))
    return Entrant(run, first, errors[tol])


def row(title: str, model: Any, solve: Solver, peers: dict[str, Solver]) -> list[Any]:
    exact, model = model.exact_gradient(), jax.device_put(model)
    field = {"ours": entrant(model, exact, solve, [TOL], 0)}
    goal = max(field["ours"].error, ACCURACY)
    for name, peer in peers.items():
        with contextlib.suppress(*BREAKDOWNS):
            field[name] = entrant(model, exact, peer, PEERS_TOLS, goal)
    ms = dict(zip(field, 1e3 * best_times([e.run for e in field.values()], 0.1, 3), strict=True))
    goal = max(goal, field["default"].error)
    best = min((name for name in peers if name in ms and field[name].error <= goal), key=ms.get)
    names = "ours", "default", best
    errors = (f"{field[name].error:.0e}" for name in ("ours", best))
    return [title, *map(ms.get, names), *(field[name].first for name in names), best, *errors]


def training_rows() -> list[list[Any]]:
    cut_short = functools.partial(ours, ng.accelerate, max_steps=30, derivatives="approximate")
    mine = {"ours, as in the guide": cut_short(window=5), "ours, default window": cut_short()}
    peers = plain_iterations(30, 1e-3)
    del peers["default"]  # it would factor the Jacobian of the whole batch, as one matrix
    solvers = mine | {f"optimistix, {name}": solve for name, solve in peers.items()}
    runs = {}
    for name, solve in solvers.items():
        run = training(solve, 1e-3, TRAINING_STEPS)
        with contextlib.suppress(*BREAKDOWNS * (name not in mine)):
            runs[name] = run, float(run())
    seconds = best_times([run for run, _ in runs.values()], 0.1, 3)
    return [
        [name, 1e3 * warm / TRAINING_STEPS, accuracy]
        for (name, (_, accuracy)), warm in zip(runs.items(), seconds, strict=True)
    ]


def main(quick: bool, plots: bool) -> None:
    print_setting("optimistix", "lineax")
    logging.disable(logging.ERROR)  # a breakdown prints pages
    chosen, peers = slice(1, 2) if quick else slice(None), plain_iterations()
    groups = {
        f"{pace} layers": [
            row(f"{pace}, {width}", Layer.of(width, pace), ours(ng.accelerate), peers)
            for width in WIDTHS[chosen]
        ]
        for pace in ("quick", "slow", "symmetric")
    }
    groups["hypergradients"] = [
        row(f"hypergradient, {size}", Ridge.of(size), ours(ng.minimize), minimisers())
        for size in UNKNOWNS[chosen]
    ]
    times = "ours, ms", "default", "best", "our first call, s", "default", "best"
    rows = (row for group in groups.values() for row in group)
    print_table(["model", *times, "the best is", "our error", "its"], rows)

    def ratios(rows: list[list[Any]]) -> list[float]:
        pairs = (1, 2), (1, 3), (4, 5), (4, 6)
        return [geometric_mean(row[ours] / row[peer] for row in rows) for ours, peer in pairs]

    header = "warm, over the default", "over the best", "first, over the default", "over the best"
    print_table(["", *header], ([name, *ratios(rows)] for name, rows in groups.items()))
    print_table(["training on digits", "ms a step", "held-out accuracy"], training_rows())
