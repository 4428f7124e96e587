"""A JAX model's curve and Jacobian, as one compiled function of the free parameters.

Tracing takes longer than a small fit, so a model's latest trace is kept. The model may have changed
since, as by reading a global. So a fit uses it only while it gives what the model itself gives: at
the start, and again at an irregular point beside the answer.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_ngmres._arguments.functions import UNTRACEABLE
from jax_ngmres._curve_fit.parameters import Parameters, with_free
from jax_ngmres._jacobian.residuals import NO_SUCH_MODE
from jax_ngmres._runtime import programs
from jax_ngmres._runtime.cache import Cache
from jax_ngmres._runtime.closure import Closed, close
from jax_ngmres._runtime.cpu import float64_on_cpu
from jax_ngmres._runtime.skeleton import split
from jax_ngmres._runtime.transforms import is_debugged
from jax_ngmres._trees.leaves import is_traced

# Compiling changes the rounding, which is a larger share of a point where terms cancel.
_OF_THE_LARGEST, _OF_EACH = 1e-13, 1e-9

_kept = Cache[Closed](8)


class Compiled:
    def __init__(self, closed: Closed, xdata: Any, values: np.ndarray, is_fresh: bool) -> None:
        inputs = values, values, split(xdata)[0]
        self._program, (_, *self._data) = programs.jitted(_call, inputs, closed)
        self._closed = closed  # the program refers to it only weakly
        self._latest, self.is_fresh = (b"", values), is_fresh

    @classmethod
    def kept(cls, f: Any, xdata: Any, parameters: Parameters) -> "Compiled | None":
        closed = None if is_debugged() else _kept.get(_key(f, xdata, parameters))
        return closed and cls(closed, xdata, parameters.start, is_fresh=False)

    @classmethod
    def traced(cls, f: Any, xdata: Any, parameters: Parameters) -> "Compiled | None":
        """None if JAX cannot trace or differentiate it. It has run, so it can be differenced."""
        _, values, _, _, free = parameters
        example = values[list(free)], values, split(xdata)[0]
        try:
            with float64_on_cpu():
                closed = close(_with_jacobian, _first, example, f, xdata, free)
        except (*UNTRACEABLE, *NO_SUCH_MODE):
            return None
        if not is_debugged():
            # A trace that holds data of the user's goes with the function that read them.
            key, holds = _key(f, xdata, parameters), len(closed.captured) > closed.program.num_packs
            _kept.put(key, closed, [getattr(f, "__self__", f) if holds else key[0]])
        return cls(closed, xdata, values, is_fresh=True)

    def at(self, x: np.ndarray) -> np.ndarray:
        """The curve, and after it the Jacobian's columns."""
        if self._latest[0] != (key := x.tobytes()):
            self._latest = key, np.asarray(self._program([x, *self._data]).tree())
        return self._latest[1]

    @np.errstate(all="ignore")
    def gives(self, x: np.ndarray, output: Any) -> bool:
        with float64_on_cpu():
            curve, output = self.at(x)[0], np.asarray(output)
        if curve.shape != output.shape:
            return False
        sizes = abs(output)
        allowed = np.minimum(_OF_THE_LARGEST * sizes.max(), _OF_EACH * sizes)
        return bool((abs(curve - output) - allowed <= 0).all())  # which NaN and infinity fail


def refuse_jax_after_a_fork(call: Callable[[], Any]) -> None:
    """In a trace NumPy code just runs, while JAX's cannot hang."""
    if programs.is_forked():
        outputs = []
        with contextlib.suppress(*UNTRACEABLE):
            jax.eval_shape(lambda: outputs.append(call()))
        if not outputs or is_traced(outputs[0]):
            programs.require_own_process()


def _key(f: Any, xdata: Any, parameters: Parameters) -> tuple[Any, ...]:
    arrays, skeleton = split(xdata)
    code = getattr(f, "__code__", type(f))  # which a lambda in a loop keeps
    types = tuple((np.shape(x), np.result_type(x)) for x in arrays)
    return code, skeleton, types, len(parameters.names), parameters.free


def _call(inputs: Any, closed: Closed) -> Array:
    return closed(inputs)


def _first(example: Any, *_: Any) -> Any:
    return example


def _with_jacobian(inputs: Any, _: Any, f: Any, xdata: Any, free: tuple[int, ...]) -> Array:
    x, values, arrays = inputs

    def curve(x: Array) -> tuple[Array, Array]:
        found = jnp.asarray(f(split(xdata)[1].fill(arrays), *with_free(values, free, x)))
        parts = [found.real, found.imag] if jnp.iscomplexobj(found) else [found]
        return jnp.stack(parts).astype(x.dtype), found

    try:
        parts, found = jax.jacfwd(curve, has_aux=True)(x)
    except UNTRACEABLE:
        raise
    except TypeError:  # a `custom_vjp`, as in `odeint`, has no forward mode
        parts, found = jax.jacrev(curve, has_aux=True)(x)
    jacobian = parts[0] if len(parts) == 1 else jax.lax.complex(*parts)
    return jnp.concatenate([found[None].astype(jacobian.dtype), jnp.moveaxis(jacobian, -1, 0)])
