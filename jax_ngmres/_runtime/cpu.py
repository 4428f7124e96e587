"""Where a solve that calls NumPy code does its own work."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

from jax_ngmres._runtime.programs import require_own_process


@contextlib.contextmanager
def float64_on_cpu() -> Iterator[None]:
    require_own_process()
    with jax.enable_x64(True), jax.default_device(_device()):
        yield


def _device() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # `JAX_PLATFORMS` leaves it out
        return jax.default_device.value
