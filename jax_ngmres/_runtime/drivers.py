"""Two ways to run an algorithm that is written once, as pure stages and the order of those.

A stage is a function of pytrees under `@stage`. The code between stages takes its loops and
branches from `driver()`, and may call the host.

- `Xla` puts all of it in one program. It serves `jit`, `vmap` and `grad`, and any quick step.
- `Python` serves a bare call that needs the host. It compiles a stage when that is first run.

Inside a stage the driver is always `Xla`. Between stages Python has its scalars in NumPy, where
operators cost nothing. Any other operation there is compiled by itself.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_ngmres._runtime import interpreter, loops, stages
from jax_ngmres._runtime.bundles import is_scalar
from jax_ngmres._runtime.settings import standard_promotion
from jax_ngmres._runtime.skeleton import is_data
from jax_ngmres._runtime.transforms import is_deferred
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.leaves import is_traced

T = TypeVar("T")
P = ParamSpec("P")

Cases = Mapping[tuple[int, ...], Callable[[], T]]


class Xla:
    def loop(
        self, goes_on: Callable[[T], Any], body: Callable[[T], T], start: T, form: Any = None
    ) -> T:
        """`form` is one of those in `loops`."""
        return (form or loops.plain_loop)(goes_on, body, start)

    def once_if(self, condition: Array, change: Callable[[T], T], value: T) -> T:
        return loops.once_if(condition, change, value)

    def cond(self, condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
        return loops.cond(condition, if_true, if_false)

    def switch(self, index: Array, cases: Cases[T], otherwise: Callable[[], T]) -> T:
        """For cheap cases. All are computed, since a selection needs no kernels of its own."""

        def applies(indices: tuple[int, ...]) -> Array:
            return functools.reduce(jnp.logical_or, (index == int(i) for i in indices))

        return vec.first_of([(applies(each), case()) for each, case in cases.items()], otherwise())

    def knows(self, condition: Array) -> bool:
        """Whether `condition` is certain now, so that the other case need not be compiled."""
        return False

    def run(self, function: Callable[..., T], *args: Any) -> T:
        return function(*args)

    def run_loop(self, function: Callable[..., T], *args: Any) -> T:
        """As `run`, for a `function` that has a loop of its own, and may report from it."""
        return function(*args)


class Python(Xla):
    def loop(
        self, goes_on: Callable[[T], Any], body: Callable[[T], T], start: T, form: Any = None
    ) -> T:
        while goes_on(start):
            start = body(start)
        return start

    def once_if(self, condition: Array, change: Callable[[T], T], value: T) -> T:
        return change(value) if condition else value

    def cond(self, condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
        return if_true() if condition else if_false()

    def switch(self, index: Array, cases: Cases[T], otherwise: Callable[[], T]) -> T:
        return next((case for each, case in cases.items() if int(index) in each), otherwise)()

    def knows(self, condition: Array) -> bool:
        return bool(condition)

    def run(self, function: Callable[..., T], *args: Any) -> T:
        with driven_by(XLA):
            return stages.call(function, *args)

    def run_loop(self, function: Callable[..., T], *args: Any) -> T:
        def on_host(leaf: Any) -> Any:
            return np.asarray(leaf)[()] if is_scalar(leaf) else leaf

        with driven_by(XLA), jax.debug_nans(False), jax.debug_infs(False):
            return jax.tree.map(on_host, interpreter.call(function, *args))


XLA, PYTHON = Xla(), Python()
_driver = contextvars.ContextVar("driver", default=XLA)


def driver() -> Xla:
    return _driver.get()


@contextlib.contextmanager
def driven_by(chosen: Xla) -> Iterator[None]:
    token = _driver.set(chosen)
    try:
        yield
    finally:
        _driver.reset(token)


def stage(function: Callable[P, T]) -> Callable[P, T]:
    """It takes no keywords. All of its leaves but the arrays are compiled in."""
    staged: Any = functools.wraps(function)(lambda *args: driver().run(function, *args))
    return staged


def call_in_python(compiled: Callable[..., T], function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, unless it must be left to `compiled(function, *args)`.

    That is under any transformation, and where a leaf has no hash by which to find a stage again.
    """
    leaves = jax.tree.leaves(args)
    is_known = all(is_data(leaf) or isinstance(leaf, Hashable) for leaf in leaves)
    if is_deferred() or any(map(is_traced, leaves)) or not is_known:
        return compiled(function, *args)
    placed = (leaf.devices() for leaf in leaves if isinstance(leaf, jax.Array) and leaf.committed)
    device = next((devices.pop() for devices in map(set, placed) if len(devices) == 1), None)
    with driven_by(PYTHON), standard_promotion(), jax.transfer_guard("allow"):
        output = function(*_put(args, np.ndarray | float | complex, device))
        return _put(output, np.generic, device)


def _put(tree: T, kind: Any, device: Any) -> T:
    def put(leaf: Any) -> Any:
        return jax.device_put(leaf, device) if isinstance(leaf, kind) and is_data(leaf) else leaf

    return jax.tree.map(put, tree)
