"""The peers of `accelerate`, in NumPy. Each runs until its step raises an exception."""

import functools
from collections.abc import Callable

import numpy as np

Step = Callable[[np.ndarray], np.ndarray]
Loss = Callable[[np.ndarray], float] | None


def plain(step: Step, x: np.ndarray, loss: Loss) -> None:
    while True:
        x = step(x)


def anderson(window: int, step: Step, x: np.ndarray, loss: Loss) -> None:
    """As in Walker and Ni, SIAM J. Numer. Anal. 49 (2011), but it restarts after a NaN."""
    outputs, residuals = [], []
    while True:
        output = step(x)
        if not np.isfinite(output).all():
            if len(outputs) < 2:
                return
            x, outputs, residuals = outputs[-1], [], []
            continue
        outputs, residuals = [*outputs[-window:], output], [*residuals[-window:], output - x]
        weights = np.linalg.lstsq(np.diff(residuals, axis=0).T, residuals[-1], rcond=None)[0]
        x = output - weights @ np.diff(outputs, axis=0)


def squarem(slack: float | None, step: Step, x: np.ndarray, loss: Loss) -> None:
    """Varadhan and Roland's S3 (Scand. J. Stat. 35, 2008), with their growing limit on its length.

    An extrapolation may raise the loss by `slack`. With None it is judged by its residual.
    """
    limit = 1.0
    while np.isfinite(x).all():
        first = step(x)
        second = step(first)
        r, v = first - x, second - 2 * first + x
        length = np.clip(np.nan_to_num(np.linalg.norm(r) / np.linalg.norm(v), nan=1), 1, limit)
        new = jumped = x + 2 * length * r + length**2 * v
        if length > 1.01:
            new = step(jumped)
        if slack is None or loss is None:
            allowed = 1 + np.linalg.norm(second) + np.linalg.norm(second - first)
            is_good = np.linalg.norm(new - jumped) <= allowed
        else:
            is_good = loss(new) <= loss(x) + slack
        if not is_good:
            new, limit, length = second, max(1, limit / 4) if length == limit else limit, 1
        x, limit = new, 4 * limit if length == limit else limit


def pyblps_squarem(step: Step, x: np.ndarray, loss: Loss) -> None:
    import pyblp

    iteration = pyblp.Iteration("squarem", {"atol": 1e-300, "max_evaluations": 10**6})
    iteration._iterate(x, lambda x, *_: (step(x), None, None))


WINDOWS = 3, 5, 10, 20, 50, 100
PEERS: dict[str, list[Callable[..., None]]] = {
    "plain": [plain],
    "SQUAREM": [functools.partial(squarem, slack) for slack in (None, 0.0, 1.0)],
    "Anderson": [functools.partial(anderson, window) for window in WINDOWS],
}


class Finished(Exception):
    """Raised by a step, to end a peer's loop."""
