"""Ordinary data gives the clean result, or an error that names the argument."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jax_ngmres as ng

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # np.matrix

DATA = np.arange(1, 7, dtype=np.float32).reshape(3, 2)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "big-endian": lambda a: a.astype(">f4"),
    "extended": lambda a: a.astype(np.longdouble),
    "read-only": read_only,
    "strided": lambda a: np.repeat(a[::-1], 2, axis=-1)[::-1, ..., ::2],
    "Fortran": np.asfortranarray,
    "nothing masked": np.ma.masked_array,
    "lists": np.ndarray.tolist,
    "matrix": np.matrix,
    "frame": pd.DataFrame,
    "nullable frame": lambda a: pd.DataFrame(a).astype("Float64"),
}
every_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def halfway(x, target):
    return (x + target) / 2


@pytest.mark.slow
@every_form
@pytest.mark.exact
def test_in_args_and_params_on_a_first_call_and_a_later_one(form):
    for solver, function in ((ng.minimize, distance), (ng.accelerate, halfway)):
        for target in (form(DATA), DATA, form(DATA)):
            result = solver(function, 0 * DATA, args=(target,), tol=1e-5)
            np.testing.assert_allclose(result.params, DATA, atol=1e-4)
    for start in (form(DATA), DATA, form(DATA)):
        result = ng.minimize(distance, start, args=(-DATA,), tol=1e-5, max_steps=0)
        np.testing.assert_array_equal(np.array(result.params), DATA)


@every_form
@pytest.mark.slow
def test_in_a_decomposition(form):
    factors = [DATA, DATA[::-1] ** 2, DATA % 3]
    tensor = np.einsum("ir,jr,kr->ijk", *factors)
    three_way = form not in (np.matrix, pd.DataFrame, FORMS["nullable frame"])
    for change in (form, np.asarray, form):
        data, mask = (change(a) if three_way else a for a in (tensor, np.ones_like(tensor)))
        fit = ng.cp.decompose(
            data, 2, mask=np.asarray(mask, bool), init=list(map(change, factors)), max_steps=0
        )
        np.testing.assert_allclose(fit.to_tensor(), tensor, rtol=1e-3, atol=1e-2)
        assert ng.cp.loss(list(map(change, factors)), data, mask) == 0


@pytest.mark.slow
def test_a_step_may_return_an_array_for_nested_lists():
    result = ng.accelerate(lambda x: (x + DATA) / 2, (0 * DATA).tolist())
    assert isinstance(result.params[0], list)
    np.testing.assert_allclose(result.params, DATA, rtol=1e-5)


def test_a_loss_written_for_pandas_still_gets_it_and_sees_changes():
    def loss(x, frame):
        return jnp.sum((x - frame["y"].to_numpy()) ** 2)

    frame = pd.DataFrame({"y": [1.0, 2.0], "label": ["a", "b"]})
    for _ in range(2):
        frame["y"] += 1
        result = ng.minimize(loss, pd.Series([0, 0]), args=(frame,), tol=1e-5)
        np.testing.assert_allclose(result.params, frame["y"], rtol=1e-5)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.ma.masked_greater(DATA, 4), r"masked.*filled"),
        (scipy.sparse.csr_array(DATA), r"csr_array.*BCOO.from_scipy_sparse"),
        (pd.DataFrame({"a": ["x", "y", "z"], "b": 1.0}), "numeric columns"),
    ],
    ids=["masked", "sparse", "text"],
)
def test_what_jax_cannot_take_is_refused_by_name(value, message):
    ng.minimize(distance, 0 * DATA, args=(DATA,), tol=1e-5)
    for solver, function in ((ng.minimize, distance), (ng.accelerate, halfway)):
        with pytest.raises(TypeError, match=rf"`args\[0\]`.*{message}"):
            solver(function, 0 * DATA, args=(value,), tol=1e-5)
    with pytest.raises(TypeError, match=rf"`params\['w'\]`.*{message}"):
        ng.minimize(distance, {"w": value, "b": 0.0})


def test_a_loss_that_fails_either_way_keeps_its_error_and_names_the_table():
    with pytest.raises(Exception, match=r"`args\[0\]` \(DataFrame\)"):
        ng.minimize(
            lambda x, frame: distance(x, frame["y"]),
            jnp.zeros(2),
            args=(pd.DataFrame({"y": [1.0, 2]}),),
        )


class Line(NamedTuple):
    slope: float
    offset: float


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Record:
    slope: float
    offset: float


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Power:
    degree: int
    scale: float

    def __call__(self, x):
        return self.scale * sum(x for _ in range(self.degree))


@pytest.mark.parametrize(
    "start",
    [
        Line(1, 0.5),
        Record(1, 0.5),
        Line(np.int64(1), jnp.float32(0.5)),
        {"slope": np.int64(1), "b": 0.5},
    ],
    ids=str,
)
def test_an_integer_among_floats_is_never_frozen_in_silence(start):
    with pytest.raises(TypeError, match=r"slope.*1\.0"):
        ng.minimize(lambda p: sum(jax.tree.leaves(p)) ** 2, start)


@pytest.mark.slow
def test_a_numpy_integer_in_a_list_is_solved_for_and_a_models_is_not():
    result = ng.minimize(lambda x: jnp.sum((x - 0.25) ** 2), [np.int64(0), 0.5], tol=1e-5)
    np.testing.assert_allclose(result.params, [0.25, 0.25], rtol=1e-5)
    model = ng.minimize(lambda model: (model(1.0) - 6) ** 2, Power(3, 0.5), tol=1e-4).params
    assert model.degree == 3
    np.testing.assert_allclose(model.scale, 2, rtol=1e-5)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (np.array([1, 10**12]), "wraps"),
        (np.linspace(2459000, 2459001, 50), "spoils the spacing"),
        (np.array([1e-50, 3e-50]), "to zeros"),
        ([1, 10**12], "wraps"),
    ],
)
def test_data_that_32_bits_would_spoil(data, words):
    def traced(loss, data):
        return jax.eval_shape(lambda: ng.minimize(loss, 0.0, args=(1, data)))

    with pytest.raises(ValueError, match=rf"`args\[1\]`.*{words}.*jax_enable_x64"):
        traced(lambda x, _, t: jnp.sum(x * t), data)
    traced(lambda x, _, t: jnp.sum(x * t), np.add(data, 1) % 1000)
    traced(lambda x, _, unused: x, data)


def test_a_carried_integer_that_32_bits_would_wrap():
    with pytest.raises(ValueError, match=r"`params\[1\]`.*wraps"):
        ng.accelerate(lambda state: state, (np.ones(2), np.array([10**12])))


@pytest.mark.slow
def test_bounds_go_by_label_and_may_leave_keys_out():
    start, lower = pd.Series({"a": 5.0, "b": 5.0, "c": 5.0}), pd.Series({"c": 3.0, "a": 1.0})
    result = ng.minimize(lambda x: jnp.sum(x**2), start, bounds=(lower, None))
    np.testing.assert_allclose(result.params, [1, 0, 3], atol=1e-6)

    def loss(p):
        return sum(x**2 for x in p.values())

    result = ng.minimize(loss, start.to_dict(), bounds=(lower, {"b": -2}))
    np.testing.assert_allclose(list(result.params.values()), [1, -2, 3])
    with pytest.raises(ValueError, match="`bounds` has 'd'"):
        ng.minimize(loss, start.to_dict(), bounds=({"d": 0}, None))
