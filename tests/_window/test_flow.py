"""The window of `accelerate`, which reads only the slots in use, against dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_ngmres._linalg import ring
from jax_ngmres._window import flow


def test_an_extrapolation_is_the_dense_implicit_step_at_every_length(x64):
    size, capacity, horizon, rng = 50, 30, 1e3, np.random.default_rng(0)
    jacobian = 0.05 * rng.normal(size=(size, size)) - np.eye(size)

    @jax.jit
    def turn(window, kept, s, residual):
        pair = flow.Pair((s + jacobian @ s,), (jacobian @ s,), jnp.float64(3))
        window, target = flow.extended(window, kept, pair, (residual,), jnp.bool_(True))
        weights, _ = flow.extrapolation(window, target, jnp.float64(horizon), jnp.inf, True)
        return window, flow.combination(window, weights)[0]

    window, steps = flow.empty((jnp.zeros(size),), capacity), []
    for index in range(75):
        kept = {40: 7, 55: 0}.get(index, len(steps))
        s, residual = rng.normal(size=(2, size))
        window, move = turn(window, jnp.int32(kept), s, residual)
        steps = [*steps[len(steps) - kept :], s][-capacity:]
        basis = np.array(steps)
        system = basis @ (np.eye(size) / horizon - jacobian) @ basis.T
        jump = np.linalg.solve(system, basis @ residual) @ basis
        np.testing.assert_allclose(move, jump + jacobian @ jump, atol=1e-9)


@pytest.mark.parametrize("head", [0, 2, 4])
def test_sums_back_to_each_slot(head):
    line, ages = np.float32([1, 2, 4, 8, 16]), (head - np.arange(5)) % 5
    found = ring.sums_back_to(line, jnp.int32(head))
    np.testing.assert_array_equal(found, (ages <= ages[:, None]) @ line)
