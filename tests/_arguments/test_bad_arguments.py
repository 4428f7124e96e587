import jax
import numpy as np
import pytest
from helpers import Pair, rosenbrock

import jax_ngmres as ng
from jax_ngmres.methods import Classic, Fused

START = np.zeros(4, np.float32)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loss": lambda x: x**2}, "`loss`.*shape.*jnp.sum"),
        ({"loss": lambda x: (x @ x, x)}, "`loss`.*has_aux=True"),
        ({"has_aux": True}, "has_aux=True.*pair"),
        ({"loss": lambda x: np.linalg.norm(x)}, "`loss`.*jax.numpy.*scipy_method"),
        ({"loss": lambda x: x[0] if x[0] > 0 else x[1]}, "`loss`.*jnp.where"),
        ({"loss": lambda x: 1j * x.sum()}, "`loss`.*real"),
        ({"loss": None}, "`loss`.*function"),
        ({"tol": -1}, "`tol`.*0 or more"),
        ({"tol": np.nan}, "`tol`"),
        ({"args": np.ones(3)}, r"`args`.*\(data,\)"),
        ({"args": Pair(1, 2)}, r"`args`.*\(data,\)"),
        ({"max_steps": 1.5}, "`max_steps`.*integer"),
        ({"max_evals": 0}, "`max_evals`.*at least 1"),
        ({"max_steps": 10**9, "history": True}, "`max_steps`.*at most 10000000"),
        ({"method": "BFGS"}, "`method`.*Fused"),
        ({"method": Fused}, "`method`.*Fused"),
        ({"callback": 1}, "`callback`"),
        ({"state": {}}, "`state`"),
        ({"params": {}}, "`params`"),
        ({"params": {"w": START, "b": 0}}, r"params\['b'\].*0\.0"),
        ({"method": Classic(lambda x: x[:, None])}, "`preconditioner`.*shape"),
    ],
)
def test_bad_arguments_name_the_argument_and_the_fix(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ng.minimize(**{"loss": rosenbrock, "params": START, **changes})


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (Fused, {"window": 0}, "`window`.*at least 1"),
        (Fused, {"window": 10**9}, "`window`.*at most 1000"),
        (Fused, {"c2": 1}, "`c2`"),
        (Classic, {"preconditioner": "als"}, "`preconditioner`.*'sdls'"),
        (Classic, {"delta": 0}, "`delta`"),
        (Classic, {"recombine": "qr"}, "`recombine`.*'objective'"),
    ],
)
def test_bad_method_options(method, options, message):
    with pytest.raises(ValueError, match=message):
        method(**options)


def test_a_window_too_large_for_any_memory_is_refused_before_allocating():
    params = jax.ShapeDtypeStruct((10**9,), "float32")
    with pytest.raises(ValueError, match=r"`window`.*GiB"):
        jax.eval_shape(lambda x: ng.minimize(rosenbrock, x, method=Fused(1000)), params)
