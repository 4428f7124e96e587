"""`with_ngmres`: recombines every few updates of another optimizer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_ngmres._arguments import checks as check
from jax_ngmres._optax.trail import Decision, Trail
from jax_ngmres._optax.value_fn import bind
from jax_ngmres._problem.from_loss import trace_value
from jax_ngmres._runtime import programs, varying
from jax_ngmres._runtime.closure import Closed
from jax_ngmres._runtime.loops import once_if
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree, as_arrays, is_free


class WithNgmresState(NamedTuple):
    """A stored format: see docs/checkpoints.md before changing it or anything in it."""

    inner_state: Any
    trail: Trail
    phase: Array  # updates since this period began
    on_trial: Array  # the last jump awaits the verdict of the next gradient
    num_accepted: Array
    num_rejected: Array
    num_evals: Array


def with_ngmres(
    inner: optax.GradientTransformation, *, every: int = 10, window: int = 5
) -> optax.GradientTransformationExtraArgs:
    """Speeds up an optax optimizer by extrapolating its path, when that path is smooth.

    Once in `every` updates it tries a jump, by Anderson's method on the recent path, or else along
    its latest direction. With `value_fn` passed to `update`, a jump is taken only if it lowers that
    loss. Without, the path must be straighter, and the jump is taken back if the next gradient
    shows that it overshot.

    The state counts jumps in `num_accepted` and `num_rejected`, and calls of `value_fn` in
    `num_evals`.

    Args:
        inner: The whole optimizer, learning rate included.
        every: Updates between extrapolations.
        window: The number of past periods, of `every` updates each, that are recombined.

    Examples:
        >>> loss = lambda x: jnp.sum(jnp.array([1.0, 0.1]) * (x - 1) ** 2)
        >>> opt, params = ng.with_ngmres(optax.sgd(0.01)), jnp.zeros(2)
        >>> @jax.jit
        ... def step(params, state):
        ...     updates, state = opt.update(jax.grad(loss)(params), state, params, value_fn=loss)
        ...     return optax.apply_updates(params, updates), state
        >>> state = opt.init(params)
        >>> for _ in range(100):
        ...     params, state = step(params, state)
        >>> params.round(2).tolist(), bool(state.num_accepted > 0)
        ([1.0, 1.0], True)
    """
    if not isinstance(inner, optax.GradientTransformation):
        raise TypeError(f"`inner` must be an optimizer such as `optax.adam(1e-3)`, not {inner!r}.")
    check.count("every", every, 1)
    check.count("window", window, 1, check.MAX_WINDOW)  # `inject_hyperparams` may trace it
    inner = optax.with_extra_args_support(inner)

    def init(params: PyTree) -> WithNgmresState:
        check.window(window)
        layout, zero = Layout.of(as_arrays(params), packed=False), jnp.int32(0)
        # An empty group has no trail. As one leaf, it is also none of `map_params`' business.
        trail = (
            Trail.starting_at(layout.pack(as_arrays(params)), int(window)) if layout.size else zero
        )
        own = varying.along(
            varying.axes_of(params), (trail, zero, jnp.bool_(False), zero, zero, zero)
        )
        own = jax.tree.map(jnp.copy, own)  # donation needs a buffer for each leaf
        return WithNgmresState(inner.init(params), *own)

    def update(
        updates: PyTree, state: WithNgmresState, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, WithNgmresState]:
        if params is None:
            raise TypeError(
                "`with_ngmres` needs `params`. Write `opt.update(grad, state, params)`."
            )
        proposed, inner_state = inner.update(updates, state.inner_state, params, **extra_args)
        params, value_fn = as_arrays(params), extra_args.pop("value_fn", None)
        if not any(map(is_free, jax.tree.leaves(params))):
            return proposed, state._replace(inner_state=inner_state)
        loss = (
            None if value_fn is None else trace_value(bind(value_fn, extra_args), params, (), False)
        )
        return programs.call(_update, loss, params, updates, proposed, inner_state, state, every)

    return optax.GradientTransformationExtraArgs(init, update)


def _update(
    loss: Closed | None,
    params: PyTree,
    grad: PyTree,
    proposed: PyTree,
    inner_state: Any,
    state: WithNgmresState,
    every: int,
) -> tuple[PyTree, WithNgmresState]:
    layout = Layout.of(params, packed=False)
    own = varying.along(varying.axes_of((params, proposed)), state[1:])
    state = WithNgmresState(state.inner_state, *own)
    x, step, trail = layout.pack(params), layout.pack(proposed), state.trail

    # On a convex loss, a descent direction that still points along the jump proves that it fell.
    overshot = jnp.zeros_like(state.on_trial)
    if loss is None:
        g = layout.pack(grad)
        overshot = once_if(state.on_trial, lambda _: ~(vec.dot(g, trail.jump) <= 0), overshot)
        inner_state = vec.select(overshot, state.inner_state, inner_state)
        step = vec.select(overshot, vec.scale(-1, trail.jump), step)
        trail = once_if(overshot, Trail.taken_back, trail)

    def end_period(carry: tuple[Trail, Decision]) -> tuple[Trail, Decision]:
        value = None if loss is None else lambda v: loss.program(layout.unpack(v), loss.captured)
        return carry[0].extended(layout.round(vec.add(x, step)), value)

    phase = state.phase + ~overshot
    trail, decision = once_if(phase >= every, end_period, (trail, Decision.none()))
    jumped, checked = decision.jumped, loss is not None

    # Between jumps the inner updates pass through bit for bit.
    step = vec.select(jumped, vec.add(step, trail.jump), step)
    inner_updates = layout.merge(proposed, None)
    own_updates = jax.tree.map(lambda a, b: a.astype(b.dtype), layout.unpack(step), inner_updates)
    updates = layout.merge(vec.select(jumped | overshot, own_updates, inner_updates), proposed)
    return updates, WithNgmresState(
        inner_state=_without_cached_value(inner_state, jumped),
        trail=trail,
        phase=jnp.where(phase >= every, 0, phase),
        on_trial=jumped & (not checked),
        num_accepted=state.num_accepted + (jumped & checked) + (state.on_trial & ~overshot),
        num_rejected=state.num_rejected + (decision.tried & ~jumped) + overshot,
        num_evals=state.num_evals + decision.num_evals,
    )


def _without_cached_value(inner_state: Any, jumped: Array) -> Any:
    """A line search's cached value is stale after a jump; infinity makes optax recompute it."""

    def has_cache(node: Any) -> bool:
        return {"value", "grad"} <= set(getattr(node, "_fields", ()))

    def forget(node: Any) -> Any:
        return (
            node._replace(value=jnp.where(jumped, jnp.inf, node.value)) if has_cache(node) else node
        )

    return jax.tree.map(forget, inner_state, is_leaf=has_cache)
