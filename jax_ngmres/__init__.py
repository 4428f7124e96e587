"""Nonlinear GMRES optimization and acceleration in JAX."""

from jax_ngmres import _exporting, cp, methods, problems
from jax_ngmres._accelerate import accelerate
from jax_ngmres._curve_fit import curve_fit
from jax_ngmres._gauss_newton import least_squares, root, sparsity
from jax_ngmres._minimize import minimize
from jax_ngmres._optax.ngmres import ngmres
from jax_ngmres._optax.with_ngmres import with_ngmres
from jax_ngmres._plot import plot
from jax_ngmres._scipy import scipy_method
from jax_ngmres._solve.result import Result
from jax_ngmres._solve.status import Status
from jax_ngmres._stored import old_names as _old_names
from jax_ngmres._stored.upgrade import upgrade_state
from jax_ngmres._uncertainty import uncertainty

__version__ = "0.1.0"

__all__ = [
    "Result",
    "Status",
    "accelerate",
    "cp",
    "curve_fit",
    "least_squares",
    "methods",
    "minimize",
    "ngmres",
    "plot",
    "problems",
    "root",
    "scipy_method",
    "sparsity",
    "uncertainty",
    "upgrade_state",
    "with_ngmres",
]

_old_names.keep_readable()
_exporting.register()
