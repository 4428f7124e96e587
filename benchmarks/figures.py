"""Draws the figures of docs/benchmarks.md."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

FOLDER = Path(__file__).parents[1] / "docs" / "images"
_PANELS = (0, 2), (1, 2), (0, 3), (1, 3)
COLOURS = {
    "Fused": "tab:blue",
    "our L-BFGS": "tab:cyan",
    "optax": "tab:orange",
    "optax 20": "goldenrod",
    "optimistix": "tab:green",
    "optimistix BFGS": "darkgreen",
    "jaxopt": "tab:purple",
    "SciPy": "tab:red",
    "SciPy, memory 20": "tab:pink",
}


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
    problems = list(dict.fromkeys(problem for problem, _ in curves))
    columns = "evaluations", "seconds", "loss", "relative error"
    figure, axes = plt.subplots(
        len(problems), 4, figsize=(12, 2.6 * len(problems)), layout="constrained", squeeze=False
    )
    for (problem, bits), solvers in curves.items():
        for ax, (x, y) in zip(axes[problems.index(problem)], _PANELS, strict=True):
            for i, (name, rows) in enumerate(solvers.items()):
                style, label = ("-", name) if bits == 64 else (":", None)
                ax.loglog(rows[:, x], rows[:, y], style, color=f"C{i}", label=label)
            ax.set(xlabel=columns[x], ylabel=f"{problem}: {columns[y]}")
    legend = axes[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=5, title="float32 is dotted")
    figure.savefig(FOLDER / "pinns.png", dpi=80)
