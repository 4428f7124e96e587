"""What Gauss-Newton is given, and what it carries from turn to turn."""

from typing import Any, NamedTuple

from jax import Array

from jax_ngmres._gauss_newton.decisions import Patience
from jax_ngmres._gauss_newton.evidence import Evidence
from jax_ngmres._gauss_newton.flow import Flow
from jax_ngmres._gauss_newton.jacobian import Subproblem
from jax_ngmres._gauss_newton.linear_model import LinearModel
from jax_ngmres._gauss_newton.recombination import Past
from jax_ngmres._gauss_newton.residuals import Residuals
from jax_ngmres._gauss_newton.robust import Cost
from jax_ngmres._gauss_newton.source import Source
from jax_ngmres._trees.vector import Vector


class Solver(NamedTuple):
    residuals: Residuals
    source: Source
    cost: Cost
    seeks_root: bool
    tol: Array | None
    eps: float


class Memory(NamedTuple):
    """A stored format: see docs/checkpoints.md. There a flat vector is a bare array."""

    units: Any  # the scaling: J's column norms, but at least half of what they were a step ago
    radius: Array  # or as stored in a flow, the pseudo-time step
    reach: Any  # the largest size that each entry has had
    rank: Array  # the highest that J has had
    past: Past | None


class Local(NamedTuple):
    """What is known at the point, from its Jacobian."""

    model: LinearModel
    free: Vector  # the entries that no bound holds
    scaling: Vector
    subproblem: Subproblem
    evidence: Evidence


class Memo(NamedTuple):
    """What a resumed solve makes anew."""

    phase: Array
    local: Local
    patience: Patience
    flow: Flow | None
