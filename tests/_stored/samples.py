"""The runs whose states are kept in tests/checkpoints/, in each way that users store them.

`python tests/_stored/samples.py format_N` writes a new set. Never rewrite an old one.
"""

import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
from flax import serialization

import jax_ngmres as ng
from jax_ngmres.methods import LBFGS, NCG, Classic, Dense, Fused, SteepestDescent

FOLDER = Path(__file__).parents[1] / "checkpoints"
SMALL = {"a": np.zeros((2, 3), "float32"), "b": np.zeros(2, "float32")}
LARGE = {"a": np.zeros((8, 4), "float32"), "b": np.zeros(8, "float32")}
STEPS = 23  # so that a window of 20 has wrapped round


def loss(p):
    """Least where every entry is 1."""
    x = jnp.concatenate([p["a"].ravel(), p["b"]])
    return jnp.sum(jnp.arange(1, x.size + 1) ** 2 * jnp.cosh(x - 1)) / x.size**2


def loss_and_aux(p):
    return loss(p), {"total": p["b"].sum()}


def residuals(p):
    """Zero where every entry is 1, and singular there, so that Gauss-Newton takes many steps."""
    x = jnp.concatenate([p["a"].ravel(), p["b"]])
    return jnp.arange(1, x.size + 1) * (x - 1) ** 9


def descend(p):
    return jax.tree.map(lambda x, g: x - g / 2, p, jax.grad(loss)(p))


def training(opt, start=LARGE):
    @jax.jit
    def step(params, state):
        value, grad = jax.value_and_grad(loss)(params)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(params, updates), state

    def run(steps, params=start, state=None):
        state = opt.init(params) if state is None else state
        for _ in range(steps):
            params, state = step(params, state)
        return params, state

    return run


def solving(solver, function, start=LARGE, **options):
    def run(steps, params=start, state=None):
        result = solver(function, params, max_steps=steps, state=state, **options)
        return result.params, result.state

    return run


SHORT_WINDOWS = {
    "ngmres": training(ng.ngmres(Fused(4)), SMALL),
    "with_ngmres": training(ng.with_ngmres(optax.sgd(0.1, 0.1), every=2, window=3), SMALL),
    "fused": solving(ng.minimize, loss, SMALL, tol=0, method=Fused(4)),
    "classic": solving(ng.minimize, loss, SMALL, tol=0, method=Classic(window=4, delta=0.1)),
    "lbfgs": solving(ng.minimize, loss, SMALL, tol=0, method=LBFGS()),
    "ncg": solving(ng.minimize, loss, SMALL, tol=0, method=NCG()),
    "accelerate": solving(ng.accelerate, descend, SMALL, tol=0, window=4, loss=loss),
}
DEFAULTS = {
    "ngmres": training(ng.ngmres()),
    "ngmres_classic": training(ng.ngmres(Classic())),
    "ngmres_dense": training(ng.ngmres(Dense())),
    "with_ngmres": training(ng.with_ngmres(optax.adam(0.01))),
    "fused": solving(ng.minimize, loss),
    "fused_aux": solving(ng.minimize, loss_and_aux, has_aux=True),
    "dense": solving(ng.minimize, loss, method=Dense()),
    "classic": solving(ng.minimize, loss, method=Classic()),
    "classic_sdls": solving(ng.minimize, loss, method=Classic("sdls")),
    "classic_adam": solving(ng.minimize, loss, method=Classic(optax.adam(0.01))),
    "lbfgs": solving(ng.minimize, loss, method=LBFGS()),
    "ncg": solving(ng.minimize, loss, method=NCG()),
    "steepest_descent": solving(ng.minimize, loss, method=SteepestDescent()),
    "accelerate": solving(ng.accelerate, descend),
    "accelerate_loss": solving(ng.accelerate, descend, loss=loss),
    "least_squares": solving(ng.least_squares, residuals, SMALL),
    "root": solving(ng.root, residuals, SMALL),
    "large_fit": solving(ng.least_squares, residuals, SMALL, jacobian="matrix_free"),
    "large_root": solving(ng.root, residuals, SMALL, jacobian="sparse"),
    "root_with_step": solving(ng.root, residuals, SMALL, step=descend),
}


def public_objects():
    """Users also pickle whole results, and the settings that made them."""
    return {
        "minimize": ng.minimize(loss, LARGE, max_steps=STEPS, history=True),
        "accelerate": ng.accelerate(descend, LARGE, max_steps=STEPS),
        "least_squares": ng.least_squares(residuals, SMALL, max_steps=STEPS),
        "uncertainty": ng.uncertainty(0.0, neg_log_likelihood=lambda x: 2 * x**2),
        "decomposition": ng.cp.decompose(jnp.ones((2, 2, 4)), 1),
        "status": ng.Status.MAX_STEPS,
        "methods": [Fused(), Classic(), LBFGS(), NCG(), SteepestDescent(), Dense()],
        "problem": ng.problems.get("A", 3),
        "functions": [ng.minimize, ng.accelerate, ng.ngmres, ng.with_ngmres, ng.scipy_method],
    }


def write(folder):
    folder.mkdir(parents=True)
    for name, run in DEFAULTS.items():
        saved = run(STEPS)
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(saved))
        both = {"saved": saved, "later": run(STEPS + 3)[0]}
        (folder / f"{name}.msgpack").write_bytes(serialization.to_bytes(both))
        with tempfile.TemporaryDirectory() as scratch, ocp.StandardCheckpointer() as checkpointer:
            checkpointer.save(Path(scratch) / name, saved)
            checkpointer.wait_until_finished()
            (Path(scratch) / name / "commit_success.txt").write_text("")  # it names the folder
            shutil.make_archive(folder / f"{name}.orbax", "zip", Path(scratch) / name)
    (folder / "public_objects.pickle").write_bytes(pickle.dumps(public_objects()))


if __name__ == "__main__":
    write(FOLDER / sys.argv[1] / "defaults")
