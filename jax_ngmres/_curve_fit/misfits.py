"""A model less its data, on the host and with independent errors of 1. A missing point has 0."""

import math
from typing import Any

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dnrm2

from jax_ngmres._curve_fit.data import Data, paired
from jax_ngmres._curve_fit.model import Model
from jax_ngmres._problem.robust import Cost

_EPS = float(np.finfo(float).eps)
_SHORTEST_PROBE = 0.1  # of a step, as Transtrum and Sethna advise


class Misfits:
    """A complex point has two rows. NumPy's warnings must be off."""

    def __init__(self, model: Model, data: Data) -> None:
        self.model, self._has_covariance = model, data.has_covariance
        self.parts, y, sigma = 1 + data.is_complex, data.y, data.sigma
        if y.shape != model.shape or model.is_missing is not None:
            y = np.where(np.isnan(y), 0, y) + np.zeros(model.shape)
        self._y = paired(y.ravel())
        if data.is_complex and not self._has_covariance:
            sigma = sigma.ravel() + np.zeros(y.size)
            sigma = paired(sigma) if np.iscomplexobj(sigma) else sigma.repeat(2)
        is_unit = sigma.size == 1 and sigma.item() == 1
        self._sigma = None if is_unit else sigma if self._has_covariance else sigma.ravel()
        self.height = self.count = len(self._y)
        if model.is_missing is not None:
            self.count -= self.parts * int(np.count_nonzero(model.is_missing))
        self.data_norm = dnrm2(self._y if is_unit else self._whitened(self._y.copy()))
        self.release()

    def release(self) -> None:
        """Frees the latest linearisation."""
        self._linearised_at, self._curve = b"", self._y
        self._both: Any = None
        self._weights: Any = None

    @property
    def accuracy(self) -> float:
        return self.model.accuracy

    @property
    def is_exact(self) -> bool:
        return self.model.is_exact

    def at_present_points(self, rows: np.ndarray) -> np.ndarray:
        is_missing = self.model.is_missing
        return rows if is_missing is None else rows[..., ~is_missing.repeat(self.parts)]

    def by_point(self, rows: np.ndarray) -> np.ndarray:
        """Complex again, if the data are."""
        return rows if self.parts == 1 else rows.view(complex)

    def at(self, x: np.ndarray) -> np.ndarray:
        return self._whitened(self.model.curve(x) - self._y)

    def linearised(self, x: np.ndarray, sizes: Any = None, is_rough: bool = False) -> np.ndarray:
        """[J r], by columns, in an array that the next call writes over."""
        if self._linearised_at != (key := x.tobytes()):
            self._curve = self.model.curve(x)
        if self._both is None:
            self._both = np.empty((len(x) + 1, self.height))
        self._linearised_at, self._weights, both = key, None, self._both
        self.model.differentiate(
            x, self._curve, 0 * x if sizes is None else sizes, is_rough, both[:-1]
        )
        np.subtract(self._curve, self._y, both[-1])
        return self._whitened(both)

    def weigh(self, cost: Cost) -> None:
        """Multiplies the latest [J r], and the curvatures there, by a robust loss's weights."""
        rows: Any = self.by_point(self._both[-1])
        self._weights = cost.weights((rows,))[0].repeat(self.parts)
        self._both *= self._weights

    def curvature(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Along `direction`, by one more call. Zero where that shows nothing but rounding."""
        columns = (self._both if self._linearised_at == x.tobytes() else self.linearised(x))[:-1]
        size = dnrm2(self._curve if self._sigma is None else self._whitened(self._curve.copy()))
        effect, terms, reach = 0.0, size, 0.0
        entries = map(dnrm2, columns), direction.tolist(), x.tolist(), self.model.start.tolist()
        for norm, move, entry, first in zip(*entries, strict=True):
            effect, terms = max(effect, norm * abs(move)), terms + norm * abs(entry)
            reach = max(reach, abs(move) / max(abs(entry), abs(first)) if entry else 0)
        if not 0 < effect < math.inf:
            return np.zeros(self.height)
        length = max(
            min(1e-4 * size / effect, 1e-3 / reach if reach else math.inf), _SHORTEST_PROBE
        )
        lower, upper = self.model.limits
        for share in (length, -length):
            there = x + share * direction
            if math.isfinite(share) and ((lower <= there) & (there <= upper)).all():
                missed = self._whitened(self.model.curve(there) - self._curve)
                if self._weights is not None:
                    missed *= self._weights
                missed -= (there - x).dot(columns)
                if dnrm2(missed) > 8 * (_EPS * terms + self.accuracy * length * effect):
                    missed *= 2 / (share * share)
                    return missed
                break
        return np.zeros(self.height)

    def _whitened(self, rows: np.ndarray) -> np.ndarray:
        """In place, along the last axis."""
        if self._has_covariance:
            for part in range(self.parts):
                own = rows[..., part :: self.parts].T
                own[:] = scipy.linalg.solve_triangular(
                    self._sigma, own, lower=True, check_finite=False
                )
        elif self._sigma is not None:
            rows /= self._sigma
        return rows
