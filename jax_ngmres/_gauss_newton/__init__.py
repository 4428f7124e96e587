"""Gauss-Newton, for those who know their residuals."""

from jax_ngmres._gauss_newton.entry import least_squares, root, sparsity

__all__ = ["least_squares", "root", "sparsity"]
