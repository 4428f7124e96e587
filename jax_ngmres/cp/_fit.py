"""One fit, from one start, of a tensor of unit norm."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._accelerate import traced_step
from jax_ngmres._accelerate.anderson import LOOP, Anderson
from jax_ngmres._accelerate.plain import Plain
from jax_ngmres._accelerate.stride import Stride
from jax_ngmres._derivatives.implicit import Condition, with_implicit_derivatives
from jax_ngmres._derivatives.linear import Matrix
from jax_ngmres._minimize.entry import pose, solve
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point, Scales
from jax_ngmres._runtime import varying
from jax_ngmres._runtime.loops import cond
from jax_ngmres._runtime.settings import standard_promotion
from jax_ngmres._runtime.skeleton import split
from jax_ngmres._solve import steps
from jax_ngmres._solve.driver import Options
from jax_ngmres._solve.history import History
from jax_ngmres._solve.pipeline import solved_by
from jax_ngmres._solve.rule import Rule
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree
from jax_ngmres.cp._als import Sweep, sweep
from jax_ngmres.cp._contractions import Factors
from jax_ngmres.cp._inputs import Tensor
from jax_ngmres.cp._stopping import SettledThenAtRest, SweepsAtRest
from jax_ngmres.cp._variational import Learning, Posterior, variational_sweep
from jax_ngmres.methods._classic import Classic
from jax_ngmres.methods._method import Method
from jax_ngmres.methods._stepper import Stepper

_WINDOW = 10
_FIRST_TEMPER, _MOST_TEMPER = 0.5, 2  # see `_variational`


class Plan(NamedTuple):
    rank: int
    method: str | Method
    nonnegative: bool
    num_starts: int
    learns_ridge: bool

    @property
    def sweeps(self) -> bool:
        return self.method in ("accelerated", "als")


class Fit(NamedTuple):
    factors: Factors
    value: Array  # with any penalty
    status: Array
    num_steps: Array
    num_evals: Array
    history: History | None
    levelled: Array | None


def fit(
    start: Factors, tensor: Tensor, plan: Plan, ridge: Array | None, tol: Any, options: Options
) -> Fit:
    if not plan.sweeps:
        method = plan.method if isinstance(plan.method, Method) else Classic(_swept)
        problem = pose(_loss, start, (tensor, ridge), None, method, packed=True)
        result = solve(problem, tol, options, None)
        counts = result.status, result.num_steps, result.num_evals
        return Fit(result.params, result.value, *counts, result.history, result._levelled)

    observed, size = tensor.num_observed, float(math.prod(tensor.shape))
    share = 1.0 if observed is None else lax.stop_gradient(observed / size)
    common = tol, True, share
    iterate = functools.partial(_iterated, tensor=tensor, plan=plan, tol=tol, options=options)
    if plan.learns_ridge:
        params = Learning(
            *Posterior.at(list(start)), jnp.bool_(False), jnp.zeros(plan.rank, jnp.int32)
        )
        learn = functools.partial(_learning_sweep, tensor, plan.nonnegative)
        return iterate(learn, params, lambda m: SettledThenAtRest(*common, method=m))
    advance = functools.partial(_plain_sweep, tensor, plan.nonnegative, ridge)
    return iterate(advance, (start,), lambda _: SweepsAtRest(*common))


def _iterated(
    advance: Callable[[PyTree], tuple[PyTree, Array]],
    params: PyTree,
    rule_for: Callable[[Stepper], Rule],
    tensor: Tensor,
    plan: Plan,
    tol: Any,
    options: Options,
) -> Fit:
    """A sweep always lowers its loss, so it needs none of `accelerate`'s care for users' steps."""
    params = varying.along(varying.axes_of(tensor), params)
    layout = Layout.of(params, packed=True)
    program, captured = traced_step.trace_step(advance, params, True)
    evaluate = functools.partial(traced_step.evaluate, program, layout)
    constants = lax.stop_gradient(captured)

    def apply(x: vec.Vector, carried: list[Array]) -> Point:
        return evaluate(x, traced_step.Inputs(carried, (), constants))

    size = vec.largest(lax.stop_gradient(params[0]))
    method: Stepper = Plain(lambda old: Stride.of_one_call(old, apply(old.x, old.aux)), size)
    if plan.method == "accelerated":
        method = Anderson(
            apply,
            _WINDOW,
            has_loss=True,
            start_size=size,
            start=None,
        )
    objective = Objective(layout, layout.eps, Scales.blank(), params)
    x = lax.stop_gradient(layout.pack(params))
    first = apply(x, split(layout.others(params))[0])
    state = steps.start(objective, method, first._replace(x=vec.select(first.finite, first.x, x)))
    run = steps.solve_by_steps(objective, method, rule_for(method), state, options, loop=LOOP)

    inputs, solved = traced_step.Inputs(run.answer.aux, (), captured), solved_by(run, tol, options)
    answer = with_implicit_derivatives(Condition(evaluate, inputs, Matrix.GENERAL), solved)
    counts = run.status, run.num_steps, run.num_evals
    return Fit(layout.unpack(answer.x)[0], answer.value, *counts, run.history, run.levelled)


# These are ours, though they are traced as a user's functions are.
@standard_promotion()
def _plain_sweep(
    tensor: Tensor, nonnegative: bool, ridge: Array | None, params: tuple[Factors]
) -> tuple[tuple[Factors], Array]:
    swept = sweep(params[0], tensor, nonnegative, ridge)
    return (swept.factors,), _penalised(_misfit(tensor, swept), swept.factors, ridge)


@standard_promotion()
def _learning_sweep(tensor: Tensor, nonnegative: bool, old: Learning) -> tuple[Learning, Array]:
    # A temper counts each unknown that many times. Past half of the data, all would go to zero.
    observed = tensor.num_observed
    assert observed is not None
    affordable = observed / (2 * sum(factor.size for factor in old.means))
    temper = jnp.where(old.is_settled, jnp.clip(affordable, 1, _MOST_TEMPER), _FIRST_TEMPER)
    new = variational_sweep(Posterior(*old[:3]), tensor, nonnegative, temper, old.exempt_for > 0)
    squared = 2 * _misfit(tensor, new.of_means) + new.spread
    carried = old.is_settled, jnp.maximum(old.exempt_for - 1, 0)
    params = Learning(new.of_means.factors, new.deviations, jnp.sqrt(squared), *carried)
    most = math.log(jnp.finfo(squared.dtype).max) / 4
    return params, squared / 2 * jnp.exp(jnp.minimum(new.complexity, most))


def _misfit(tensor: Tensor, swept: Sweep) -> Array:
    """The sweep gives it for free, but only to about eps. It is measured when that matters."""
    eps = float(jnp.finfo(tensor.values.dtype).eps)
    squared = jnp.sum(jnp.abs(tensor.values) ** 2) - swept.explained
    if tensor.has_exact_misfit:
        blind = (jnp.minimum(swept.gain, squared) < 100 * eps) & (squared < 0.1)
        return cond(blind, lambda: tensor.misfit(swept.factors), lambda: squared / 2)
    # Below its rounding all fits are alike, and the residual must tell them apart. A row's terms
    # are added one by one, so that rounding grows with their number.
    rounding = eps * max(8, (tensor.values.size / tensor.shape[-1]) ** 0.5)
    return jnp.where(squared < rounding, (8 * eps) ** 2, squared) / 2


def _penalised(value: Array, factors: Factors, ridge: Array | None) -> Array:
    if ridge is None:
        return value
    return value + ridge / 2 * sum(jnp.sum((f * f.conj()).real) for f in factors)


@standard_promotion()
def _loss(factors: Factors, tensor: Tensor, ridge: Array | None) -> Array:
    return _penalised(tensor.misfit(factors), factors, ridge)


@standard_promotion()
def _swept(factors: Factors, tensor: Tensor, ridge: Array | None) -> Factors:
    return sweep(factors, tensor, False, ridge).factors
