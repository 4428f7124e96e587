"""The paper's figures, redrawn."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jax_ngmres import cp, methods, problems
from jax_ngmres._cli.colours import COLOURS
from jax_ngmres._cli.tables import COLUMNS, solve
from jax_ngmres._minimize import minimize
from jax_ngmres._plot import plot, pyplot

_WINDOWS = (1, 2, 3, 5, 10, 20)


def convergence(name: str, n: int) -> Any:
    """The value and the gradient, against steps and against evaluations."""
    compared = {**COLUMNS, "sdls": methods.SteepestDescent()}
    runs = {label: solve(name, n, method, seed=0) for label, method in compared.items()}
    results, f_star = {label: run[0] for label, run in runs.items()}, runs["Fused"][1]
    figure, axes = _grid(2, f"Problem {name}, n = {n}")
    for row, y in zip(axes, ("value", "grad_norm"), strict=True):
        for ax, x in zip(row, ("steps", "evals"), strict=True):
            _coloured(plot(results, x=x, y=y, f_star=f_star, ax=ax))
            finished = [getattr(results[label], f"num_{x}") for label in COLUMNS]
            ax.set_xlim(0, 1.5 * float(np.median(finished)))
            ax.set_ylim(bottom=1e-12)
    return _with_one_legend(figure)


def window_study() -> Any:
    figure, axes = _grid(2, "Problem A, n = 100: the window's size")
    for column, name in zip(axes.T, ("sdls", "sd"), strict=True):
        results = {
            f"w = {w}": solve("A", 100, methods.Classic(name, w), seed=0)[0] for w in _WINDOWS
        }
        for ax, y in zip(column, ("value", "grad_norm"), strict=True):
            ax.set_prop_cycle(color=pyplot().get_cmap("viridis")(np.linspace(0.9, 0, len(results))))
            plot(results, y=y, f_star=1.0, ax=ax).set(xlim=(0, 800), title=f"N-GMRES-{name}")
            ax.set_ylim(bottom=1e-12)
    return _with_one_legend(figure)


def tensor() -> Any:
    """The last figure. A sweep of ALS counts as an evaluation, which is about what it costs."""
    data, start = problems.collinear_tensor()
    # ALS is blind to the start's scale, but from one so large the gradient methods crawl.
    shrink = np.linalg.norm(data) / np.sqrt(2 * cp.loss(start, 0 * data))
    start = [factor * shrink ** (1 / 3) for factor in start]
    gradient_methods = {
        "N-GMRES-sdls": methods.Classic("sdls"),
        "N-GMRES-sd": methods.Classic("sd", delta=1e-3),
        "N-CG": methods.NCG(),
        "L-BFGS": methods.LBFGS(),
        "N-GMRES-ALS": methods.Classic(cp.als_sweep),
        "sdls": methods.SteepestDescent(),
    }
    budget: dict[str, Any] = {"max_steps": 5000, "max_evals": 5000, "history": True}
    results: dict[str, Any] = {
        label: minimize(cp.loss, start, args=(data,), method=method, **budget)
        for label, method in gradient_methods.items()
    }
    history = results["N-GMRES-ALS"].history
    with_sweeps = history._replace(num_evals=history.num_evals + np.arange(len(history.value)))
    results["N-GMRES-ALS"] = dataclasses.replace(results["N-GMRES-ALS"], history=with_sweeps)
    for label, method in (("ALS", "als"), ("accelerated ALS (our default)", "accelerated")):
        fit = cp.decompose(data, 3, init=start, method=method, **budget)
        assert fit.history is not None
        values = np.asarray(fit.history.value) ** 2 * np.sum(np.square(data)) / 2
        results[label] = dataclasses.replace(fit, history=fit.history._replace(value=values))

    f_star = min(float(result.history.value[-1]) for result in results.values())
    figure, axes = _grid(1, "Rank-3 fit of the collinear 50×50×50 tensor")
    for ax, limit in zip(axes, (5000, 800), strict=True):
        _coloured(plot(results, f_star=f_star, ax=ax)).set(xlim=(0, limit), ylim=(1e-13, 10))
        ax.set_xlabel("evaluations and sweeps")
    return _with_one_legend(figure)


# For each file name, the problem that it shows and how to draw it.
FIGURES: dict[str, tuple[str, Callable[[], Any]]] = {
    **{
        f"problem_{name.lower()}": (name, functools.partial(convergence, name, n))
        for name, n in (("A", 100), ("B", 100), ("C", 100), ("D", 1000))
    },
    "window": ("A", window_study),
    "tensor": ("CP", tensor),
}


def _grid(rows: int, title: str) -> tuple[Any, Any]:
    figure, axes = pyplot().subplots(rows, 2, figsize=(9, 1 + 3 * rows), layout="constrained")
    figure.suptitle(title)
    return figure, axes


def _coloured(ax: Any) -> Any:
    for line in ax.lines:
        line.set_color(COLOURS[line.get_label()])
    return ax


def _with_one_legend(figure: Any) -> Any:
    for ax in figure.axes:
        ax.get_legend().remove()
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure
