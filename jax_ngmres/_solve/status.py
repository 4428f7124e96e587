"""Why a solve ended."""

import enum

# Never returned. A run pauses for its stopping rule to examine it, and starts by evaluating.
# One that is probing stays in its loop but takes no step, so `max_steps` does not stop it.
RUNNING, PAUSED, STARTING, PROBING = -1, -2, -3, -4


class Status(enum.IntEnum):
    """Why a solve ended. Only `CONVERGED` is a success.

    Examples:
        >>> result = ng.minimize(lambda x: (x - 2) ** 4, 0.0, max_steps=1)
        >>> ng.Status(int(result.status)).name
        'MAX_STEPS'
    """

    CONVERGED = 0
    MAX_STEPS = 1
    MAX_EVALS = 2
    PRECISION_LIMIT = 3
    STALLED = 4
    NON_FINITE = 5
    DIVERGED = 6
    STOPPED = 7
    BAD_PRECONDITIONER = 8


class Test(enum.IntEnum):
    """The test that a success of Gauss-Newton met: see `_gauss_newton/stopping/rule.py`."""

    NONE = 0
    WITHIN_ERRORS = 1
    ROUNDING = 2
    NOISE = 3
    CURVATURE = 4
    KINK = 5
