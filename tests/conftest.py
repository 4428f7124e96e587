import os

import jax
import numpy as np
import pytest

os.environ.setdefault("MPLBACKEND", "agg")


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"jax {jax.__version__} on the {jax.default_backend()} backend")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Makes each precision in turn JAX's default."""
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)
