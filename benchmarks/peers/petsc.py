"""PETSc's `SNESNGMRES` around a step. It needs `petsc4py`, which conda-forge has."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

_MOST_CALLS = 300


class _Step:
    """A nonlinear preconditioner."""

    def __init__(self, step: Callable[[np.ndarray], np.ndarray]) -> None:
        self._step, self.calls = step, 0

    def solve(self, snes: Any, _: Any, x: Any) -> None:
        self.calls += 1
        x.array[:] = self._step(x.array_r)
        snes.computeFunction(x, snes.getFunction()[0])  # which N-GMRES reads
        snes.setConvergedReason(PETSc.SNES.ConvergedReason.CONVERGED_ITS)


def fewest_calls(function: Any, step: Any, start: np.ndarray, tol: float) -> float:
    """Until no entry of F is above `tol`, with or without its safeguards; or infinity."""
    return min(_calls(function, step, start, tol, rule) for rule in ("difference", "none"))


def _calls(function: Any, step: Any, start: np.ndarray, tol: float, rule: str) -> float:
    def flat(of: Any) -> Callable[[np.ndarray], np.ndarray]:
        return lambda x: np.ravel(of(x.reshape(start.shape).copy()))

    def residuals(_: Any, x: Any, out: Any) -> None:
        out.array[:] = flat(function)(x.array_r)

    def has_ended(snes: Any, *_: Any) -> int:
        error, reasons = abs(flat(function)(x.array_r)).max(), PETSc.SNES.ConvergedReason
        if error <= tol:
            return reasons.CONVERGED_FNORM_ABS
        goes_on = np.isfinite(error) and preconditioner.calls < _MOST_CALLS
        return reasons.ITERATING if goes_on else reasons.DIVERGED_MAX_IT

    options, preconditioner = PETSc.Options(), _Step(flat(step))
    options["snes_npc_side"] = "right"  # on the left it takes twice the calls
    options["snes_ngmres_select_type"] = options["snes_ngmres_restart_type"] = rule
    x, snes = PETSc.Vec().createWithArray(start.ravel().copy()), PETSc.SNES().create()
    snes.setType("ngmres")
    snes.setFunction(residuals, x.duplicate())
    snes.setNPC(PETSc.SNES().createPython(preconditioner))
    snes.setFromOptions()
    snes.setConvergenceTest(has_ended)
    snes.solve(None, x)
    return preconditioner.calls if snes.getConvergedReason() > 0 else np.inf
