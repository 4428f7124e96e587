"""Sparse CP beside `pyttb.cp_als`, and completion beside TensorLy, in float64.

The target is pyttb's error after 30 sweeps from the same start. Each solver is timed for just the
sweeps that it needs, from the same `sptensor`. Where ours ends at a worse minimum there is no time.
"""

import collections
import re
import sysconfig
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pyttb

import jax_ngmres as ng
from benchmarks.common import best_time, print_setting, print_table, timed

RANK, SWEEPS, WORDS = 10, 30, 2000


def counted(coords: np.ndarray, shape: tuple[int, ...]) -> pyttb.sptensor:
    cells, counts = np.unique(np.ravel_multi_index(coords.T, shape), return_counts=True)
    return pyttb.sptensor(np.stack(np.unravel_index(cells, shape), 1), counts[:, None] * 1.0, shape)


def synthetic(draws: int, length: int = 2000) -> pyttb.sptensor:
    """Counts of draws from a mixture of `RANK` products of skewed distributions."""
    rng = np.random.default_rng(0)
    chances = rng.dirichlet(np.full(length, 0.1), (RANK, 3))
    parts = [[rng.choice(length, draws // RANK, p=p) for p in modes] for modes in chances]
    return counted(np.concatenate(parts, axis=1).T, (length,) * 3)


def word_triples(pattern: str) -> pyttb.sptensor:
    """log(1 + count) of each run of three common words, in some files of Python's own library."""
    paths = sorted(Path(sysconfig.get_path("stdlib")).glob(pattern))
    texts = (path.read_text(errors="ignore") for path in paths if "site-packages" not in path.parts)
    words = re.findall(r"[a-z]+", " ".join(texts).lower())
    number = {word: i for i, (word, _) in enumerate(collections.Counter(words).most_common(WORDS))}
    text = np.array([number[word] for word in words if word in number])
    counts = counted(np.lib.stride_tricks.sliding_window_view(text, 3), (WORDS,) * 3)
    return pyttb.sptensor(counts.subs, np.log1p(counts.vals), counts.shape)


def against_pyttb(tensor: pyttb.sptensor) -> list[Any]:
    start = [np.random.default_rng(mode).random((n, RANK)) for mode, n in enumerate(tensor.shape)]
    model, errors, seconds = pyttb.ktensor(start), [], []
    for _ in range(SWEEPS // 3):  # in threes, so that its set-up is a small part of each call
        taken, (model, _, report) = timed(
            lambda model=model: pyttb.cp_als(tensor, RANK, 0, 3, init=model, printitn=0)
        )
        errors.append(1 - report["fit"])
        seconds.append(taken)
    target = errors[-1] * (1 + 1e-6)
    theirs = sum(seconds[: np.argmax(np.array(errors) <= target) + 1])

    def ours(**options: Any) -> Any:
        return ng.cp.decompose(tensor, RANK, init=start, **options)

    history = ours(max_steps=3 * SWEEPS, history=True).history
    row = [f"{tensor.nnz:,}", f"{target:.6f}", f"{history.value[-1]:.6f}", theirs]
    if history.value[-1] > target:
        return [*row, *[np.nan] * 4]
    steps = int(np.argmax(history.value <= target))
    jax.clear_caches()
    first, fit = timed(lambda: ours(max_steps=steps))
    assert fit.error <= target * (1 + 1e-9)
    warm = best_time(lambda: ours(max_steps=steps))
    return [*row, warm, theirs / warm, first, theirs / first]


def sweep_times(quick: bool) -> Iterator[list[Any]]:
    for draws in (10**5,) if quick else (10**5, 10**6, 10**7):
        tensor = synthetic(draws)

        def run(sweeps: int, tensor: Any = tensor) -> float:
            return timed(lambda: ng.cp.decompose(tensor, RANK, init="random", max_evals=sweeps))[0]

        _, short, long = run(1), run(1), run(11)
        yield [f"{tensor.nnz:,}", (long - short) / 10, 1e9 * (long - short) / 10 / tensor.nnz]


def main(quick: bool, plots: bool) -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print_setting("pyttb", "tensorly")
    tensors = [("synthetic", synthetic(10**5))]
    if not quick:
        tensors += [
            ("synthetic", synthetic(11 * 10**5)),
            ("words, top modules", word_triples("*.py")),
            ("words, all", word_triples("**/*.py")),
        ]
    header = ["tensor", "entries", "target", "our final error", "pyttb, s", "ours, s", "speed-up"]
    rows = ([name, *against_pyttb(tensor)] for name, tensor in tensors)
    print_table([*header, "with compiling, s", "speed-up"], rows)
    print_table(["entries", "a sweep, s", "for each entry, ns"], sweep_times(quick))
