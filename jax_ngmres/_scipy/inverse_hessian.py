"""The `hess_inv` of a SciPy result."""

from typing import Any

import numpy as np
from scipy.optimize import LbfgsInvHessProduct
from scipy.sparse.linalg import LinearOperator

from jax_ngmres._linalg import ring
from jax_ngmres._window.secants import Secants
from jax_ngmres.methods._method import Method


class InverseHessian(LbfgsInvHessProduct):
    """SciPy's operator, started from a diagonal in place of the identity."""

    def __init__(self, sk: np.ndarray, yk: np.ndarray, diagonal: np.ndarray) -> None:
        super().__init__(sk, yk)
        self._units = np.sqrt(diagonal)
        self._scaled = LbfgsInvHessProduct(sk / self._units, yk * self._units)

    @classmethod
    def of(cls, secants: Secants | None, size: int) -> "InverseHessian":
        """The identity for a method that keeps no secants."""
        if secants is None:
            return cls(np.zeros((0, size)), np.zeros((0, size)), np.ones(size))
        oldest_first = np.argsort(ring.ages(secants.head, len(secants.cross)))[::-1]
        slots = oldest_first[np.diagonal(secants.solver)[oldest_first] != 0]
        sk, yk = (np.asarray(rows[0])[slots] for rows in (secants.s, secants.y))
        return cls(sk, yk, np.asarray(secants.diagonal[0]))

    def _matvec(self, x: Any) -> np.ndarray:
        return self._units * self._scaled.matvec(self._units * np.ravel(x))

    def _matmat(self, x: Any) -> np.ndarray:
        return self._units[:, None] * self._scaled.matmat(self._units[:, None] * x)

    def _adjoint(self) -> "InverseHessian":
        return self

    def todense(self) -> np.ndarray:
        return self._matmat(np.eye(self.shape[0]))


class WholeInverseHessian(LinearOperator):
    def __init__(self, matrix: np.ndarray) -> None:
        super().__init__(matrix.dtype, matrix.shape)
        self._matrix = matrix

    def _matmat(self, x: Any) -> np.ndarray:
        return self._matrix @ x

    def _adjoint(self) -> "WholeInverseHessian":
        return self

    def todense(self) -> np.ndarray:
        return self._matrix.copy()


def inverse_hessian(method: Method, memory: Any, size: int) -> LinearOperator:
    matrix = method._matrix(memory)
    if matrix is not None and matrix.any():  # it is zero until the first step
        return WholeInverseHessian(np.asarray(matrix))
    return InverseHessian.of(method._secants(memory), size)
