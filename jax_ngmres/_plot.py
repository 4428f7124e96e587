"""Convergence plots."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jax_ngmres._arguments import checks as check


def pyplot() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, the `plot` extra. Run `pip install matplotlib`."
        ) from error
    return matplotlib.pyplot


def plot(
    results: Any, *, x: str = "evals", y: str = "value", f_star: float | None = None, ax: Any = None
) -> Any:
    """Plots how solves converged. Needs matplotlib, and results made with `history=True`.

    Args:
        results: A result, a list of them, or a dict from legend labels to results. A result of
            `vmap` gives a line for each lane.
        x: `"evals"` or `"steps"`.
        y: `"value"` or `"grad_norm"`. The axis is logarithmic unless a value is negative.
        f_star: The least value, if known: plots |value − f_star|.
        ax: The matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Examples:
        >>> problem = ng.problems.get("A", n=10)
        >>> result = ng.minimize(problem.loss, problem.start(), history=True)
        >>> ax = ng.plot({"Fused": result}, f_star=problem.f_star)
        >>> ax.get_xlabel(), ax.get_yscale()
        ('evaluations', 'log')
    """
    check.choice("x", x, ("evals", "steps"))
    check.choice("y", y, ("value", "grad_norm"))
    if isinstance(results, Mapping):
        labelled = [(str(label), result) for label, result in results.items()]
    else:
        labelled = [("", r) for r in (results if isinstance(results, Sequence) else [results])]
    if not labelled or any(getattr(result, "history", None) is None for _, result in labelled):
        raise ValueError("`results` must have a history. Solve with `history=True`.")
    if ax is None:
        ax = pyplot().subplots(layout="constrained")[1]

    is_gap = y == "value" and f_star is not None
    for label, result in labelled:
        colour = None
        for lane in np.ndindex(np.shape(result.num_steps)):
            count = int(np.asarray(result.num_steps)[lane]) + 1
            heights = np.asarray(getattr(result.history, y), float)[lane][:count]
            heights = np.abs(heights - f_star) if is_gap else heights
            evals = np.asarray(result.history.num_evals)[lane][:count]
            places = evals if x == "evals" else np.arange(count)
            (line,) = ax.plot(places, heights, color=colour, label=None if colour else label)
            colour = line.get_color()

    drawn = np.concatenate([line.get_ydata() for line in ax.lines])
    if (drawn > 0).any() and not (drawn < 0).any():
        ax.set_yscale("log", nonpositive="mask")
    ax.set_xlabel("evaluations" if x == "evals" else "steps")
    ax.set_ylabel("|f − f*|" if is_gap else "value" if y == "value" else "max |gradient|")
    if isinstance(results, Mapping):
        ax.legend()
    return ax
