"""Calls Python objects from compiled code, on the thread that started the solve.

The Python driver simply calls them. Otherwise a worker thread runs the program while the caller's
thread serves its requests. So users' code sees its own settings, and its exceptions and Ctrl-C take
their usual course.
"""

import contextlib
import itertools
import queue
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jax_ngmres._runtime import programs, words
from jax_ngmres._runtime.drivers import PYTHON, XLA, driven_by, driver
from jax_ngmres._runtime.settings import users_settings
from jax_ngmres._runtime.transforms import awaited, is_debugged, is_deferred
from jax_ngmres._trees.leaves import PyTree, is_traced

T = TypeVar("T")

_POLL_SECONDS = 0.02  # how soon a waiting program sees that it has been abandoned


class Server:
    """Runs one solve, and the requests that it makes."""

    def __init__(self) -> None:
        self._requests: queue.SimpleQueue[Callable[[], None] | None] | None = None
        self._error: BaseException | None = None
        self._is_waiting = False

    def call(self, function: Callable[..., T], *args: Any) -> T:
        """As `programs.call`."""
        program, data = programs.jitted(function, *args)
        if is_deferred():
            return program(data).tree()
        self._is_waiting = True
        # A bare `vmap` or `grad` cannot change threads, and nor should a debugger.
        if any(map(is_traced, data)) or is_debugged():
            output = awaited(program(data))
        else:
            with jax.transfer_guard_host_to_device("allow"):
                compiled = program.lower(data).compile()
            # A program that awaits a copy is run by the thread that makes copies, and then hangs
            # when a callback's arguments need one.
            output = self._serve(compiled, jax.block_until_ready(jax.device_put(data)))
        if self._error is not None:
            raise self._error
        return output.tree()

    def request(self, job: Callable[[], T], fallback: T) -> T:
        """From the program: `job()`, or after an exception `fallback`, which must end the solve."""
        if self._error is not None:
            return fallback
        if self._requests is None:
            try:
                return job()
            except BaseException as error:
                if not self._is_waiting:  # nobody would raise it later
                    raise
                self._error = error
                return fallback
        reply: Future[T] = Future()
        self._requests.put(lambda: reply.set_result(job()))
        while self._error is None:
            with contextlib.suppress(TimeoutError):
                return reply.result(_POLL_SECONDS)
        return fallback

    def _serve(self, compiled: Any, data: list[Any]) -> Any:
        requests = self._requests = queue.SimpleQueue()
        outcome: Future[Any] = Future()
        x64 = jax.enable_x64.value

        def work() -> None:
            try:
                with jax.enable_x64(x64):
                    outcome.set_result(jax.block_until_ready(compiled(data)))
            except BaseException as error:
                outcome.set_exception(error)
            requests.put(None)

        worker = threading.Thread(target=work, name="jax_ngmres", daemon=True)
        try:
            worker.start()
            while (job := requests.get()) is not None:
                job()
        except BaseException as error:
            self._error = error
            worker.join()
            raise
        return outcome.result()


class _Entry:
    def __init__(self, server: Server, target: Any) -> None:
        self.server, self.target = server, target


class Handle(NamedTuple):
    """Names a Python object to a program. It is data, so another object compiles nothing."""

    number: Any
    entry: _Entry | None  # if the program runs after we return, it keeps the object alive


_entries: weakref.WeakValueDictionary[int, _Entry] = weakref.WeakValueDictionary()
_numbers = itertools.count()


@contextlib.contextmanager
def reachable(server: Server, target: Any) -> Iterator[Handle]:
    number = next(_numbers) % 2**31
    entry = _entries[number] = _Entry(server, target)
    yield Handle(np.int32(number), entry if is_deferred() else None)


def lasting(target: Any) -> Handle:
    """For our own code, which may run on any thread, and in a derivative long after the solve."""
    return Handle(np.int32(0), _Entry(Server(), target))


def call(handle: Handle, job: Callable[..., PyTree], fallback: PyTree, *args: PyTree) -> PyTree:
    """`job(target, *args)` on NumPy arrays, returning arrays shaped as `fallback`.

    Each trace of this makes another callback. A caller under `jax.jit` keeps one, so that its
    solver is compiled only once.
    """
    if driver() is PYTHON:
        target, given = (handle.entry or _entries[int(handle.number)]).target, jax.device_get(args)
        with driven_by(XLA), users_settings():
            return job(target, *given)
    constant = fallback if isinstance(fallback, np.ndarray) else None  # each array sent costs time
    sent_fallback = fallback if constant is None else None
    leaves, treedef = jax.tree.flatten((handle.number, sent_fallback, args))
    outputs, output_def = jax.tree.flatten(jax.eval_shape(lambda: fallback))
    dtypes, output_dtypes = [x.dtype for x in leaves], [x.dtype for x in outputs]
    kept = handle.entry

    def on_host(*encoded: Any) -> list[np.ndarray]:
        arrays = map(words.decode_on_host, encoded, dtypes)
        number, fallback, args = jax.tree.unflatten(treedef, arrays)
        fallback = fallback if constant is None else constant
        entry = kept or _entries[int(number)]
        values = jax.tree.leaves(entry.server.request(lambda: job(entry.target, *args), fallback))
        return [words.encode_on_host(*pair) for pair in zip(values, output_dtypes, strict=True)]

    shapes = [jax.eval_shape(words.encode, spec) for spec in outputs]
    sent = map(words.encode, leaves)
    results = jax.pure_callback(on_host, shapes, *sent, vmap_method="sequential")
    return jax.tree.unflatten(output_def, map(words.decode, results, output_dtypes))
