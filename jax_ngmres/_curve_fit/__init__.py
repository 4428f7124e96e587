"""`curve_fit`, for those who come from SciPy's."""

from jax_ngmres._curve_fit.entry import curve_fit

__all__ = ["curve_fit"]
