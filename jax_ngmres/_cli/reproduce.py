"""`python -m jax_ngmres reproduce`."""

import sys
from collections.abc import Sequence
from pathlib import Path

from tqdm.auto import tqdm

from jax_ngmres._cli import tables
from jax_ngmres._cli.figures import FIGURES
from jax_ngmres._plot import pyplot


def reproduce(folder: Path | None, starts: int, f_plus: bool, only: Sequence[str] | None) -> None:
    chosen = [(name, n) for name, n in tables.PUBLISHED if only is None or name in only]
    rows = [
        tables.measure("F+" if f_plus and name == "F" else name, n, starts)
        for name, n in tqdm(chosen, "tables", unit="row", leave=False)
    ]
    if rows:
        print(tables.format_tables(rows, starts), flush=True)
    if folder is None:
        print("\nAdd `--out FOLDER` for the figures and a CSV file.")
        return
    if rows:
        tables.write_csv(rows, folder / "tables.csv")
    try:
        plt = pyplot()
    except ImportError as error:
        sys.exit(f"No figures were drawn. {error}")
    plt.switch_backend("agg")
    figures = {file: draw for file, (name, draw) in FIGURES.items() if only is None or name in only}
    for file, draw in tqdm(figures.items(), "figures", unit="figure", leave=False):
        draw().savefig(folder / f"{file}.png", dpi=90)
    print(f"\nThe files are in {folder}.")
