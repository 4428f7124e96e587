"""A small training loop for the tests of the optax transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import perturbing

import jax_ngmres as ng

_rng = np.random.default_rng(0)
X = (_rng.normal(size=(40, 3)) * [1, 0.5, 0.2]).astype("float32")
Y = X @ np.array([[1], [-2], [3]], "float32") + 0.5

INNER = optax.sgd(optax.linear_schedule(0.05, 0.1, 10))

# Each makes a transformation. The last is given gradients only.
TRANSFORMS = {
    "ngmres": ng.ngmres,
    "with_ngmres": lambda: ng.with_ngmres(INNER, every=3),
    "gradients_only": lambda: ng.with_ngmres(INNER, every=3),
}


def start(dtype="float32"):
    bias = 0 if perturbing.seed is None else 2.0**-22 * (perturbing.seed + 1)  # 0 has no ulps
    return {"w": jnp.zeros((3, 1), dtype), "b": jnp.full(1, bias, dtype)}


def loss(params, x=X):
    return jnp.mean(jnp.log(jnp.cosh(x @ params["w"].astype("float32") + params["b"] - Y)))


def extras(kind, value, grad, value_fn, **data):
    if kind == "gradients_only":
        return {}
    return {"value": value, "grad": grad, "value_fn": value_fn, **data}


def stepper(kind, opt, loss=loss):
    def step(params, state, **data):
        value, grad = jax.value_and_grad(loss)(params, **data)
        updates, state = opt.update(grad, state, params, **extras(kind, value, grad, loss, **data))
        return optax.apply_updates(params, updates), state

    return step


def scan(step, params, state, count):
    """The last parameters and state, and the parameters after each step."""

    params = perturbing.perturbed(params, perturbing.seed)

    def body(carry, _):
        carry = step(*carry)
        return carry, carry[0]

    (params, state), path = jax.lax.scan(body, (params, state), length=count)
    return params, state, path
