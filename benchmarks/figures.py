"""Draws the figures of docs/benchmarks.md."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

FOLDER = Path(__file__).parents[1] / "docs" / "images"


def performance_profile(costs: dict[str, np.ndarray], measure: str, file: str) -> None:
    """Dolan and Moré's profile. An unsolved problem has an infinite cost."""
    best, factors = np.min(list(costs.values()), axis=0), np.geomspace(1, 64, 400)
    figure, ax = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
    for name, cost in costs.items():
        solved = [np.mean(np.isfinite(cost) & (cost <= factor * best)) for factor in factors]
        ax.plot(factors, solved, label=name, linewidth=2.5 if name == "Fused" else 1.2)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.set(xlim=(1, 64), ylim=(0, 1.02), ylabel="share of problems solved")
    ax.set_xlabel(f"{measure}, relative to the best solver on each problem")
    figure.legend(loc="outside right upper", frameon=False)
    FOLDER.mkdir(exist_ok=True)
    figure.savefig(FOLDER / f"profile_{file}.png", dpi=100)
