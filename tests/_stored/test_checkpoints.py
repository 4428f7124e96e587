"""Checkpoints of every released format still open whole, and continue."""

import pickle
import shutil
import subprocess
import sys

import chex
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import serialization
from helpers import slow_except
from samples import DEFAULTS, FOLDER, LARGE, SHORT_WINDOWS, STEPS, descend, loss, residuals

import jax_ngmres as ng
from jax_ngmres._accelerate.result import FixedPointResult
from jax_ngmres._stored.old_memory import with_flow_products

FORMATS = sorted(FOLDER.glob("format_*"))
SAMPLES = {
    f"{folder.name}-{path.stem}": path
    for folder in FORMATS
    for path in sorted(folder.glob("defaults/*.msgpack"))
}
# A later Fused trusts other pairs, and `accelerate` takes strides.
TAKE_OTHER_STEPS = "fused", "fused_aux", "ngmres", "accelerate"
every_format = pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)


def assert_whole_and_continues(run, restored, stored, name, atol=2e-4, is_old_accelerate=False):
    found, saved = (
        dict(jax.tree.leaves_with_path(tree))
        for tree in (serialization.to_state_dict(restored), stored["saved"])
    )
    chex.assert_trees_all_equal([found[path] for path in saved], list(saved.values()))
    if is_old_accelerate:
        assert_the_window_serves(*restored)
    elif name in TAKE_OTHER_STEPS:
        with_window, without = run(3, *restored)[0], run(3, restored[0])[0]
        assert error(with_window) < error(without) < error(restored[0])
        assert error(run(100, *restored)[0]) < 1e-2
    elif name == "large_fit":
        # Format 4's had stalled. One that still moves takes a step to find its damping again.
        is_moving = not np.array_equal(stored["later"]["b"], restored[0]["b"])
        ends = run(3 + is_moving, *restored)[0], stored["later"]
        assert np.linalg.norm(residuals(ends[0])) <= np.linalg.norm(residuals(ends[1]))
    else:  # three steps in float32, on a condition number of up to 1600: about 1600 eps
        chex.assert_trees_all_close(run(3, *restored)[0], stored["later"], atol=atol)


def error(params):
    """The root of twice the loss that is left, which float32 could not take as a difference."""
    x = np.concatenate([np.ravel(params["a"]), params["b"]])
    return np.linalg.norm(np.arange(1, x.size + 1) * (x - 1.0))


def assert_the_window_serves(params, state):
    """`accelerate` recombines format 1's window by another rule than the one that filled it."""
    options = {"loss": loss} if state.point.value > 1 else {}  # else it is a residual's norm
    assert ng.accelerate(descend, params, state=state, tol=1e-4, **options).success
    at_once = ng.accelerate(descend, params, state=state, max_steps=1, history=True, **options)
    assert at_once.history.step_length[1] == 1  # a recombination, and it was accepted
    assert loss(at_once.params) < loss(descend(params))


@pytest.mark.slow
@pytest.mark.parametrize("name", SHORT_WINDOWS)
def test_a_state_with_a_short_window(name):
    stored = serialization.msgpack_restore((FORMATS[0] / f"{name}.msgpack").read_bytes())
    run = SHORT_WINDOWS[name]
    restored = ng.upgrade_state(stored["saved"], run(0))
    assert_whole_and_continues(run, restored, stored, name, is_old_accelerate=name == "accelerate")


