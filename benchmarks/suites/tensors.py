"""`cp.decompose` against TensorLy's `parafac`: warm time to the same error from the same start.

The target is the lower of TensorLy's two final errors, with and without `linesearch`, plus one
part in a million. Each solver is timed for just the iterations that it needs to get there.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import tensorly as tl
from tensorly import datasets
from tensorly.decomposition import parafac

import jax_ngmres as ng
from benchmarks.common import best_time, geometric_mean, print_setting, print_table, timed

SLACK = 1 + 1e-6


def cases(quick: bool) -> Iterator[tuple[str, np.ndarray, int, int]]:
    """Name, tensor, rank and TensorLy's iteration limit."""
    yield "collinear", np.asarray(ng.problems.collinear_tensor()[0]), 3, 2500
    covid = np.asarray(datasets.load_covid19_serology().tensor, float)
    yield "COVID-19", covid, 3, 2500
    if not quick:
        yield "COVID-19", covid, 6, 2500
        yield "IL-2", np.asarray(datasets.load_IL2data().tensor, float), 4, 2500
        yield (
            "Indian Pines",
            np.ascontiguousarray(datasets.load_indian_pines().tensor, float),
            5,
            500,
        )


def relative_error(model: Any, tensor: np.ndarray) -> float:
    weights, factors = model
    rebuilt = tl.cp_to_tensor((np.asarray(weights), [np.asarray(f) for f in factors]))
    return float(np.sqrt(np.nansum((tensor - rebuilt) ** 2) / np.nansum(tensor**2)))


class TensorLy:
    def __init__(
        self, tensor: np.ndarray, start: list[np.ndarray], linesearch: bool, limit: int
    ) -> None:
        self.tensor, self.start, self.linesearch = tensor, start, linesearch
        self.filled = np.nan_to_num(tensor)
        self.mask = np.isfinite(tensor).astype(float) if np.isnan(tensor).any() else None
        self.errors: list[float] = []  # ours: with a mask, TensorLy's own include imputed entries
        self.run(limit, callback=self._record)

    def _record(self, model: Any, error: float) -> bool:
        self.errors.append(error if self.mask is None else relative_error(model, self.tensor))
        return len(self.errors) > 20 and abs(self.errors[-20] - self.errors[-1]) < 1e-11

    def run(self, iterations: int, **options: Any) -> Any:
        # Without a line search, `tol=0` also spares it the error at each iteration.
        tol = 1e-300 if self.linesearch or options else 0
        rank = self.start[0].shape[1]
        init = tl.cp_tensor.CPTensor((np.ones(rank), [factor.copy() for factor in self.start]))
        options |= {"init": init, "mask": self.mask, "linesearch": self.linesearch, "tol": tol}
        return parafac(self.filled, rank, n_iter_max=iterations, **options)

    def time_to(self, target: float) -> float:
        reached = np.flatnonzero(np.array(self.errors) <= target)
        return best_time(lambda: self.run(int(reached[0]))) if reached.size else np.inf


def compare(tensor: np.ndarray, rank: int, limit: int, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    start = [rng.uniform(size=(n, rank)) for n in tensor.shape]
    peers = [TensorLy(tensor, start, linesearch, limit) for linesearch in (False, True)]
    target = SLACK * min(min(peer.errors) for peer in peers)
    on_device = jax.device_put(tensor)

    def ours(**options: Any) -> Any:
        return ng.cp.decompose(on_device, rank, init=start, ridge=0, **options)

    history = ours(max_steps=2500, history=True).history
    row = {"target": target, "ours": float(history.value[-1])}
    row["peer"] = min(peer.time_to(target) for peer in peers)
    if row["ours"] > target:
        return row
    steps = int(np.argmax(history.value <= target))
    first, fit = timed(lambda: ours(max_steps=steps))
    assert relative_error(fit, tensor) <= target * (1 + 1e-9)
    warm = best_time(lambda: ours(max_steps=steps))
    return row | {"time": warm, "compile": first - warm, "sweeps": float(fit.num_evals)}


def rows(quick: bool) -> Iterator[list[Any]]:
    """Times are geometric means over the starts from which we reach the target."""
    speedups = {}
    for name, tensor, rank, limit in cases(quick):
        runs = [compare(tensor, rank, limit, seed) for seed in range(1 if quick else 3)]
        reached = [run for run in runs if run["ours"] <= run["target"]]
        lower = sum(run["ours"] < run["target"] * (1 - 1e-4) for run in runs)
        sweeps, peer, ours = (
            geometric_mean(run[key] for run in reached) for key in ("sweeps", "peer", "time")
        )
        compiling = reached[0]["compile"] if reached else np.nan  # later starts reuse the program
        speedups[name, rank] = peer / ours
        times = 1e3 * peer, 1e3 * ours, peer / ours, compiling, peer / (ours + compiling)
        yield [name, rank, f"{len(reached)} of {len(runs)}", lower, round(sweeps, 0), *times]
    unmasked = [speedup for (name, _), speedup in speedups.items() if name != "IL-2"]
    yield ["geometric mean", *[""] * 6, geometric_mean(speedups.values()), "", ""]
    yield ["without IL-2", *[""] * 6, geometric_mean(unmasked), "", ""]


def main(quick: bool, plots: bool) -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", DeprecationWarning)
    print_setting("tensorly", "numpy")
    header = ["tensor", "rank", "starts that reach it", "that end lower", "sweeps", "TensorLy, ms"]
    print_table([*header, "ours, ms", "speed-up", "compile, s", "speed-up with it"], rows(quick))
