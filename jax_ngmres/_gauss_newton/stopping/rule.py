"""The stopping rule. It sees only scalars.

A solve goes on until it has settled, or no step helps. It then succeeds by one of these tests:

- `WITHIN_ERRORS`: the step that is left is under a quarter of the fit's standard errors.
- `ROUNDING`: what is left is within the rounding of the terms that the residuals are made of.
- `NOISE`: J predicts a long step but not a short one, so what is left is noise in the function.
- `CURVATURE`: J is singular, but the cost of the fit curves upward along the step.

The last three need probes. A solve that fails is restarted once. A fit then goes to `review`, which
may find a way down, or pass it by one more test:

- `KINK`: the cost has a kink, and rises on both sides of it.
"""

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.phases import Phase, Verdict, end, go_on
from jax_ngmres._gauss_newton.stopping.evidence import Evidence
from jax_ngmres._gauss_newton.stopping.patience import Patience
from jax_ngmres._solve.status import Status, Test
from jax_ngmres._trees import vector as vec


def by_default(at: Evidence, patience: Patience, next_step: Array) -> Verdict:
    seen = at.diagnosis
    has_ended = (seen.is_settled | patience.is_spent) & (next_step != Phase.SIMPLIFY)
    # A poor scaling can cost J its rank, or stall a solve far from the answer.
    is_near = seen.is_settled | at.is_within_errors | (seen.is_pinned & ~at.is_flatter)
    is_ready = patience.has_restarted | (at.has_full_rank & is_near)
    cases = [
        (~has_ended, go_on(next_step)),
        (~is_ready | seen.has_escaped | seen.is_blind, failure(at, patience)),
        (at.is_within_errors, end(Status.CONVERGED, Test.WITHIN_ERRORS)),
        (at.is_within_rounding & seen.is_resolved, go_on(Phase.LEAVE)),
    ]
    return vec.first_of(cases, otherwise=go_on(Phase.FAR))


def by_tolerance(is_met: Array, at: Evidence, patience: Patience, next_step: Array) -> Verdict:
    cases = [(is_met, end(Status.CONVERGED)), (patience.is_spent, failure(at, patience))]
    return vec.first_of(cases, otherwise=go_on(next_step))


def failure(at: Evidence, patience: Patience) -> Verdict:
    if (seen := at.diagnosis) is None:
        has_escaped, is_imprecise = jnp.bool_(False), at.is_within_errors | at.is_within_rounding
    else:
        has_escaped, is_imprecise = seen.has_escaped, at.is_within_rounding & ~seen.is_resolved
    cases = [
        (~patience.has_restarted, go_on(Phase.RESTART)),
        (has_escaped, end(Status.DIVERGED)),
        (is_imprecise | at.is_flatter | at.is_swamped, end(Status.PRECISION_LIMIT)),
    ]
    return vec.first_of(cases, otherwise=end(Status.STALLED))
