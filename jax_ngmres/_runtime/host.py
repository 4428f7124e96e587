"""Calls Python from compiled code, and brings its exceptions and Ctrl-C back out."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_ngmres._runtime import interrupt
from jax_ngmres._trees.leaves import PyTree, is_traced

T = TypeVar("T")


def call(function: Callable[..., PyTree], like: PyTree, *args: PyTree) -> PyTree:
    """`function(*args)` on NumPy arrays, returning arrays shaped as `like`.

    float64 travels as pairs of uint32. A callback may run on a thread that `jax.enable_x64`
    does not reach, where JAX would round it to float32.
    """
    leaves, treedef = jax.tree.flatten(args)
    dtypes = [leaf.dtype for leaf in leaves]
    outputs, output_def = jax.tree.flatten(jax.eval_shape(lambda: like))

    def on_host(*encoded: Any) -> list[np.ndarray]:
        values = jax.tree.leaves(
            function(*jax.tree.unflatten(treedef, map(_from_words, encoded, dtypes)))
        )
        arrays = (np.asarray(x, spec.dtype) for x, spec in zip(values, outputs, strict=True))
        return [x[..., None].copy().view(np.uint32) if x.dtype == np.float64 else x for x in arrays]

    shapes = [jax.eval_shape(_to_words, spec) for spec in outputs]
    results = jax.pure_callback(on_host, shapes, *map(_to_words, leaves), vmap_method="sequential")
    decoded = [
        lax.bitcast_convert_type(x, spec.dtype) if spec.dtype == np.float64 else x
        for x, spec in zip(results, outputs, strict=True)
    ]
    return jax.tree.unflatten(output_def, decoded)


def _to_words(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.uint32) if x.dtype == np.float64 else x


def _from_words(x: Any, dtype: np.dtype) -> np.ndarray:
    array = np.array(x)
    return array.view(np.float64)[..., 0] if dtype == np.float64 else array


class Guard:
    """Holds an exception from a callback until the program has wound down."""

    def __init__(self) -> None:
        self._error: BaseException | None = None
        self._waiting = False

    def attempt(self, function: Callable[[], T], fallback: T) -> T:
        """`function()`, or `fallback` after an exception or Ctrl-C."""
        if self._error is None and not interrupt.pressed():
            try:
                return function()
            except BaseException as error:
                if not self._waiting:  # inside the user's own `jit`: nobody would raise it later
                    raise
                self._error = error
        return fallback

    def run(self, program: Callable[[], T]) -> T:
        interrupt.forget()
        self._waiting = True
        try:
            # Inside the user's own `jit`, the program runs only after we have returned.
            with interrupt.listening(stay=is_traced(lax.iota(np.int32, 1))):
                output = jax.block_until_ready(program())
        except jax.errors.JaxRuntimeError:
            if interrupt.pressed():  # it struck in JAX's side of a callback
                raise KeyboardInterrupt from None
            raise
        finally:
            error, self._error, self._waiting = self._error, None, False
        if error is not None:
            raise error
        return output