@pytest.mark.parametrize("path", slow_except(["format_1-ngmres"], SAMPLES))
def test_a_default_state_from_flax_pickle_and_orbax(path, tmp_path):
    folder, name = path.parents[1], path.stem
    is_old = folder.name == "format_1"

    def sample(suffix):
        return folder / "defaults" / f"{name}.{suffix}"

    run, stored = DEFAULTS[name], serialization.msgpack_restore(sample("msgpack").read_bytes())
    blank, pickled = run(0), pickle.loads(sample("pickle").read_bytes())
    shutil.unpack_archive(sample("orbax.zip"), tmp_path / name)
    with ocp.StandardCheckpointer() as checkpointer:
        raw = stored["saved"], pickled, checkpointer.restore(tmp_path / name)
        opened = [pickled, *(ng.upgrade_state(tree, blank) for tree in raw)]
        if not (is_old and name.startswith(("ngmres", "accelerate"))):  # those have gained fields
            opened.append(checkpointer.restore(tmp_path / name, blank))
            opened.append(serialization.from_state_dict(blank, stored["saved"]))
    is_old_accelerate = is_old and name.startswith("accelerate")
    for restored in opened:
        if not (restored is pickled and is_old_accelerate):  # its `pace` is None
            chex.assert_trees_all_equal_structs(restored, blank)
        # Classic's default step differences the gradient over 1e-4, which leaves 1e4 eps. So does
        # the long window of `accelerate`: a few ulps in it move these three steps by 1e-3.
        is_touchy = name in ("classic", "ngmres_classic", "accelerate_loss")
        atol = 3e-3 if is_touchy else 2e-4
        assert_whole_and_continues(run, restored, stored, name, atol, is_old_accelerate)


def costly(params):
    """The same loss, at a cost that pays for the longest window."""
    return loss(params) + 0 * jax.numpy.tanh(params["b"] * np.ones((10_000, 1), "float32")).sum()


@pytest.mark.parametrize("folder", FORMATS[:3], ids=lambda folder: folder.name)
@pytest.mark.slow
def test_a_window_of_20_opens_where_the_default_is_now_longer(folder, tmp_path):
    sample = folder / "defaults" / "fused"
    blank = ng.minimize(costly, LARGE, max_steps=0)
    assert len(blank.state.memory.whitener) == 160
    like = blank.params, blank.state
    flaxs = serialization.msgpack_restore(sample.with_suffix(".msgpack").read_bytes())["saved"]
    pickled = pickle.loads(sample.with_suffix(".pickle").read_bytes())
    shutil.unpack_archive(sample.with_suffix(".orbax.zip"), tmp_path / "fused")
    with ocp.StandardCheckpointer() as checkpointer:
        raw = flaxs, pickled, checkpointer.restore(tmp_path / "fused")
    opened = pickled, serialization.from_state_dict(like, flaxs)
    for params, state in (*opened, *(ng.upgrade_state(tree, like) for tree in raw)):
        chex.assert_trees_all_equal(state, pickled[1])
        soon = ng.minimize(costly, params, state=state, max_steps=3)
        assert error(soon.params) < error(ng.minimize(costly, params, max_steps=3).params)
        rest = ng.minimize(costly, params, state=state)
        assert rest.success and error(rest.params) < 1e-3
        chex.assert_trees_all_equal_shapes(rest.state, state)


@pytest.mark.slow
def test_a_batch_of_states_opens_in_a_blank_with_another_window():
    def batch(function, steps):
        starts = jax.tree.map(lambda leaf: np.stack([leaf, leaf + 2]), LARGE)
        return jax.vmap(lambda start: ng.minimize(function, start, max_steps=steps).state)(starts)

    for stored, blank in ((batch(loss, 5), batch(costly, 0)), (batch(costly, 5), batch(loss, 0))):
        opened = ng.upgrade_state(serialization.to_state_dict(stored), blank)
        chex.assert_trees_all_equal(opened, stored)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["accelerate", "accelerate_loss"])
def test_on_one_machine_a_long_window_continues_exactly(name):
    """The samples were rounded on another CPU, so they bound this only loosely."""
    run = DEFAULTS[name]
    restored = serialization.from_bytes(run(0), serialization.to_bytes(run(STEPS)))
    chex.assert_trees_all_equal(run(3, *restored)[0], run(STEPS + 3)[0])


def test_the_newest_format_has_a_sample_of_every_kind():
    assert {path.stem for path in FORMATS[-1].glob("defaults/*.msgpack")} == set(DEFAULTS)


@pytest.mark.parametrize(
    ("opt", "message"),
    [
        (ng.ngmres(ng.methods.Fused(5)), r"secants.s\[0\]` is float32\[20, 8, 4\], not float32\[5"),
        (ng.ngmres(ng.methods.NCG()), "has no `carried`"),
        (ng.ngmres(ng.methods.SteepestDescent()), "no place for `.*memory"),
    ],
    ids=["window", "method", "no memory"],
)
def test_a_state_that_would_not_open_whole_is_refused(opt, message):
    stored = serialization.msgpack_restore((FORMATS[0] / "defaults/ngmres.msgpack").read_bytes())
    with pytest.raises(ValueError, match=message):
        ng.upgrade_state(stored["saved"], (LARGE, opt.init(LARGE)))


