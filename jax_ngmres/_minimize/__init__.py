"""`minimize`: its entry point and its stopping rule. The steps are in `methods`."""

from jax_ngmres._minimize.entry import minimize

__all__ = ["minimize"]
