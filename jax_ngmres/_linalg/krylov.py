"""What the Krylov solvers share. They do their best, and the caller checks the answer.

JAX's own run neither on an Explicit mesh nor inside `shard_map`. For the Python driver a matrix
must be a pytree, such as a `Partial`. A preconditioner is called between stages, so it may use the
host.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jax_ngmres._trees.vector import Vector

Linear = Callable[[Vector], Vector]

MOST_PRODUCTS = 10_000  # so that a hopeless solve ends


class Goal(NamedTuple):
    """When to stop, for a target whose entries are at most 1."""

    accuracy: Array  # the residual, relative to the target
    rounding: Array  # of a product, relative to the vector. No residual is known better than that
    products: Array  # that may be made
