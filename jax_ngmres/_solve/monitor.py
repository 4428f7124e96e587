"""The progress bar and the user's callback, both of which run on the host."""

import contextlib
import functools
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._arguments import checks as check
from jax_ngmres._runtime import host, programs
from jax_ngmres._runtime.drivers import call_in_python, driver
from jax_ngmres._runtime.interrupt import Listener
from jax_ngmres._runtime.skeleton import split
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.leaves import PyTree

_SECONDS_BETWEEN_REPORTS = 0.1


class Progress(NamedTuple):
    """What `callback` sees after each step, as NumPy values."""

    params: PyTree
    value: Array
    grad_norm: Array
    num_steps: Array
    num_evals: Array


class Monitor(NamedTuple):
    """The program's side: it reports to a `_Watcher`."""

    watcher: host.Handle
    has_callback: bool

    def report(
        self, progress: Progress, max_steps: Array, due_at: Any, active: Array
    ) -> tuple[Array, Array]:
        """Whether to stop, and the step at which the host wants to hear again."""
        due = active & (progress.num_steps >= due_at)
        data, skeleton = split(progress if self.has_callback else progress._replace(params=None))

        def see(watcher: _Watcher, due: Any, due_at: Any, max_steps: Any, data: Any) -> Any:
            # Under `vmap` both branches of the `cond` run.
            return (
                watcher.see(skeleton.fill(data), max_steps, due_at == 0) if due else (False, due_at)
            )

        def send() -> tuple[Array, Array]:
            stop = jnp.bool_(True), due_at
            return host.call(
                self.watcher, see, stop, due, due_at, max_steps, jax.tree.map(_plain, data)
            )

        return driver().cond(due, send, lambda: (jnp.bool_(False), due_at))

    def finish(self, progress: Progress, max_steps: Array, outcome: PyTree) -> PyTree:
        """Lets the watcher tidy up, and returns `outcome`.

        Every leaf waits for the call, which the compiler would drop if it fed only unused ones.
        """

        def complete(watcher: _Watcher, progress: Progress, max_steps: Any) -> bool:
            watcher.complete(progress, max_steps)
            return True

        progress = progress._replace(params=None)
        is_done = host.call(self.watcher, complete, jnp.bool_(True), progress, max_steps)
        if driver().knows(is_done):
            return outcome
        return vec.select(is_done, outcome, jax.tree.map(jnp.zeros_like, outcome))


class _Watcher:
    def __init__(self, has_bar: bool, callback: Callable[[Progress], Any] | None) -> None:
        self._has_bar, self._callback = has_bar, callback
        self._bar: Any = None
        self._listener = Listener()
        self._last_report = 0, 0.0
        # Under `shard_map` each device reports from its own thread, to this one bar and listener.
        self._lock = threading.RLock()

    def see(self, progress: Progress, max_steps: Any, is_first: bool) -> tuple[bool, int]:
        with self._lock:
            if self._listener.pressed():
                self.close()
                return True, 0
            step, now = int(progress.num_steps), time.monotonic()
            last_step, last_time = (0, 0.0) if is_first else self._last_report
            self._last_report = step, now
            if self._has_bar:
                self._draw(progress, max_steps)
        if self._callback is not None:
            try:
                return bool(self._callback(progress)), step + 1
            except BaseException:
                self.close()
                raise
        # The device skips as many steps as fit in the interval, growing gently.
        factor = min(_SECONDS_BETWEEN_REPORTS / max(now - last_time, 1e-9), 4)
        return False, step + max(int((step - last_step) * factor), 1)

    def complete(self, progress: Progress, max_steps: Any) -> None:
        with self._lock:
            if self._bar is not None:
                self._draw(progress, max_steps)
                self._bar.total = self._bar.n  # a solve that ends early is complete
            self.close()

    def close(self) -> None:
        with self._lock:
            self._listener.close()
            if self._bar is not None:
                self._bar.close()
                self._bar = None

    def _draw(self, progress: Progress, max_steps: Any) -> None:
        if self._bar is None:
            from tqdm.auto import tqdm  # late, since it warns in notebooks without widgets

            self._bar = tqdm(total=int(max_steps), unit="step", miniters=0)
        figures = f"value={float(progress.value):.6g}, grad={float(progress.grad_norm):.2g}"
        self._bar.set_postfix_str(f"{figures}, evals={progress.num_evals}", refresh=False)
        self._bar.update(max(int(progress.num_steps) - self._bar.n, 0))


@contextlib.contextmanager
def watching(
    progress: bool, callback: Any, needs_host: bool = False
) -> Iterator[tuple[Monitor | None, Callable[..., Any]]]:
    """A monitor if one is wanted, and the function with which to call the solver.

    Args:
        needs_host: The solver does, and is written in stages. A bare call is then run by Python.
    """
    if callback is not None:
        check.function("callback", callback, "callback(progress)")

    def driven(call: Callable[..., Any]) -> Callable[..., Any]:
        return functools.partial(call_in_python, call) if needs_host else call

    if not progress and callback is None:
        yield None, driven(programs.call)
        return
    watcher = _Watcher(bool(progress), callback)
    with host.reachable(watcher) as handle, contextlib.closing(watcher):
        call = functools.partial(host.solve_with, handle)
        yield Monitor(handle, callback is not None), driven(call)


def _plain(x: Array) -> Array:
    return jax.random.key_data(x) if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else x
