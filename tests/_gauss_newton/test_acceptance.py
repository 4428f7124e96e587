"""Acceptance, the radius and patience, on scalars."""

import jax.numpy as jnp
import pytest

from jax_ngmres._gauss_newton.steps.acceptance import Reduction, is_accepted, next_radius
from jax_ngmres._gauss_newton.stopping.patience import Patience, progress_of

YES, NO = jnp.bool_(True), jnp.bool_(False)


def trial(actual, predicted, noise=1e-6, is_whole=YES, is_felt=YES, is_smooth=NO):
    sizes = map(jnp.float32, (actual, predicted, noise))
    return Reduction(*sizes, is_whole, is_felt, is_smooth, square=jnp.float32(0))


@pytest.mark.parametrize(
    ("reduction", "expected"),
    [
        (trial(0.01, 1), True),
        (trial(-0.01, 1), False),
        (trial(jnp.nan, 1), False),
        (trial(1, -1), False),
        (trial(-1e-7, 1e-7), True),
        (trial(-1e-7, 1e-7, is_whole=NO), False),
        (trial(-1e-3, 1e-7), False),
        (trial(0, 1e-9, is_whole=NO, is_felt=NO), True),
    ],
    ids=["down", "up", "NaN", "unforeseen", "blind", "blind, cut", "blind, up", "too short"],
)
def test_acceptance(reduction, expected):
    assert is_accepted(reduction) == expected


@pytest.mark.parametrize(
    ("length", "ratio", "expected"),
    [(8, 0.9, 24), (1, 0.9, 8), (8, 0.5, 8), (4, 0.1, 2), (4, 0, 1), (4, jnp.nan, 1)],
)
def test_radius(length, ratio, expected):
    assert next_radius(*map(jnp.float32, (8, length, ratio))) == expected


def test_near_the_answer_a_poor_step_is_noise():
    assert progress_of(trial(0.1, 1), YES, NO) == (True, False)
    assert progress_of(trial(0.1, 1), YES, YES) == (False, True)
    assert progress_of(trial(0.1, 1, is_smooth=YES), YES, YES) == (True, False)
    assert progress_of(trial(-1, 1), NO, NO) == (False, False)


def test_patience_is_renewed_by_a_gain_or_a_shorter_step():
    patience = Patience(jnp.int32(0), jnp.float32(1), YES)
    for _ in range(3):
        assert not patience.is_spent
        patience = patience.after_trial(NO, YES).promised(1.0)
    assert patience.is_spent
    assert patience.after_trial(NO, YES).promised(0.5) == (0, 0.5, True)
    assert patience.after_trial(YES, NO).promised(2.0) == (0, 2, False)
