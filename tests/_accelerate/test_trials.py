"""The scalars of a trial against NumPy, and each decision that is taken from them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_ngmres._accelerate import damping
from jax_ngmres._accelerate.clock import within_reason
from jax_ngmres._accelerate.decision import Attempt, Next, amended, decided
from jax_ngmres._accelerate.pace import Pace
from jax_ngmres._accelerate.trial import Trial
from jax_ngmres._problem.point import Point

YES, NO, ONE = np.bool_(True), np.bool_(False), np.float32(1)
EPS = float(np.finfo("float32").eps)


@jax.jit
def measured(old_input, old_output, new_input, new_output):
    def point(z, x):
        return Point((x,), jnp.zeros(()), (x - z,), abs(x - z).max(), None)

    old, new = point(old_input, old_output), point(new_input, new_output)
    trial = Trial.of(old, new, (old_input,), (0 * old_output,), jnp.float32(10), jnp.float32(0))
    return trial, Pace.at(old)


def trial_of(step, old_input, new_input):
    old_input, new_input = (np.full(3, z, "float32") for z in (old_input, new_input))
    return measured(old_input, step(old_input), new_input, step(new_input))


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_a_trial_is_measured_in_any_units(unit):
    z0, x0, z1, x1 = points = np.random.default_rng(0).normal(size=(4, 3))
    trial, norm = measured(*np.float32(unit * points))[0], np.linalg.norm
    r0, r1, jump = x0 - z0, x1 - z1, z1 - z0
    found = trial.old_residual, trial.new_residual, trial.jump, trial.misfit, trial.speed
    expected = (
        norm(r0),
        norm(r1),
        norm(jump),
        norm(r1 - jump / 10),
        (r0 + r1) @ jump / norm(jump) / 2,
    )
    np.testing.assert_allclose(np.float64(found) / unit, expected, rtol=1e-5)
    responses = norm(r1 - r0) / norm(r0), abs((r1 - r0) @ r0) / (r0 @ r0)
    np.testing.assert_allclose([trial.response, trial.response_along], responses, rtol=1e-5)
    assert trial.turns == (r0 @ r1 < norm(r0) * norm(r1) / 2)


def slow(z):
    return 0.9 * z + 1


@pytest.mark.parametrize(
    ("plan", "to", "accepts", "then", "pairs"),
    [
        (Next.RECOMBINE, 5, True, Next.RECOMBINE, 8),
        (Next.RECOMBINE, -5, False, Next.RETRY, 8),  # against the flow
        (Next.RETRY, np.nan, False, Next.RESTART, 8),
        (Next.RESTART, -5, True, Next.RECOMBINE, 4),  # a plain step is always kept
    ],
)
def test_what_follows_a_trial(plan, to, accepts, then, pairs):
    attempt = Attempt(jnp.int32(plan), np.bool_(plan != Next.RESTART), NO)
    decision = decided(attempt, *trial_of(slow, 0, to), jnp.int32(8), None, NO)
    assert (decision.accepts, decision.plan, decision.pairs_kept) == (accepts, then, pairs)
    assert decision.can_prove == (plan == Next.RESTART)


@pytest.mark.parametrize(
    ("slope", "factor", "revised"),
    [
        (0.5, 1, 1),
        (10, 1, 1),
        (50, 1, 1 / 50),
        (1e6, 1, 0.01),
        (50, 1e-3, 1 / 50),
        (50, 0.03, 0.03),
    ],
)
def test_the_relaxation_factor_makes_a_step_change_its_residual_by_itself(slope, factor, revised):
    def step(z):
        return z - np.float32(factor * slope) * (z - 2)

    trial, pace = trial_of(step, 1, step(ONE))
    situation = damping.Situation(is_plain=YES, is_first=NO, lowers_loss=NO, eps=EPS)
    revision = damping.revised(factor * ONE, damping.Bracket.blank(ONE), trial, situation)
    np.testing.assert_allclose(revision.factor, revised, rtol=1e-3)
    assert revision.is_new == (revised != factor)

    plain = decided(Attempt(jnp.int32(Next.PLAIN), NO, NO), trial, pace, jnp.int32(8), None, NO)
    decision = amended(plain, revision, trial)
    assert decision.remakes == revision.is_new != decision.can_prove
    assert decision.pairs_kept == 8 * ~revision.is_new


def test_the_clock_keeps_to_what_the_residual_could_have_done():
    drift, escape = trial_of(lambda z: z + 1, 0, 1e4)[0], trial_of(lambda z: 2 * z, 1, 1e4)[0]
    for lapse in (1e4, 3.0):
        np.testing.assert_allclose(within_reason(lapse * ONE, drift, EPS), 1e4, rtol=1e-3)
    assert within_reason(1e4 * ONE, escape, EPS) < 20  # doubling takes 13 steps
