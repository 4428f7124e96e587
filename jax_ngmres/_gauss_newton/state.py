"""What Gauss-Newton is given, and what it carries from turn to turn."""

from typing import NamedTuple

from jax import Array

from jax_ngmres._gauss_newton.linear_model import LinearModel
from jax_ngmres._gauss_newton.recombination import Past
from jax_ngmres._gauss_newton.residuals import Residuals
from jax_ngmres._gauss_newton.robust import Cost
from jax_ngmres._gauss_newton.rows import Rows
from jax_ngmres._gauss_newton.step import Trial
from jax_ngmres._gauss_newton.stopping import Goal


class Solver(NamedTuple):
    residuals: Residuals
    cost: Cost
    goal: Goal
    tol: Array | None
    eps: float


class Memory(NamedTuple):
    """A stored format: see docs/checkpoints.md."""

    units: Array  # the norms of J's columns, but at least half of what they were a step ago
    radius: Array
    reach: Array  # the largest size that each entry has had
    rank: Array  # the highest that J has had
    past: Past


class Memo(NamedTuple):
    """The rest, which a resumed solve makes anew."""

    model: LinearModel
    scales: Rows | None  # of the equations
    x: Array  # where the next turn evaluates
    trial: Trial
    repeats: Array  # that is the point itself, whose model is to be made again
    restarts: Array  # and the memory is to be forgotten
    has_restarted: Array  # with no gain since
    least_promise: Array  # the root of the undamped step's gain, since the last real gain
    idle: Array  # turns since it fell
