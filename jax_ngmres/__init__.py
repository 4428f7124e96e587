"""Nonlinear GMRES optimization and acceleration in JAX."""

from jax_ngmres import methods, problems
from jax_ngmres._minimize import minimize
from jax_ngmres._result import Result, Status

__all__ = [
    "Result",
    "Status",
    "methods",
    "minimize",
    "problems",
]
