import gc
import os

os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle BLAS threads spin
# Nearly all the time goes on compiling. `XLA_FLAGS= pytest` tests fully optimised machine code.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

import jax
import numpy as np
import perturbing
import pytest


class PytreeTypes:
    def __contains__(self, kind):
        return jax.tree_util.is_tree_node(kind)


# Flax NNX, up to 0.12.12, cannot be imported without this private name, which jax 0.12.2 dropped.
if jax.__version_info__ >= (0, 12, 2):
    jax._src.tree_util._registry = PytreeTypes()

gc.set_threshold(100_000)  # tracing makes many objects, and little garbage


def pytest_addoption(parser):
    parser.addoption("--perturb", type=int, default=0, help=perturbing.__doc__)


def pytest_configure(config):
    if config.option.perturb:
        perturbing.install()


def pytest_collection_modifyitems(items):
    """The tests of the manual and the docstrings are long. Run last, they leave one worker idle."""
    items.sort(key=lambda item: len(item.path.parts))


def pytest_generate_tests(metafunc):
    count = metafunc.config.option.perturb
    if count and not metafunc.definition.get_closest_marker("exact"):
        metafunc.parametrize("perturbation", range(count), indirect=True)


@pytest.fixture(autouse=True)
def perturbation(request):
    perturbing.seed = getattr(request, "param", None)


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"jax {jax.__version__} on the {jax.default_backend()} backend")


@pytest.fixture(autouse=True, scope="module")
def forget_programs():
    yield
    jax.clear_caches()


def with_default(name):
    """Globally, since `jax.enable_x64` does not reach the threads that run callbacks."""
    jax.config.update("jax_enable_x64", name == "float64")
    yield np.dtype(name)
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def x64():
    yield from with_default("float64")


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Makes each precision in turn JAX's default."""
    yield from with_default(request.param)
