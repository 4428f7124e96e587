"""Calls a function under `jax.jit`, tracing the arrays among its arguments and fixing the rest."""

import os
from collections.abc import Callable
from typing import Any

import jax

from jax_ngmres._runtime.cache import Cache
from jax_ngmres._runtime.settings import mesh_of, standard_promotion
from jax_ngmres._runtime.skeleton import split
from jax_ngmres._trees.leaves import PyTree

_jitted = Cache[Any](256)
_processes = set[int]()  # that have used XLA: this one, or one that it was forked from


@jax.tree_util.register_pytree_node_class
class _Output:
    """Carries any tree out of `jit`."""

    def __init__(self, data: list[Any], fixed: Any) -> None:
        self.data, self.fixed = data, fixed

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return self.data, self.fixed

    @classmethod
    def tree_unflatten(cls, fixed: Any, data: list[Any]) -> "_Output":
        return cls(data, fixed)

    def tree(self) -> PyTree:
        return self.fixed.fill(self.data)


def call(function: Callable[..., PyTree], *args: Any) -> PyTree:
    """`function(*args)`, compiled once for each structure. Its result may hold any leaves."""
    program, data = jitted(function, *args)
    with jax.transfer_guard_host_to_device("allow"):  # budgets and tolerances come from Python
        return program(data).tree()


def jitted(function: Callable[..., PyTree], *args: Any) -> tuple[Any, list[Any]]:
    """A jitted function from the data in `args` to an output with a `tree()`, and that data."""
    require_own_process()
    data, skeleton = split(args)
    program = _jitted.get((function, skeleton))
    if program is None:

        @standard_promotion()
        def run(data: list[Any]) -> _Output:
            with mesh_of(data):
                return _Output(*split(function(*skeleton.fill(data))))

        run.__name__ = function.__name__
        program = jax.jit(run)
        _jitted.put((function, skeleton), program, skeleton.leaves())
    return program, data


def is_forked() -> bool:
    return bool(_processes) and os.getpid() not in _processes


def require_own_process() -> None:
    """XLA's threads do not survive a fork, and the child would wait for them for ever."""
    if is_forked():
        raise RuntimeError(
            "This solve needs JAX, which cannot run in a process that was forked after its first "
            'use. Start the workers with `multiprocessing.get_context("spawn")`.'
        )
    _processes.add(os.getpid())
