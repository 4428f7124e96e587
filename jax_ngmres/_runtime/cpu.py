"""Where a solve that calls NumPy code runs. This holds our one use of a private part of JAX."""

import contextlib
import functools
import os
from collections.abc import Iterator
from typing import Any

import jax


@contextlib.contextmanager
def float64_on_cpu() -> Iterator[None]:
    with jax.enable_x64(True), jax.default_device(_device()):
        yield


def _device() -> Any:
    """A program that waits for the user's function holds one thread of XLA's pool.

    On one core that is the whole pool, and JAX code in the function would wait for it for ever.
    """
    try:
        shared = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # `JAX_PLATFORMS` leaves it out
        return jax.default_device.value
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (cores == 1 and _device_with_its_own_pool()) or shared


@functools.cache
def _device_with_its_own_pool() -> Any:
    try:
        from jaxlib.xla_client import make_cpu_client  # JAX has no public way to a second client

        client: Any = make_cpu_client()
        return client.local_devices()[0]
    except (ImportError, TypeError, AttributeError):
        return None
