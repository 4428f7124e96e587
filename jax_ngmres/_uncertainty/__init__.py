"""Standard errors of a fit."""

from jax_ngmres._uncertainty.entry import uncertainty

__all__ = ["uncertainty"]
