"""`ngmres`: the step of `minimize` as an optax transformation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_ngmres._arguments.bounds import check_pair, leaf_bounds
from jax_ngmres._minimize.entry import Posed, pose
from jax_ngmres._optax.next_step import next_step
from jax_ngmres._optax.value_fn import bind
from jax_ngmres._problem.box import Box
from jax_ngmres._problem.from_loss import value_type
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point, Scales
from jax_ngmres._runtime import programs, varying
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree, as_arrays, is_free
from jax_ngmres._trees.vector import Vector
from jax_ngmres._window.length import Workload
from jax_ngmres.methods._fused import Fused, with_product
from jax_ngmres.methods._method import Method, check_method

_DEFAULT_METHOD = Fused()  # `init` does not see the loss, and a state's shapes must not change


class NgmresState(NamedTuple):
    """A stored format: see docs/checkpoints.md before changing it or anything in it."""

    value: Array  # `optax.value_and_grad_from_state` finds these two by name
    grad: PyTree
    position: Vector  # where they were evaluated
    memory: Any
    scales: Scales
    num_evals: Array
    count: Any  # of updates


def ngmres(
    method: Method = _DEFAULT_METHOD, *, bounds: tuple[PyTree, PyTree] | None = None
) -> optax.GradientTransformationExtraArgs:
    """A full-batch optimizer that stands where `optax.lbfgs()` stands.

    Each update is one step of `minimize`. Call it as
    `update(grad, state, params, value=value, grad=grad, value_fn=loss, **loss_kwargs)`.
    `state.count` counts the updates, and `state.num_evals` their evaluations.

    Args:
        method: An object from `jax_ngmres.methods`, such as `Fused(window=10)` or `Classic()`.
        bounds: `(lower, upper)`, as for `minimize`. `optax.apply_updates` lands inside them.

    Examples:
        >>> loss = lambda x: jnp.sum(jnp.cosh(x - 1))
        >>> opt, params = ng.ngmres(), jnp.zeros(3)
        >>> @jax.jit
        ... def step(params, state):
        ...     value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        ...     updates, state = opt.update(
        ...         grad, state, params, value=value, grad=grad, value_fn=loss
        ...     )
        ...     return optax.apply_updates(params, updates), state
        >>> state = opt.init(params)
        >>> for _ in range(10):
        ...     params, state = step(params, state)
        >>> params.round(3).tolist()
        [1.0, 1.0, 1.0]
    """
    check_method(method, bounds)
    check_pair(bounds)

    def init(params: PyTree) -> NgmresState:
        params = as_arrays(params)
        layout = Layout.of(params, packed=False)
        if layout.size == 0:  # an empty group, or the stand-in from `optax.tree.map_params`
            inf, zero = jnp.float32(jnp.inf), jnp.int32(0)
            return NgmresState(inf, params, *jax.tree.map(jnp.copy, [zero] * 5))
        leaf_bounds(bounds, params)  # for its errors
        x, zero = layout.pack(params), jnp.zeros((), layout.dtype)
        point = Point(x, zero, vec.zeros_like(x), zero, None)
        stepper = method._stepper(Workload(layout.size))
        blank = Objective(layout, 0.0, Scales.blank(), params)
        memory = stepper._stored(stepper._init(blank, point))
        grad = jax.tree.map(jnp.zeros_like, layout.unpack(x, params))
        state = NgmresState(
            zero + jnp.inf, grad, x, memory, Scales(zero, zero), jnp.int32(0), jnp.int32(0)
        )
        state = varying.along(varying.axes_of(params), state)
        return jax.tree.map(jnp.copy, state)  # donation needs a buffer for each leaf

    def update(
        updates: PyTree,
        state: NgmresState,
        params: PyTree = None,
        *,
        value: Array | None = None,
        grad: PyTree = None,
        value_fn: Callable[..., Array] | None = None,
        **extra_args: Any,
    ) -> tuple[PyTree, NgmresState]:
        given = {"params": params, "value": value, "grad": grad, "value_fn": value_fn}
        if value_fn is None or any(argument is None for argument in given.values()):
            missing = ", ".join(f"`{name}`" for name, argument in given.items() if argument is None)
            raise TypeError(
                f"`ngmres` needs {missing}. Write `opt.update(grad, state, params, value=value, "
                f"grad=grad, value_fn=loss)`. With gradients only, use `with_ngmres(inner)`."
            )
        if len(jax.tree.leaves(grad)) != len(jax.tree.leaves(params)):
            grad = updates  # `optax.partition` masks the updates, not the extra arguments
        params, loss = as_arrays(params), bind(value_fn, extra_args)
        if not any(map(is_free, jax.tree.leaves(params))):
            return updates, state._replace(count=state.count + 1)
        bound = with_product(method, lambda product: bind(product, extra_args, "preconditioner", 2))
        problem = pose(loss, params, (), bounds, bound, packed=False)
        return programs.call(_update, problem, updates, value, grad, state)

    return optax.GradientTransformationExtraArgs(init, update)


def _update(
    problem: Posed, updates: PyTree, value: Any, grad: PyTree, state: NgmresState
) -> tuple[PyTree, NgmresState]:
    objective, _ = problem.on_vectors()
    params, method, layout, box = problem.params, problem.method, objective.layout, objective.box
    state = varying.along(varying.axes_of(params), state)
    evaluate, x, g = objective.evaluate, layout.pack(params), layout.pack(grad)
    dtype = jnp.promote_types(layout.dtype, value_type(problem.loss).dtype)
    point = Point(x, jnp.asarray(value, dtype), g, layout.largest(g), None)

    # Whatever changed the parameters after us left the cached value behind.
    stale = (point.value == state.value) & vec.differ(x, state.position)
    if box is not None:
        stale |= vec.differ(x, box.clip(x)) | box.is_empty | vec.any_of(box.undefined(point))
    inside = objective.entered(x)

    # `optax.freeze` zeroes a leaf's update. A zero gradient looks the same, so that leaf waits.
    free = [jnp.any(update != 0) for update in layout.pack(updates)]

    def only_free(v: Vector) -> Vector:
        return tuple(jnp.where(keep, part, 0) for keep, part in zip(free, v, strict=True))

    def update_to(target: Vector) -> Vector:
        if box is None:
            return layout.round(only_free(vec.subtract(target, x)))
        return _update_within(box, layout, x, vec.where(tuple(free), target, inside))

    def masked(point: Point) -> Point:
        point = point if box is None else box.measured(point, layout)
        point = point._replace(grad=only_free(point.grad), aux=point.grad)
        return point._replace(error=layout.largest(objective.projected(point).grad))

    def evaluate_applied(target: Vector, *from_inside: Vector) -> Point:
        """Evaluates where `apply_updates` will land, which rounding can set apart from `target`."""
        return masked(evaluate(objective.reached(x, update_to(target)), *from_inside))

    first = jnp.where(jnp.isfinite(state.value), state.scales.first_value, jnp.inf)
    scales = Scales(first.astype(dtype), state.scales.size).including(point._replace(x=inside))
    applied = objective._replace(evaluate=evaluate_applied, scales=scales)
    stepper = method._stepper(Workload(layout.size), stored=state.memory)
    step, first, usable = next_step(
        stepper, applied, masked(point._replace(x=inside)), state.memory, stale
    )

    new, old = step.point, (state.value, state.grad, state.position, state.scales)
    cached = layout.unpack(new.aux, jax.tree.map(jnp.zeros_like, params), gradient=True)
    scales = scales._replace(first_value=first.astype(layout.dtype))
    fresh = new.value.astype(layout.dtype), cached, new.x, scales
    value, grad, position, scales = vec.select(usable, fresh, old)
    updates = layout.unpack(update_to(new.x), jax.tree.map(jnp.zeros_like, params))
    num_evals, count = state.num_evals + step.num_evals, optax.safe_increment(state.count)
    return updates, NgmresState(value, grad, position, step.memory, scales, num_evals, count)


def _update_within(box: Box, layout: Layout, x: Vector, target: Vector) -> Vector:
    """x + (target − x) may round to beyond a bound. Such an update is moved inward by an ulp."""
    update = layout.round(vec.subtract(target, x))
    landed = layout.round(vec.add(x, update))
    inward = vec.each(jnp.sign, vec.subtract(box.clip(landed), landed))
    update = vec.each(lambda u, sign: u + sign * layout.eps * abs(u), update, inward)
    return vec.select(box.is_empty, vec.zeros_like(x), layout.round(update))
