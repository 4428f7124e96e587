"""Gauss-Newton, for those who know their residuals."""

from jax_ngmres._gauss_newton.entry import least_squares, root, sparsity
from jax_ngmres._gauss_newton.problem import Posed, solve

__all__ = ["Posed", "least_squares", "root", "solve", "sparsity"]
