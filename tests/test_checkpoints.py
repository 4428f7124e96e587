"""Checkpoints of every released format still open and continue.

`python tests/test_checkpoints.py NAME` writes a new set. Never rewrite an old one.
"""

import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization

import jax_ngmres as ng

FOLDER = Path(__file__).parent / "checkpoints"
START = {"a": np.zeros((2, 3), "float32"), "b": np.zeros(2, "float32")}


def loss(p):
    x = jnp.concatenate([p["a"].ravel(), p["b"]])
    return jnp.sum(jnp.arange(1, 9) ** 2 * jnp.cosh(x - 1)) / 64


def training(opt):
    @jax.jit
    def step(params, state):
        value, grad = jax.value_and_grad(loss)(params)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(params, updates), state

    def run(steps, params=START, state=None):
        state = opt.init(params) if state is None else state
        for _ in range(steps):
            params, state = step(params, state)
        return params, state

    return run


def solving(solver, function, **options):
    def run(steps, params=START, state=None):
        result = solver(function, params, tol=0, max_steps=steps, state=state, **options)
        return result.params, result.state

    return run


def descend(p):
    return jax.tree.map(lambda x, g: x - g / 2, p, jax.grad(loss)(p))


RUNS = {
    "ngmres": training(ng.ngmres(ng.methods.Fused(4))),
    "with_ngmres": training(ng.with_ngmres(optax.sgd(0.1, 0.1), every=2, window=3)),
    "fused": solving(ng.minimize, loss, method=ng.methods.Fused(4)),
    "classic": solving(ng.minimize, loss, method=ng.methods.Classic(window=4, delta=0.1)),
    "lbfgs": solving(ng.minimize, loss, method=ng.methods.LBFGS()),
    "ncg": solving(ng.minimize, loss, method=ng.methods.NCG()),
    "accelerate": solving(ng.accelerate, descend, window=4, loss=loss),
}


# A pickle finds each class by this name, so none may move.
PICKLED_CLASSES = {
    "_anderson.AndersonMemory",
    "_driver.State",
    "_least_squares.Window",
    "_objective.Point",
    "_objective.Scales",
    "_optax._ngmres.NgmresState",
    "_optax._trail.Trail",
    "_optax._with_ngmres.WithNgmresState",
    "_records.Records",
    "_secants.Secants",
    "methods._classic.ClassicMemory",
    "methods._fused.FusedMemory",
    "methods._ncg.NCGMemory",
}


def class_paths(node):
    package, _, module = type(node).__module__.partition(".")
    own = {f"{module}.{type(node).__name__}"} if package == "jax_ngmres" else set()
    return own.union(*map(class_paths, node if isinstance(node, tuple) else ()))


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*/*.msgpack")), ids=lambda path: path.stem)
def test_a_stored_state_opens_whole_and_continues(path):
    run, stored = RUNS[path.stem], serialization.msgpack_restore(path.read_bytes())
    restored = serialization.from_state_dict(run(0), stored["saved"])
    chex.assert_trees_all_equal(serialization.to_state_dict(restored), stored["saved"])
    assert class_paths(restored) <= PICKLED_CLASSES
    chex.assert_trees_all_close(run(3, *restored)[0], stored["later"], atol=2e-4)


def test_every_kind_of_state_has_a_checkpoint():
    assert {path.stem for path in FOLDER.glob("*/*.msgpack")} == set(RUNS)


if __name__ == "__main__":
    (FOLDER / sys.argv[1]).mkdir(parents=True)
    for name, run in RUNS.items():
        stored = {"saved": run(7), "later": run(10)[0]}
        (FOLDER / sys.argv[1] / f"{name}.msgpack").write_bytes(serialization.to_bytes(stored))
