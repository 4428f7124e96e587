"""Every solver behind one interface: a fixed number of its own iterations from a start.

Each runs in its library's default configuration with its stopping test switched off, so that
the benchmark alone decides when an answer is good enough.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax
import optimistix
import scipy.optimize
from jax import Array, lax
from jax.flatten_util import ravel_pytree

import jax_ngmres as ng

Loss = Callable[[Any, Any], Array]
# (params, data, iterations) -> params. `iterations` is data, so one program serves all counts.
Solver = Callable[[Any, Any, Any], Any]


def ours(method: Any) -> Callable[[Loss], Solver]:
    def make(loss: Loss) -> Solver:
        def solve(params: Any, data: Any, iterations: Array) -> Any:
            options = {"method": method, "tol": 0, "max_steps": iterations}
            return ng.minimize(loss, params, args=(data,), **options).params

        return solve

    return make


def optax_lbfgs(loss: Loss, memory: int = 10) -> Solver:
    def solve(params: Any, data: Any, iterations: Array) -> Any:
        def value_fn(params: Any) -> Array:
            return loss(params, data)

        def step(_: Array, carry: Any) -> Any:
            params, state = carry
            value, grad = optax.value_and_grad_from_state(value_fn)(params, state=state)
            extras = {"value": value, "grad": grad, "value_fn": value_fn}
            updates, state = opt.update(grad, state, params, **extras)
            return optax.apply_updates(params, updates), state

        opt = optax.lbfgs(memory_size=memory)
        return lax.fori_loop(0, iterations, step, (params, opt.init(params)))[0]

    return solve


def optimistix_solver(kind: Any, loss: Loss) -> Solver:
    """Its iteration is one trial of a line search, and a rejected one changes nothing."""
    solver = kind(rtol=0, atol=0)

    def solve(params: Any, data: Any, iterations: Array) -> Any:
        def fn(params: Any, data: Any) -> tuple[Array, None]:
            return loss(params, data), None

        def step(_: Array, carry: Any) -> Any:
            params, state, _ = solver.step(
                fn, carry[0], data, {}, eqx.combine(carry[1], fixed), tags
            )
            return params, eqx.filter(state, eqx.is_array)

        value, tags = jax.ShapeDtypeStruct((), jax.tree.leaves(params)[0].dtype), frozenset[Any]()
        state, fixed = eqx.partition(
            solver.init(fn, params, data, {}, value, None, tags), eqx.is_array
        )
        return lax.fori_loop(0, iterations, step, (params, state))[0]

    return solve


def jaxopt_lbfgs(loss: Loss) -> Solver:
    with warnings.catch_warnings(action="ignore"):
        import jaxopt

    solver = jaxopt.LBFGS(loss, tol=0)

    def solve(params: Any, data: Any, iterations: Array) -> Any:
        start = params, solver.init_state(params, data)
        return lax.fori_loop(0, iterations, lambda _, c: tuple(solver.update(*c, data)), start)[0]

    return solve


def scipy_lbfgsb(loss: Loss) -> Solver:
    """Not traceable. With None for `iterations` it stops by its own default rule."""
    compiled: dict[str, Any] = {}

    def solve(params: Any, data: Any, iterations: int | None) -> Any:
        if not compiled:
            flat, unravel = ravel_pytree(params)
            compiled["start"], compiled["unravel"] = np.asarray(flat), jax.jit(unravel)
            compiled["both"] = jax.jit(jax.value_and_grad(lambda x, data: loss(unravel(x), data)))
        start, unravel = compiled["start"], compiled["unravel"]

        def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, grad = compiled["both"](x.astype(start.dtype), data)
            return float(value), np.asarray(grad, float)

        options = {"maxiter": iterations, "maxfun": 10**6, "ftol": 0, "gtol": 0}
        result = scipy.optimize.minimize(
            fun, start, jac=True, method="L-BFGS-B", options=iterations and options
        )
        return unravel(result.x.astype(start.dtype))

    return solve


def flattened(make: Callable[[Loss], Solver]) -> Callable[[Loss], Solver]:
    """The solver on one flat vector. Leaf by leaf, the peers compile 200 leaves for minutes."""

    def wrap(loss: Loss) -> Solver:
        def solve(params: Any, data: Any, iterations: Array) -> Any:
            flat, unravel = ravel_pytree(params)
            return unravel(make(lambda x, data: loss(unravel(x), data))(flat, data, iterations))

        return solve

    return wrap


SOLVERS: dict[str, Callable[[Loss], Solver]] = {
    "Fused": ours(ng.methods.Fused(window=None)),
    "optax": flattened(optax_lbfgs),
    "optax 20": flattened(functools.partial(optax_lbfgs, memory=20)),
    "optimistix": flattened(functools.partial(optimistix_solver, optimistix.LBFGS)),
    "optimistix BFGS": flattened(functools.partial(optimistix_solver, optimistix.BFGS)),
    "jaxopt": flattened(jaxopt_lbfgs),
    "SciPy": scipy_lbfgsb,
}
