"""Decides whether kernels are merged.

Up to jax 0.11, XLA compiles and launches every small operation on its own, which is most of the
cost of a small solve and of any first call. It makes one kernel of a call that carries a
certain attribute. That is no public interface, so we use it only on releases that we have tested.
From 0.12 XLA merges small loops by itself.
"""

import os
from collections.abc import Callable
from typing import TypeVar

import jax
import jaxlib.version

T = TypeVar("T")

_TESTED_RELEASES = "0.10.", "0.11."


def is_enabled() -> bool:
    return (
        jaxlib.version.__version__.startswith(_TESTED_RELEASES)
        and jax.default_backend() == "cpu"
        and jax.device_count() == 1
        and os.environ.get("JAX_NGMRES_MERGE_KERNELS") != "0"
    )


def merged(function: Callable[[], T]) -> T:
    """`function()`, whose result is a pytree of arrays."""
    if not is_enabled():
        return function()
    from jax_ngmres._runtime.merging.primitives import (
        as_program,  # late: it may not import on other releases
    )

    return as_program(function)
