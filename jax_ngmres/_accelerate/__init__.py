"""`accelerate`: its entry point, its step and its stopping rule."""

from jax_ngmres._accelerate.entry import accelerate

__all__ = ["accelerate"]
