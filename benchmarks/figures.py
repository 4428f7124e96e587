"""Draws the figures of the README and docs/benchmarks.md."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from jax_ngmres._cli import colours

FOLDER = Path(__file__).parents[1] / "docs" / "images"
COLOURS = colours.COLOURS | {
    "Dense": "navy",
    "our L-BFGS": "tab:cyan",
    "accelerate": colours.COLOURS["accelerated ALS (our default)"],
    "plain": colours.COLOURS["ALS"],
    "optax": "tab:orange",
    "optax 20": "goldenrod",
    "optimistix": "limegreen",
    "optimistix BFGS": "darkgreen",
    "jaxopt": "tab:purple",
    "SciPy": "tab:red",
    "SciPy, memory 20": "tab:pink",
    "SciPy BFGS": "maroon",
    "Anderson": "coral",
    "Adam": "dimgray",
}
_IN_PLAIN_WORDS = {
    "Fused": "ng.minimize",
    "optax": "optax.lbfgs, best window",
    "SciPy": "SciPy's L-BFGS-B, best window",
    "SciPy BFGS": "SciPy's BFGS",
    "accelerate": "ng.accelerate",
    "plain": "the plain loop",
    "Anderson": "Anderson, best window",
}


def overview(calls: dict[str, dict[str, float]]) -> None:
    """By problem, the calls that each solver needs."""
    heights = [len(solvers) for solvers in calls.values()]
    figure, axes = plt.subplots(
        len(calls), figsize=(7.5, 4.6), height_ratios=heights, layout="constrained"
    )
    for ax, (problem, solvers) in zip(axes, calls.items(), strict=True):
        names = sorted(solvers, key=solvers.__getitem__, reverse=True)
        bars = ax.barh(
            [_IN_PLAIN_WORDS[name] for name in names],
            [solvers[name] for name in names],
            color=[COLOURS[name] for name in names],
        )
        ax.bar_label(bars, padding=3)
        for label in ax.get_yticklabels():
            label.set_fontweight("bold" if label.get_text().startswith("ng.") else "normal")
        ax.set_title(problem, loc="left", fontsize=11)
        ax.set(xticks=[], xmargin=0.1)
        ax.tick_params(length=0)
        ax.spines[:].set_visible(False)
    figure.suptitle("Calls of your function to reach the same accuracy (fewer is better)")
    figure.savefig(FOLDER / "overview.png", dpi=100)


def performance_profile(costs: dict[str, np.ndarray], measure: str, file: str) -> None:
    """Dolan and Moré's profile. The cost is infinite if unsolved, and NaN if never run."""
    best, factors = np.nanmin(list(costs.values()), axis=0), np.geomspace(1, 64, 400)
    figure, ax = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
    for name, cost in costs.items():
        ratios = np.nan_to_num(cost / best, nan=np.inf)[~np.isnan(cost)]
        solved = [np.mean(ratios <= factor) for factor in factors]
        width = 2.5 if name == "Fused" else 1.2
        ax.plot(factors, solved, label=name, linewidth=width, color=COLOURS[name])
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.set(xlim=(1, 64), ylim=(0, 1.02), ylabel="share of problems solved")
    ax.set_xlabel(f"{measure}, relative to the best solver on each problem")
    figure.legend(loc="outside right upper", frameon=False)
    FOLDER.mkdir(exist_ok=True)
    figure.savefig(FOLDER / f"profile_{file}.png", dpi=100)


def training_curves(curves: dict[tuple[str, int], dict[str, np.ndarray]]) -> None:
    """By problem and precision, each solver's rows of evaluations, seconds, loss and error."""
    shown = {problem: solvers for (problem, bits), solvers in curves.items() if bits == 64}
    figure, axes = plt.subplots(1, len(shown), figsize=(9, 3), layout="constrained", squeeze=False)
    for ax, (problem, solvers) in zip(axes[0], shown.items(), strict=True):
        for name, rows in solvers.items():
            ax.loglog(rows[:, 0], rows[:, 2], color=COLOURS[name], label=name)
        ax.set(title=problem, xlabel="evaluations")
    axes[0, 0].set_ylabel("loss")
    legend = axes[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(FOLDER / "pinns.png", dpi=100)
