"""The progress bar and the user's callback, both of which run on the host."""

import functools
import time
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._runtime import host, interrupt, programs
from jax_ngmres._trees.leaves import PyTree

T = TypeVar("T")

_SECONDS_BETWEEN_REPORTS = 0.1


class Progress(NamedTuple):
    """What `callback` sees after each step, as NumPy values."""

    params: PyTree
    value: Array
    grad_norm: Array
    num_steps: Array
    num_evals: Array


class Monitor:
    def __init__(self, show_bar: bool, callback: Callable[[Progress], Any] | None) -> None:
        self.guard = host.Guard()
        self._show_bar, self._callback = show_bar, callback
        self._bar: Any = None
        self._last_report = 0, 0.0

    def report(
        self, progress: Progress, max_steps: Array, due_at: Any, active: Array
    ) -> tuple[Array, Array]:
        """Whether to stop, and the step at which the host wants to hear again."""
        due = active & (progress.num_steps >= due_at)
        quiet = jnp.bool_(False), due_at
        if self._callback is None:
            progress = progress._replace(params=None)
        data, skeleton = programs.split(progress)

        def on_host(due: Any, due_at: Any, max_steps: Any, data: list[Any]) -> tuple[bool, int]:
            if not due:  # under `vmap` both branches of the `cond` run
                return False, due_at
            if due_at == 0:  # a new solve
                interrupt.forget()
                self._last_report = 0, 0.0
            return self.guard.attempt(lambda: self._see(skeleton.fill(data), max_steps), (True, 0))

        def send() -> tuple[Array, Array]:
            return host.call(on_host, quiet, due, due_at, max_steps, jax.tree.map(_plain, data))

        return lax.cond(due, send, lambda: quiet)

    def finish(self, progress: Progress, max_steps: Array, status: Array) -> Array:
        """Closes the bar. Returns `status`, so that the call is not optimised away."""
        if not self._show_bar:
            return status

        def on_host(progress: Progress, max_steps: Any, status: Any) -> Any:
            if self._bar is not None:
                self._draw(progress, max_steps)
                self._close()
            return status

        return host.call(on_host, status, progress._replace(params=None), max_steps, status)

    def _see(self, progress: Progress, max_steps: Any) -> tuple[bool, int]:
        step, now = int(progress.num_steps), time.monotonic()
        last_step, last_time = self._last_report
        self._last_report = step, now
        if self._show_bar:
            self._draw(progress, max_steps)
        if self._callback is not None:
            return bool(self._callback(progress)), step + 1
        # The device skips as many steps as fit in the interval, growing gently.
        factor = min(_SECONDS_BETWEEN_REPORTS / max(now - last_time, 1e-9), 4)
        return False, step + max(int((step - last_step) * factor), 1)

    def _draw(self, progress: Progress, max_steps: Any) -> None:
        if self._bar is None:
            from tqdm.auto import tqdm  # late, since it warns in notebooks without widgets

            self._bar = tqdm(total=int(max_steps), unit="step", miniters=0)
        figures = f"value={float(progress.value):.6g}, grad={float(progress.grad_norm):.2g}"
        self._bar.set_postfix_str(f"{figures}, evals={progress.num_evals}", refresh=False)
        self._bar.update(max(int(progress.num_steps) - self._bar.n, 0))

    def _close(self) -> None:
        if not interrupt.pressed():
            self._bar.total = self._bar.n  # a solve that ends early is complete
        self._bar.close()
        self._bar = None


def monitor_for(show_bar: bool, callback: Callable[[Progress], Any] | None) -> Monitor | None:
    """The same monitor for the same arguments, so that the compiled program is reused."""
    if not show_bar and callback is None:
        return None
    return (_shared if isinstance(callback, Hashable) else Monitor)(show_bar, callback)


def watched_call(monitor: Monitor | None, function: Callable[..., T], *args: Any) -> T:
    """Compiles and calls a solver, raising any exception that its monitor met."""
    program = functools.partial(programs.call, function, *args)
    return program() if monitor is None else monitor.guard.run(program)


_shared = functools.lru_cache(maxsize=32)(Monitor)


def _plain(x: Array) -> Array:
    return jax.random.key_data(x) if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else x
