"""What the benchmarks share: timing, and printing tables that say where they were made."""

import importlib.metadata
import multiprocessing
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    output = jax.block_until_ready(run())
    return time.perf_counter() - began, output


def first_call(function: Callable[..., Any], *inputs: Any) -> float:
    jax.clear_caches()
    return timed(lambda: jax.jit(function)(*inputs))[0]


def in_a_new_process(function: Callable[..., Any], *args: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, args)


def printed_by(program: str, *arguments: Any) -> list[float]:
    """The numbers that a script prints. It imports nothing that it does not ask for."""
    command = [sys.executable, "-c", program, *map(str, arguments)]
    return list(map(float, subprocess.check_output(command).split()))


def best_time(run: Callable[[], Any], seconds: float = 0.3) -> float:
    """The fastest of up to 20 warm runs; a run longer than `seconds` is made only once."""
    times: list[float] = []
    while sum(times) < seconds and len(times) < 20:
        times.append(timed(run)[0])
    return min(times)


def best_times(runs: Sequence[Callable[[], Any]], seconds: float, rounds: int) -> np.ndarray:
    """`best_time` of each, in turns, so that a change in the machine's speed falls on all alike."""
    return np.min([[best_time(run, seconds) for run in runs] for _ in range(rounds)], axis=0)


def geometric_mean(ratios: Iterable[float]) -> float:
    finite = [ratio for ratio in ratios if np.isfinite(ratio)]
    return float(np.exp(np.mean(np.log(finite)))) if finite else float("nan")


def print_setting(*packages: str) -> None:
    versions = ", ".join(
        f"{p} {importlib.metadata.version(p)}" for p in ("jax", "optax", *packages)
    )
    print(
        f"Backend {jax.default_backend()} ({jax.devices()[0].device_kind}), "
        f"{os.cpu_count()} cores, {platform.machine()}, "
        f"Python {platform.python_version()}, {versions}\n"
    )


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """In Markdown, a row at a time, so that a slow benchmark shows its progress."""
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        print("| " + " | ".join(map(_cell, row)) + " |", flush=True)
    print()


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if not np.isfinite(value):
        return "–"
    return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"
