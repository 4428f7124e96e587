"""The decisions of a turn of `Fused`, each from a few scalars."""

import jax.numpy as jnp
import pytest

from jax_ngmres._search.backtracking import (
    Backtracking,
    SearchUpdate,
    Wolfe,
    meets_armijo,
    meets_curvature,
)
from jax_ngmres._trees import vector as vec
from jax_ngmres.methods import _decisions as decide
from jax_ngmres.methods._stepper import Phase

YES, NO, NOISE = jnp.bool_(True), jnp.bool_(False), jnp.float32(0.125)
FIRST = Backtracking.start(jnp.float32)


def flags(decision):
    """The names of those that are set."""
    fields = decision._asdict().items()
    return {name for name, value in fields if getattr(value, "dtype", None) == "bool" and value}


def searched(length=0.0, **set_flags):
    names = "is_accepted", "shows_curvature", "is_over", "is_uphill"
    search = Backtracking(jnp.float32(0.25), jnp.int32(2), jnp.float32(length))
    return SearchUpdate(search, *(jnp.bool_(set_flags.get(name, False)) for name in names), NOISE)


def test_the_start_is_taken_and_teaches_nothing():
    decision = decide.after_start(NO, FIRST, NOISE)
    assert flags(decision) == {"takes_point"}
    assert (decision.next_phase, decision.next_search, decision.length) == (Phase.TRIAL, FIRST, 0)
    assert decide.after_start(YES, FIRST, NOISE).next_phase == Phase.START


def test_a_repeated_turn_changes_nothing():
    search = searched(0.5).search
    decision = decide.repeated(jnp.int32(Phase.TRIAL), search, NOISE)
    assert flags(decision) == set()
    assert decision[:4] == (Phase.TRIAL, search, 0.5, NOISE)


def test_a_trial_that_meets_both_conditions_ends_the_step():
    update = searched(1.0, is_accepted=True, shows_curvature=True, is_over=True)
    decision = decide.after_trial(update, jnp.float32(1.5), YES)
    assert flags(decision) == {"takes_point", "is_accepted", "ends_step", "keeps_pair"}
    assert (decision.next_search, decision.length, decision.stretch) == (FIRST, 1, 1.5)


@pytest.mark.parametrize(
    ("update", "expected"),
    [(searched(), set()), (searched(1.0, is_accepted=True), {"takes_point", "is_accepted"})],
)
def test_a_search_goes_on_after_a_trial_that_is_too_long_or_too_short(update, expected):
    decision = decide.after_trial(update, jnp.float32(1), YES)
    assert (flags(decision), decision.next_search) == (expected, update.search)


def test_a_search_that_gives_up_after_moving_has_not_failed():
    decision = decide.after_trial(searched(1.0, is_over=True), jnp.float32(1), YES)
    assert flags(decision) == {"ends_step"}


@pytest.mark.parametrize(
    ("is_uphill", "has_recombined", "empties"),
    [(True, YES, False), (True, NO, True), (False, YES, True), (False, NO, True)],
)
def test_a_failure_empties_the_window_unless_recombination_is_to_blame(
    is_uphill, has_recombined, empties
):
    update = searched(is_over=True, is_uphill=is_uphill)
    decision = decide.after_trial(update, jnp.float32(1), has_recombined)
    assert flags(decision) == {"has_failed"} | ({"empties_window"} if empties else set())
    assert decision.next_search == FIRST


def test_a_probe_never_moves_the_point_and_keeps_curvature_by_its_size():
    perturbation = decide.after_probe(NO, jnp.float32(2), FIRST, NOISE)
    direction = decide.after_probe(YES, jnp.float32(-2), FIRST, NOISE)
    assert (flags(perturbation), flags(direction)) == ({"empties_window"}, {"keeps_pair"})
    assert (direction.stretch, direction.length) == (-1, 0)


def test_the_first_case_that_holds_is_picked():
    assert vec.first_of([(NO, 1), (YES, 2), (YES, 3)], otherwise=4) == 2
    assert vec.first_of([(NO, 1)], otherwise=4) == 4


@pytest.mark.parametrize("step", [0.05, 0.15, 1.0, 1.75, 1.85])
def test_wolfes_conditions_on_a_parabola(step):
    """(1 − t)²/2 meets Armijo's up to t = 2(1 − c1), and the other from t = 1 − c2."""
    wolfe, slope = Wolfe(0.1, 0.9, 20), jnp.float32(-step)
    assert meets_armijo(wolfe, slope, ((1 - step) ** 2 - 1) / 2) == (step <= 1.8)
    assert meets_curvature(wolfe, slope, step * (step - 1)) == (step >= 0.1)
    assert not meets_armijo(wolfe, -slope, -1.0)
