"""A problem of residuals with its functions traced, and the way from there to its `Result`."""

import functools
from typing import Any, NamedTuple

from jax import Array

from jax_ngmres._arguments.bounds import leaf_bounds
from jax_ngmres._arguments.data import with_usable_args
from jax_ngmres._gauss_newton.conditions import condition_of
from jax_ngmres._gauss_newton.iteration import iterate
from jax_ngmres._gauss_newton.solver import Solver
from jax_ngmres._gauss_newton.with_step.alternation import alternate
from jax_ngmres._gauss_newton.with_step.given import GivenStep
from jax_ngmres._gauss_newton.with_step.result import StepResult
from jax_ngmres._gauss_newton.with_step.state import StepMemory, Sweeper
from jax_ngmres._jacobian.choice import Preference, chosen_source
from jax_ngmres._jacobian.dense import DenseSource
from jax_ngmres._jacobian.interface import Source
from jax_ngmres._jacobian.products import ProductSource
from jax_ngmres._jacobian.residuals import Function, Residuals, as_vector
from jax_ngmres._linalg.on_host import HostFactor
from jax_ngmres._problem.box import Bounds, Box
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Scales
from jax_ngmres._problem.robust import Cost
from jax_ngmres._runtime import varying
from jax_ngmres._runtime.drivers import PYTHON, driver, stage
from jax_ngmres._runtime.lanes import in_turn
from jax_ngmres._runtime.settings import replicated
from jax_ngmres._runtime.transforms import is_mapped, without_derivatives
from jax_ngmres._solve import pipeline, resume
from jax_ngmres._solve.driver import Options
from jax_ngmres._solve.result import Asked, Result
from jax_ngmres._solve.state import Run, State
from jax_ngmres._trees.leaves import PyTree
from jax_ngmres._trees.vector import Vector


class Posed(NamedTuple):
    source: DenseSource | ProductSource
    cost: Cost
    params: PyTree
    bounds: Bounds | None
    is_mapped: bool
    step: GivenStep | None = None

    @property
    def needs_host(self) -> bool:
        """For its factor, or to find a pattern again."""
        source: Any = self.source
        return source.kind == "sparse" and (
            isinstance(source.factor, HostFactor) or source.may_vary
        )


def pose(
    function: Function,
    bounds: Any,
    cost: Cost,
    preference: Preference,
    seeks_root: bool,
    step: Any = None,
) -> Posed:
    sides = leaf_bounds(bounds, function.params)
    limits = None if sides is None else Bounds(*sides)

    def with_args(args: tuple[Any, ...]) -> Posed:
        given = function._replace(args=args, options=(limits, cost.scale))
        params, residuals = varying.traced_alike(
            lambda params: Residuals.of(given._replace(params=params)),
            varying.along(varying.axes_of((limits, cost)), function.params),
            lambda residuals: residuals.shapes,
        )
        given = given._replace(params=params)
        source = chosen_source(given, residuals, preference, seeks_root)
        residuals, given = source.residuals, given._replace(packed=source.layout.packed)

        if source.has_forward_mode:
            residuals = residuals.with_curvature(given)
        mapped = is_mapped((params, residuals.values, limits, cost))
        by_leaf = cost.for_leaves(residuals.leaves)
        own = None if step is None else GivenStep.of(step, given, source)
        return Posed(source._replace(residuals=residuals), by_leaf, params, limits, mapped, own)

    return with_usable_args(with_args, function.args)


def solve(
    problem: Posed, subject: str, tol: Array | None, options: Options, stored: State | None
) -> Result:
    """`subject` is "fit" or "root"."""
    resume.is_packed(problem.params, stored)  # for its error
    if stored is not None and isinstance(stored.memory, StepMemory) == (problem.step is None):
        raise ValueError(
            "Only one of this solve and the one that gave `state` has a `step`. Resume with the "
            "same arguments, or leave `state` out to start afresh."
        )
    solver, source, x, stored, box = _on_vectors(problem, subject == "root", tol, stored)
    setting = pipeline.Setting(source.layout, problem.params, box, solver.tol, options)
    if problem.step is not None:
        step, products, price, lanes = without_derivatives(problem.step)
        sweeper = Sweeper(solver.objective, step, products, solver.tol, price, lanes)
        run, num_calls = alternate(solver, source, sweeper, x, stored, options)
        # Python's driver takes no derivatives, and may have formed no Jacobian.
        result = _result(
            problem, subject, run._replace(memo=None) if driver() is PYTHON else run, setting
        )
        return StepResult(**vars(result), num_step_calls=num_calls)
    run_to_the_end = functools.partial(iterate, solver, source, x, stored, options)
    if isinstance(source, DenseSource) and problem.is_mapped:
        run = in_turn(run_to_the_end, source.columns.program.jaxpr)
    else:
        run = run_to_the_end()
    return _result(problem, subject, run, setting)


@stage
def _on_vectors(
    problem: Posed, seeks_root: bool, tol: Array | None, stored: State | None
) -> tuple[Solver, Source, Vector, State | None, Box | None]:
    """Only the last has a derivative."""
    source, bounds, layout = problem.source, problem.bounds, problem.source.layout
    x, eps = as_vector(problem.params, layout.packed), max(layout.eps, source.residuals.eps)
    box = bounds and Box.of(replicated(bounds) if layout.packed else bounds, layout, x)
    solver = Solver(
        objective=Objective(layout, eps, Scales.blank(), problem.params, box=box),
        cost=problem.cost,
        seeks_root=seeks_root,
        tol=tol,
        eps=eps,
        accuracy=source.accuracy,
        is_dense=isinstance(source, DenseSource),
        is_square=isinstance(source, ProductSource) and source.is_square,
    )
    solver, source, x, stored = without_derivatives((solver, source, x, stored))
    return solver, source, x, stored, box


@stage
def _result(problem: Posed, subject: str, run: Run, setting: pipeline.Setting) -> Result:
    condition = run.memo and condition_of(problem.source, problem.cost, subject == "root", run)
    has_tols = setting.tol is not None, setting.options.loss_tol is not None
    asked = Asked(*has_tols, subject=subject, jacobian=problem.source.kind)
    return pipeline.result(run, condition, setting, asked)
