"""What the sparse factors share. They are made on the host, in float64.

A program cannot hold a library's object. So it holds the entries, and the host keeps the factor of
the latest that it was sent, for each pattern and each lane of a `vmap`.
"""

import abc
import atexit
import functools
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import numpy as np
from jax import Array, lax

from jax_ngmres._runtime import host
from jax_ngmres._runtime.batches import lane_of
from jax_ngmres._runtime.drivers import PYTHON, driver
from jax_ngmres._runtime.stages import PassedOn

Solve = Callable[[np.ndarray, bool], np.ndarray]  # of b, and whether to transpose

_SPARE_ENTRIES, _MOST_FACTORS = 2**23, 64  # kept beside the newest


class HostFactor(PassedOn, abc.ABC):
    """A `Factor` whose entries are in the order of its pattern's `data`. More may follow them."""

    @property
    @abc.abstractmethod
    def entries(self) -> int:
        """Of a triangular factor."""

    @property
    @abc.abstractmethod
    def flops(self) -> float: ...

    @abc.abstractmethod
    def factoriser(self) -> Callable[..., Solve]:
        """As `factor`, on the host. Each factor may take the place of the last."""

    def factor(self, entries: Array, shift: Array, balance: Array | None = None) -> Any:
        return lane_of(entries[:1].sum() + shift[0]), entries, shift, balance

    def solve(self, factored: Any, b: Array) -> Array:
        def on_host(transposes: bool, _: Any, b: Array) -> Array:
            job = functools.partial(_on_its_thread, transposes)
            return host.call(host.lasting(self), job, np.zeros(b.shape, b.dtype), b, *factored)

        forward, backward = (functools.partial(on_host, each) for each in (False, True))
        if driver() is PYTHON:  # which takes no derivatives
            return forward(None, b)
        return lax.custom_linear_solve(lambda v: v, b, forward, backward)


class _Slot:
    def __init__(self, analysis: HostFactor) -> None:
        self.entries, self._factor = analysis.entries, analysis.factoriser()
        self._given: tuple[np.ndarray, ...] = ()
        self._solve: Any = None

    def solver(self, *given: np.ndarray) -> Solve:
        if not self._given or not all(map(np.array_equal, given, self._given)):
            self._given, self._solve = (), None  # so that two are never held
            self._solve = self._factor(*given)
            self._given = given
        return self._solve


def _solved(
    slots: Any, transposes: bool, analysis: HostFactor, b: np.ndarray, lane: Any, *given: Any
) -> np.ndarray:
    given = tuple(part for part in given if part is not None)
    if not b.any() or not np.isfinite(sum(part.sum() for part in (b, *given))):
        return 0 * b
    slot = slots.pop(key := (analysis, int(lane)), None)
    while len(slots) >= _MOST_FACTORS or sum(s.entries for s in slots.values()) > _SPARE_ENTRIES:
        del slots[next(iter(slots))]
    slots[key] = slot = slot or _Slot(analysis)
    return slot.solver(*given)(b.astype(float), transposes).astype(b.dtype)


def _serve(requests: queue.SimpleQueue[Any]) -> None:
    """Until it is sent None. The factors are its own variable, so that it also frees them."""
    slots: dict[Any, _Slot] = {}
    for reply, args in iter(requests.get, None):
        try:
            with np.errstate(all="ignore"):
                reply.set_result(_solved(slots, *args))
        except BaseException as error:
            reply.set_exception(error)


@functools.cache
def _requests() -> queue.SimpleQueue[Any]:
    """Both libraries tie a factor to the thread that made it, and XLA calls from several."""
    requests = queue.SimpleQueue[Any]()
    thread = threading.Thread(
        target=_serve, args=[requests], name="jax_ngmres_factors", daemon=True
    )
    thread.start()

    @atexit.register
    def stop() -> None:
        """With a SuperLU factor left on a daemon thread, Python exits with an error."""
        requests.put(None)
        thread.join()

    return requests


def _on_its_thread(*args: Any) -> np.ndarray:
    _requests().put((reply := Future[np.ndarray](), args))
    return reply.result()
