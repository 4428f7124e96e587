"""The paper's two tables, recomputed."""

import csv
import functools
import statistics
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from jax import Array, lax

from jax_ngmres import problems
from jax_ngmres._cli.compare import METHODS, evals_to_tolerance
from jax_ngmres._minimize import minimize
from jax_ngmres._solve.result import Result
from jax_ngmres.methods._method import Method

COLUMNS = {
    "N-GMRES-sdls": METHODS["classic-sdls"],
    "N-GMRES-sd": METHODS["classic-sd"],
    "N-CG": METHODS["ncg"],
    "L-BFGS": METHODS["lbfgs"],
    "Fused": METHODS["fused"],
}

# Tables 3.1 and 3.2 of De Sterck (arXiv:1106.4426): mean evaluations (failures out of 10).
PUBLISHED = {
    ("A", 100): "242 111 84 73",
    ("A", 200): "406 171 127 104",
    ("B", 100): "1200 395 198 170",
    ("B", 200): "1338 752 606 321",
    ("C", 100): "926(1) 443 13156(7) 151",
    ("C", 200): "1447 461 26861(9) 204",
    ("D", 500): "525 172 222 166",
    ("D", 1000): "445 211 223 170",
    ("E", 100): "294 259 243 358",
    ("E", 200): "317 243 240 394",
    ("F", 200): "140 102(1) 102 92",
    ("F", 500): "206(1) 175(1) 135 118",
    ("G", 100): "1008(2) 152 181 358",
    ("G", 200): "629(1) 181 137 240",
}
_STEP_LIMITS = {"ABC": 1500, "DEFG": 500}


class Cell(NamedTuple):
    mean: float | None  # over the starts that reached the tolerance
    failures: int

    def __str__(self) -> str:
        mean = "-" if self.mean is None else f"{self.mean:.0f}"
        return f"{mean}({self.failures})" if self.failures else mean


class Row(NamedTuple):
    name: str
    n: int
    cells: dict[str, Cell]

    @property
    def published(self) -> dict[str, Cell]:
        entries = (
            text.rstrip(")").partition("(") for text in PUBLISHED[self.name[0], self.n].split()
        )
        cells = (Cell(float(mean), int(failures or 0)) for mean, _, failures in entries)
        return dict(zip(COLUMNS, cells, strict=False))


@functools.cache
def _family(n: int) -> tuple[list[problems.Problem], Callable[[Array, Array], Array]]:
    """All problems of one size as a single loss, so that each method compiles once a size."""
    members = [problems.get(name, n) for name in problems.NAMES if (name[0], n) in PUBLISHED]
    return members, lambda u, index: lax.switch(index.astype(int), [p.loss for p in members], u)


def solve(name: str, n: int, method: Method, seed: int) -> tuple[Result, float]:
    """A run to the limit of precision or of steps, and the problem's least value."""
    members, loss = _family(n)
    index = [problem.name for problem in members].index(name)
    limit = next(limit for names, limit in _STEP_LIMITS.items() if name[0] in names)
    start, args = members[index].start(seed), (float(index),)
    result = minimize(loss, start, args=args, method=method, tol=0, max_steps=limit, history=True)
    return result, members[index].f_star


def measure(name: str, n: int, starts: int) -> Row:
    cells = {}
    for column, method in COLUMNS.items():
        counts = [evals_to_tolerance(*solve(name, n, method, seed)) for seed in range(starts)]
        reached = [count for count in counts if count is not None]
        cells[column] = Cell(statistics.fmean(reached) if reached else None, starts - len(reached))
    return Row(name, n, cells)


def format_tables(rows: Sequence[Row], starts: int) -> str:
    def line(label: str, cells: Iterable[str]) -> str:
        return f"{label:<11}" + "".join(f"{cell:>19}" for cell in cells)

    def beside(ours: dict[str, Cell], published: dict[str, Cell]) -> list[str]:
        return [f"{ours[c]} / {published[c]}" if c in published else str(ours[c]) for c in COLUMNS]

    lines = [f"Mean evaluations to |f - f*| < 1e-6 from {starts} starts: ours / published."]
    for names, limit in _STEP_LIMITS.items():
        if chosen := [row for row in rows if row.name[0] in names]:
            lines += [
                "",
                f"In brackets, starts that failed in {limit} iterations.",
                line("", COLUMNS),
            ]
            lines += [line(f"{r.name} n={r.n}", beside(r.cells, r.published)) for r in chosen]
    means = _means([row.cells for row in rows]), _means([row.published for row in rows])
    return "\n".join([*lines, "", line("geom. mean", beside(*means))])


def _means(rows: Sequence[dict[str, Cell]]) -> dict[str, Cell]:
    columns = {column: [row[column].mean or 0 for row in rows] for column in rows[0]}
    return {
        c: Cell(statistics.geometric_mean(v) if all(v) else None, 0) for c, v in columns.items()
    }


def write_csv(rows: Sequence[Row], path: Path) -> None:
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        header = "problem n method evaluations failures published_evaluations published_failures"
        writer.writerow(header.split())
        for row in rows:
            for column, cell in row.cells.items():
                writer.writerow(
                    [row.name, row.n, column, *cell, *row.published.get(column, ("", ""))]
                )
