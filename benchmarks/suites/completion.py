"""CP at rank 3 with entries hidden: the relative error on them, as a median over five masks.

Predicting 0 gives 1. TensorLy has its default of 100 sweeps, which regularises it, and also 500.
Its best ridge, `l2_reg`, has 500 sweeps, and is chosen by the first mask's hidden entries.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import tensorly as tl
from scipy.optimize import minimize_scalar
from tensorly import datasets
from tensorly.decomposition import parafac

import jax_ngmres as ng
from benchmarks.common import best_time, print_setting, print_table

# From a random generator: the truth, the data, and where they are observed.
Draw = Callable[[np.random.Generator], tuple[np.ndarray, np.ndarray, np.ndarray]]


def spectra(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fluorescence, with the emission below the excitation hidden, as it is for scatter."""
    emission, excitation = np.linspace(0, 1, 40)[:, None], np.linspace(0, 1, 20)[:, None]
    offsets = emission - [0.3, 0.45, 0.65], excitation - [0.15, 0.3, 0.5]
    bumps = (np.exp(-((offset / 0.1) ** 2) / 2) for offset in offsets)
    truth = np.einsum("ir,jr,kr->ijk", rng.random((8, 3)), *bumps)
    seen = np.broadcast_to(emission > excitation.T, truth.shape)
    return truth, truth + 0.01 * rng.normal(size=truth.shape), seen


def hiding(tensor: np.ndarray, share: float, shape: tuple[int, ...]) -> Draw:
    return lambda rng: (tensor, tensor, (rng.random(shape) > share) & np.isfinite(tensor))


def cases() -> Iterator[tuple[str, str, Draw]]:
    tensors = {
        "COVID-19 serology": datasets.load_covid19_serology().tensor,
        "IL-2 signalling": datasets.load_IL2data().tensor,
        "kinetic, thinned": datasets.load_kinetic().tensor[::2, :, :, ::3],
        "Indian Pines, thinned": datasets.load_indian_pines().tensor[::3, ::3, ::5],
    }
    tensors = {name: np.asarray(tensor, float) for name, tensor in tensors.items()}
    for name, tensor in tensors.items():
        for share in (0.5, 0.8, 0.9, 0.95):
            yield name, f"{share:.0%}", hiding(tensor, share, tensor.shape)
    serology = tensors["COVID-19 serology"]
    yield "COVID-19 serology", "half of the fibres", hiding(serology, 0.5, (*serology.shape[:2], 1))
    yield "simulated spectra", "a triangle", spectra


class Masked(NamedTuple):
    truth: np.ndarray
    data: np.ndarray
    seen: np.ndarray

    @classmethod
    def drawn(cls, draw: Draw, seed: int) -> "Masked":
        truth, data, seen = draw(np.random.default_rng(seed))
        return cls(truth, np.where(seen, data, 0), seen)

    def error(self, model: Any) -> float:
        wanted = ~self.seen & np.isfinite(self.truth)
        return np.linalg.norm((model - self.truth)[wanted]) / np.linalg.norm(self.truth[wanted])

    def tensorly_error(self, sweeps: int, ridge: float = 0) -> float:
        """`ridge` is for a tensor of norm 1."""
        l2_reg = ridge * np.linalg.norm(self.data) ** (4 / 3)
        fit = parafac(self.data, 3, mask=self.seen, n_iter_max=sweeps, l2_reg=l2_reg)
        return self.error(tl.cp_to_tensor(fit))

    def best_ridge(self) -> float:
        search = {"bounds": (-5, -1), "method": "bounded", "options": {"xatol": 0.1}}
        return 10 ** minimize_scalar(lambda power: self.tensorly_error(500, 10**power), **search).x


def row(name: str, hidden: str, draw: Draw) -> list[Any]:
    tasks = [Masked.drawn(draw, seed) for seed in range(5)]
    settings = (100, 0), (500, 0), (500, tasks[0].best_ridge())
    fits = [ng.cp.decompose(task.data, 3, mask=task.seen) for task in tasks]
    errors = [
        [task.error(fit.to_tensor()), *(task.tensorly_error(*each) for each in settings)]
        for task, fit in zip(tasks, fits, strict=True)
    ]
    _, data, seen = tasks[0]

    def sweep_time(ridge: float | None) -> float:
        options = {"mask": seen, "ridge": ridge, "method": "als", "tol": 0}
        runs = (lambda n=n: ng.cp.decompose(data, 3, max_evals=n, **options) for n in (2, 2, 12))
        _, short, long = (best_time(run, 0.05) for run in runs)
        return long - short

    successes = sum(int(fit.success) for fit in fits)
    return [name, hidden, *np.median(errors, axis=0), successes, sweep_time(None) / sweep_time(0)]


def main(quick: bool, plots: bool) -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print_setting("tensorly")
    header = (
        "tensor",
        "hidden",
        "ours",
        "TensorLy",
        "TensorLy, 500 sweeps",
        "its best ridge",
        "successes of 5",
    )
    rows = (row(*case) for case in list(cases())[:: 9 if quick else 1])
    print_table([*header, "a sweep's time over that with `ridge=0`"], rows)
