"""Several methods on one problem."""

import time
from collections.abc import Sequence

import jax
import numpy as np

from jax_ngmres import methods
from jax_ngmres._minimize import minimize
from jax_ngmres._solve.result import Result
from jax_ngmres._solve.status import Status
from jax_ngmres.problems import Problem

METHODS = {
    "fused": methods.Fused(),
    "classic-sd": methods.Classic("sd"),
    "classic-sdls": methods.Classic("sdls"),
    "lbfgs": methods.LBFGS(),
    "ncg": methods.NCG(),
    "steepest-descent": methods.SteepestDescent(),
}
TOLERANCE = 1e-6


def evals_to_tolerance(result: Result, f_star: float) -> int | None:
    """The paper's measure: evaluations until an iterate has |f − f*| < 1e-6."""
    assert result.history is not None
    close = np.abs(np.asarray(result.history.value) - f_star) < TOLERANCE
    return int(np.asarray(result.history.num_evals)[close.argmax()]) if close.any() else None


def compare(problem: Problem, names: Sequence[str], seed: int, max_steps: int) -> None:
    start = problem.start(seed)
    print(f"Problem {problem.name}, n = {problem.n}, {start.dtype} on {jax.default_backend()}\n")
    line = "{:<17}{:>14}{:>8}{:>8}{:>10}{:>10}  {}".format
    print(line("method", "evals to 1e-6", "evals", "steps", "f - f*", "warm, ms", "status"))
    for name in names:
        for _ in range(2):  # the first call compiles
            began = time.perf_counter()
            result = minimize(
                problem.loss, start, method=METHODS[name], max_steps=max_steps, history=True
            )
            jax.block_until_ready(result)
            elapsed = time.perf_counter() - began
        reached = evals_to_tolerance(result, problem.f_star) or "-"
        counts = int(result.num_evals), int(result.num_steps)
        figures = f"{result.value - problem.f_star:.1e}", f"{1e3 * elapsed:.1f}"
        print(line(name, reached, *counts, *figures, Status(int(result.status)).name), flush=True)
