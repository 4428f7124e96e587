"""Calls Python objects from a solver.

Python's driver simply calls them, and the `interpreter` pauses for them. Under a transformation
neither can, and the compiled program calls back, perhaps on one of XLA's threads.
"""

import contextlib
import dataclasses
import itertools
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jax_ngmres._runtime import interpreter, programs, words
from jax_ngmres._runtime.drivers import PYTHON, XLA, driven_by, driver
from jax_ngmres._runtime.pauses import pause
from jax_ngmres._runtime.settings import users_settings
from jax_ngmres._runtime.transforms import awaited, is_deferred
from jax_ngmres._trees.leaves import PyTree, is_traced

T = TypeVar("T")


class _Entry:
    def __init__(self, target: Any) -> None:
        self.target, self.is_awaited = target, False
        self.error: BaseException | None = None

    def answer(self, job: Callable[..., T], fallback: T, *args: Any) -> T:
        """To a callback. XLA would change an exception's type, so it is kept for the caller."""
        if self.error is None:
            try:
                return job(self.target, *args)
            except BaseException as error:
                if not self.is_awaited:  # nobody would raise it later
                    raise
                self.error = error
        return fallback


class Handle(NamedTuple):
    """Names a Python object to a program. It is data, so another object compiles nothing."""

    number: Any
    entry: _Entry | None  # if the program runs after we return, it keeps the object alive


_entries: weakref.WeakValueDictionary[int, _Entry] = weakref.WeakValueDictionary()
_numbers = itertools.count()


@contextlib.contextmanager
def reachable(target: Any) -> Iterator[Handle]:
    number = next(_numbers) % 2**31
    entry = _entries[number] = _Entry(target)
    yield Handle(np.int32(number), entry if is_deferred() else None)


def lasting(target: Any) -> Handle:
    """For our own code, which may run on any thread, and in a derivative long after the solve."""
    return Handle(np.int32(0), _Entry(target))


def solve_with(handle: Handle, function: Callable[..., T], *args: Any) -> T:
    """As `programs.call`, for a `function` that calls the user's code behind `handle`."""
    if is_deferred():
        return programs.call(function, *args)
    if not any(map(is_traced, jax.tree.leaves(args))):
        return interpreter.call(function, *args)
    entry, (program, data) = _entries[int(handle.number)], programs.jitted(function, *args)
    entry.is_awaited = True
    output = awaited(program(data))
    if entry.error is not None:
        raise entry.error
    return output.tree()


def call_bare(handle: Handle, job: Callable[..., PyTree], like: PyTree, *args: PyTree) -> PyTree:
    """`job(target, *args)` on NumPy arrays, shaped as `like`, in a solve that is interpreted."""
    return pause(_OnTarget(job), like, handle.number, *args)


@dataclasses.dataclass(frozen=True)
class _OnTarget:
    """It compares equal for equal jobs, so that another trace is the same program."""

    job: Callable[..., PyTree]

    def __call__(self, number: Any, *args: Any) -> PyTree:
        with users_settings():
            return self.job(_entries[int(number)].target, *args)


def call(handle: Handle, job: Callable[..., PyTree], fallback: PyTree, *args: PyTree) -> PyTree:
    """The same in any solve. `fallback` is for after an exception, and must end the solve."""
    if driver() is PYTHON:
        target, given = (handle.entry or _entries[int(handle.number)]).target, jax.device_get(args)
        with driven_by(XLA), users_settings():
            return job(target, *given)
    if handle.entry is None and interpreter.may_pause.get():
        return call_bare(handle, job, fallback, *args)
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
        values = jax.tree.leaves(entry.answer(job, fallback, *args))
        return [words.encode_on_host(*pair) for pair in zip(values, output_dtypes, strict=True)]

    shapes = [jax.eval_shape(words.encode, spec) for spec in outputs]
    sent = map(words.encode, leaves)
    results = jax.pure_callback(on_host, shapes, *sent, vmap_method="sequential")
    return jax.tree.unflatten(output_def, map(words.decode, results, output_dtypes))
