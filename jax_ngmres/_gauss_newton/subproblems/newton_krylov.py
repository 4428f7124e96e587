"""The subproblem of a large square system: (J + σ·diag J)p = −F, by preconditioned GMRES.

σ is 0 for Newton's step, and otherwise the inverse of a pseudo-time step. A shorter step is a part
of that one, as in a line search.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jax_ngmres._gauss_newton.subproblems.interface import Hint, NullSpace, Statement
from jax_ngmres._jacobian.factoring import Factoring, is_factored_at_once, transposable
from jax_ngmres._linalg.basis import Plan
from jax_ngmres._linalg.gmres import Pace, gmres
from jax_ngmres._linalg.krylov import Goal
from jax_ngmres._problem.rows import Rows, broadcast_like, like_unknowns, squared_norms
from jax_ngmres._runtime.drivers import driver, stage
from jax_ngmres._runtime.loops import once_if
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

_LOOSEST = 0.1  # the share of F that a step may leave, so that each Jacobian buys a digit
_MOST_PRODUCTS = 3000  # by then a new linearisation is the better buy
_BASIS_NUMBERS, _BASES = 2**23, (12, 40)  # a basis takes about 64 MB, within these lengths
_MOST_SPREAD = 30  # between the norms of columns that are taken as they come
_RECALLED = 3  # as Baker, Jessup and Manteuffel advise (2005)
_BLOCK = 4  # rows: with a good preconditioner no more are used
_STALLED = 0.99  # of the residual, left by as many steps as the basis has rows


class _System(NamedTuple):
    jacobian: Any
    shift: Vector  # σ·diag J
    per_scaling: Vector
    target: Vector
    accuracy: Array
    is_needed: Array

    def times(self, p: Vector) -> Vector:
        return vec.add(like_unknowns(self.jacobian.times(p), p), vec.multiply(self.shift, p))


class NewtonKrylov(NamedTuple):
    scaling: Vector
    free: Vector
    factoring: Factoring
    newton: Vector
    reduction: Array
    norm: Array  # of F, in the user's units
    is_known: Array  # the solve was as accurate as it meant to be
    swamps: Array
    share: Array  # of `newton`, for the latest radius

    @classmethod
    def of(cls, statement: Statement) -> "NewtonKrylov":
        blank, system = _unsolved(statement)
        shift = vec.multiply(system.shift, system.per_scaling)

        def attempt(carry: tuple[NewtonKrylov, Any]) -> tuple[NewtonKrylov, Any]:
            factoring = carry[0].factoring.renewed(system.jacobian, system.per_scaling, shift)
            new = carry[0]._replace(factoring=factoring)
            return _checked(new, system, factoring.krylov(_solve)(new, system))

        def examined(_: Array) -> Array:
            return _swamps(system, found.inverse(system.jacobian, system.target), statement.eps)

        found = driver().loop(lambda carry: carry[1], attempt, (blank, np.True_))[0]
        is_due = statement.is_careful & ~found.is_known
        return found._replace(swamps=driver().once_if(is_due, examined, found.swamps))

    @property
    def step(self) -> Vector:
        return vec.scale(self.share, vec.multiply(self.free, self.newton))

    @property
    def is_whole(self) -> Array:
        return self.share == 1

    @stage
    def within(self, jacobian: Any, radius: Array, wanted: Array) -> "NewtonKrylov":
        length = vec.norm(vec.multiply(self.scaling, vec.multiply(self.free, self.newton)))
        return self._replace(share=jnp.fmin(radius / length, 1))

    def holding(self, jacobian: Any, free: Vector, fixed: Vector) -> "NewtonKrylov":
        """The others go on as they were, as in projected Newton."""
        return self._replace(free=vec.each(jnp.logical_and, free, self.free))

    def step_for(self, jacobian: Any, residual: Rows, is_damped: bool = True) -> Vector:
        """By the factor, or zero. Undamped it is for a derivative, and by any preconditioner."""
        target = _as_target(residual, self.newton)
        if not is_damped:
            return self.inverse(jacobian, target)
        u = self.factoring.solve(jacobian.source, target, vec.zeros_like)
        return vec.each(lambda free, u, scaling: free * u / scaling, self.free, u, self.scaling)

    def null_space(self, x: Vector) -> NullSpace:
        return NullSpace(
            rank=jnp.int32(min(vec.size(x), 2**31 - 1)),
            is_empty=jnp.bool_(True),
            part=vec.zeros_like(x),
            hidden=jnp.zeros_like(self.norm),
            is_known=self.is_known,
            swamps=self.swamps,
        )

    def null_part(self, jacobian: Any, v: Vector) -> Vector:
        return vec.zeros_like(v)

    def hint(self, room: Array, has_gained: Array) -> Hint:
        return Hint(jnp.zeros_like(self.norm), self.factoring.is_used, last_norm=self.norm)

    def inverse(self, jacobian: Any, v: Vector) -> Vector:
        source = jacobian.source
        if source.preconditioner is None:
            u = self.factoring.solve(source, v, functools.partial(_evened, self.scaling))
            return vec.each(jnp.divide, u, self.scaling)
        weights = broadcast_like(jacobian.weights, jacobian.rows)
        unweighted = vec.each(jnp.divide, v, like_unknowns(weights, v))
        return transposable(lambda v: source.preconditioner((jacobian.x, v)), unweighted)


def _evened(scaling: Vector, v: Vector) -> Vector:
    """With no preconditioner, only columns in far smaller units are scaled: the norms are rough."""
    least = vec.largest(scaling) / _MOST_SPREAD
    return vec.each(lambda norm, v: jnp.maximum(norm, least) * v, scaling, v)


@stage
def _as_target(residual: Rows, like: Vector) -> Vector:
    return vec.scale(-1, like_unknowns(residual, like))


@stage
def _unsolved(statement: Statement) -> tuple[NewtonKrylov, _System]:
    jacobian: Any = statement.model.jacobian
    model, hint, zeros = statement.model, statement.hint, vec.zeros_like(statement.model.grad)
    assert hint is not None
    norm = jnp.sqrt(2 * model.cost) * model.size
    scaling = vec.each(lambda d: jnp.where(d > 0, d, 1), statement.scaling)
    # Eisenstat and Walker's second choice (1996), but no tighter than a solve can reach.
    accuracy = jnp.fmin(0.9 * (norm / hint.last_norm) ** 2, _LOOSEST)
    diagonal = once_if(hint.damping > 0, lambda _: jacobian.diagonal(), zeros)
    blank = NewtonKrylov(
        scaling=scaling,
        free=statement.free,
        factoring=Factoring.blank(jacobian, zeros, hint.uses_factor),
        newton=zeros,
        reduction=model.cost,
        norm=norm,
        is_known=jnp.bool_(True),
        swamps=jnp.bool_(False),
        share=jnp.ones_like(norm),
    )
    return blank, _System(
        jacobian,
        shift=vec.scale(hint.damping, diagonal),
        per_scaling=vec.each(jnp.reciprocal, scaling),
        target=_as_target(model.residual, zeros),
        accuracy=jnp.fmax(accuracy, statement.eps**0.5),
        is_needed=statement.is_needed,
    )


def _solve(blank: NewtonKrylov, system: _System) -> Vector:
    source, (shortest, longest) = system.jacobian.source, _BASES
    length = min(max(_BASIS_NUMBERS // vec.size(system.target), shortest), longest)
    if is_factored_at_once(source) or driver().knows(blank.factoring.is_used):
        length = shortest  # a factor leaves little to do
    return gmres(
        Partial(_System.times, system),
        system.target,
        _goal(blank.factoring, system),
        Plan(length, recalled=_RECALLED, block=_BLOCK),
        inverse=functools.partial(blank.inverse, system.jacobian),
        pace=Pace(length, _STALLED),
    )[0]


@stage
def _goal(factoring: Factoring, system: _System) -> Goal:
    budget = factoring.budget(system.jacobian.source, _MOST_PRODUCTS) * system.is_needed
    return Goal(system.accuracy, rounding=0 * system.accuracy, products=budget)


@stage
def _swamps(system: _System, step: Vector, eps: float) -> Array:
    """As on a mesh so fine that the nearest floats to the root leave more of F than the start.

    On a finer one J seems singular and the step is short, so each entry is taken to move by 1.
    """
    rounding = system.jacobian.absolute_times(
        vec.each(lambda p: eps * jnp.maximum(abs(p), 1), step)
    )
    return squared_norms(rounding)[0] > vec.dot(system.target, system.target)


@stage
def _checked(old: NewtonKrylov, system: _System, step: Vector) -> tuple[NewtonKrylov, Array]:
    """By the true residual. Also gives whether to solve again."""
    first, left = map(vec.norm, (system.target, vec.subtract(system.target, system.times(step))))
    is_known = left <= system.accuracy * first
    factoring, repeats = old.factoring.after(system.jacobian.source, ~is_known & system.is_needed)
    step = vec.select(left < first, step, vec.zeros_like(step))
    return old._replace(factoring=factoring, newton=step, is_known=is_known), repeats