@every_format
@pytest.mark.slow
@pytest.mark.skipif("config.option.perturb", reason="perturbing wraps the functions compared here")
def test_pickled_results_and_settings(folder):
    old = pickle.loads((folder / "defaults" / "public_objects.pickle").read_bytes())
    for solver, function in ((ng.minimize, loss), (ng.accelerate, descend)):
        result = old[solver.__name__]
        is_subclass = solver is ng.accelerate and folder.name >= "format_3"
        assert type(result) is (FixedPointResult if is_subclass else ng.Result)
        assert isinstance(result, ng.Result)
        assert (result.status, result.num_steps) == (old["status"], STEPS)
        rest = solver(function, result.params, state=result.state)
        assert loss(rest.params) < loss(result.params) < loss(LARGE)
    # Orbax stores a whole result by these names, and restores it only into the same ones.
    children = jax.tree.leaves_with_path(rest, is_leaf=lambda node: node is not rest)
    assert [key.name for (key,), _ in children] == [n for n in vars(result) if n[0] != "_"]
    assert old["minimize"].history.value[-1] == old["minimize"].value
    np.testing.assert_allclose(old["decomposition"].to_tensor(), 1, rtol=1e-5)
    assert old["methods"] == [type(method)() for method in old["methods"]]
    assert old["problem"].loss(jax.numpy.ones(3)) == old["problem"].f_star
    assert all(function is getattr(ng, function.__name__) for function in old["functions"])
    if folder.name >= "format_3":
        fit = old["least_squares"]
        assert ng.least_squares(residuals, fit.params, state=fit.state).value < fit.value
        np.testing.assert_allclose(old["uncertainty"].stderr, 0.5, rtol=1e-6)


@pytest.mark.parametrize("name", ["fused", "with_ngmres"])
@pytest.mark.slow
def test_a_pickle_opens_before_the_package_is_imported(name):
    program = "import pickle, sys; print(type(pickle.load(sys.stdin.buffer)[1]).__name__)"
    stored = (FORMATS[0] / "defaults" / f"{name}.pickle").read_bytes()
    run = subprocess.run([sys.executable, "-c", program], input=stored, capture_output=True)
    assert run.stdout.strip().endswith(b"State"), run.stderr


@pytest.mark.slow
def test_the_matrices_of_an_older_window_are_rebuilt_from_its_rows():
    window = ng.accelerate(descend, LARGE, max_steps=STEPS, window=10).state.memory.window
    rebuilt = with_flow_products(window._replace(matrix=np.zeros((10, 10), "float32")))
    # Differences of products of 40 numbers, each up to 1.
    np.testing.assert_allclose(rebuilt.matrix, window.matrix, atol=1e-4)


@pytest.mark.slow
def test_a_large_fit_that_was_left_to_minimize_resumes():
    target, start = np.linspace(0, 1, 2001, dtype="float32"), np.zeros(2001, "float32")

    def misfits(x):
        return jax.numpy.sinh(x) - target

    old = ng.minimize(lambda x: (misfits(x) ** 2).sum() / 2, start, max_steps=1)
    raw = serialization.msgpack_restore(serialization.to_bytes(old.state))
    state = ng.upgrade_state(raw, ng.least_squares(misfits, start, max_steps=0).state)
    chex.assert_trees_all_equal(state, old.state)
    result = ng.least_squares(misfits, old.params, state=state)
    assert result.success
    np.testing.assert_allclose(result.params, np.arcsinh(target), atol=1e-6)


@pytest.mark.slow
def test_a_dense_state_of_a_root_goes_on_with_sparse_steps():
    stored = serialization.msgpack_restore(SAMPLES["format_3-root"].read_bytes())["saved"]
    pickled = pickle.loads(SAMPLES["format_3-root"].with_suffix(".pickle").read_bytes())
    run = DEFAULTS["large_root"]
    for params, state in (pickled, ng.upgrade_state(stored, run(0))):
        assert error(run(3, params, state)[0]) < error(params)
