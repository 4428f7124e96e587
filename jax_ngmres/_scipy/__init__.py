"""The adapter for `scipy.optimize.minimize`."""

from jax_ngmres._scipy.entry import scipy_method

__all__ = ["scipy_method"]
