"""A batch of fits as a table, with a row for each lane. Each `fits` is a `CurveFit` in NumPy."""

import collections
from typing import Any

import numpy as np

from jax_ngmres._solve.status import Status
from jax_ngmres._uncertainty.report import aligned

_AT_EACH_END = 4  # lanes that are printed


def summary(fits: Any) -> str:
    shape, count = fits.status.shape, fits.status.size
    failures = collections.Counter(fits.status[~fits.success].tolist())
    causes = ", ".join(f"{n} {Status(status).name}" for status, n in failures.most_common())
    outcome = f"{failures.total()} failed: {causes}" if failures else "none failed"
    reduced = fits.reduced_chi_square

    def row(position: int) -> tuple[str, ...]:
        lane = np.unravel_index(position, shape)
        cells = map(_with_error, fits.popt[lane], fits._stderr[lane])
        status = Status(fits.status[lane]).name
        return ", ".join(map(str, lane)), *cells, f"{reduced[lane]:.4g}", status

    header = "lane", *fits._settings.names, "reduced χ²", "status"
    if count <= 2 * _AT_EACH_END + 1:
        rows = list(map(row, range(count)))
    else:
        first, last = range(_AT_EACH_END), range(count - _AT_EACH_END, count)
        rows = [*map(row, first), ("…",) * len(header), *map(row, last)]
    return "\n".join(
        [f"{count} fit{'s' * (count != 1)}, of which {outcome}", *aligned([header, *rows])]
    )


def _with_error(value: float, error: float) -> str:
    """To the second digit of the error."""
    if not (0 < error < np.inf and 0 < abs(value) < np.inf):
        return f"{value:.6g} ± {error:.2g}"
    digits = np.floor(np.log10(abs(value))) - np.floor(np.log10(error)) + 2
    return f"{value:#.{int(np.clip(digits, 2, 16))}g} ± {error:.2g}"


def dataframe(fits: Any) -> Any:
    import pandas as pd  # it is optional

    columns = [
        column
        for name, value in fits.params.items()
        for column in ((name, value), (f"{name}_stderr", fits.stderr[name]))
    ]
    figures = "chi_square", "reduced_chi_square", "dof", "aic", "bic", "success"
    columns += [(name, getattr(fits, name)) for name in figures]
    columns.append(("status", [Status(each).name for each in np.ravel(fits.status).tolist()]))
    # A parameter may have the name of a figure, so they cannot be the keys of a dict.
    table = pd.concat([pd.Series(np.ravel(values), name=name) for name, values in columns], axis=1)
    if np.ndim(fits.status) > 1:
        table.index = pd.MultiIndex.from_product(list(map(range, fits.status.shape)))
    return table
