"""Nonlinear GMRES optimization and acceleration in JAX."""

from jax_ngmres import cp, methods, problems
from jax_ngmres._accelerate import accelerate
from jax_ngmres._minimize import minimize
from jax_ngmres._optax._ngmres import ngmres
from jax_ngmres._optax._with_ngmres import with_ngmres
from jax_ngmres._plot import plot
from jax_ngmres._result import Result, Status
from jax_ngmres._scipy import scipy_method

__all__ = [
    "Result",
    "Status",
    "accelerate",
    "cp",
    "methods",
    "minimize",
    "ngmres",
    "plot",
    "problems",
    "scipy_method",
    "with_ngmres",
]
