"""The blocks of a covariance. A block is the entries of a leaf that share a leading index."""

import math
from typing import Any

import numpy as np

from jax_ngmres._jacobian.dense import MOST_DENSE_ENTRIES
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree


def tables_of(layout: Layout) -> list[np.ndarray]:
    """For each leaf, a row for each block, with the places of its entries among the unknowns."""
    places = np.split(np.arange(layout.size), np.cumsum(list(map(math.prod, layout.part_shapes))))
    shapes = ((math.prod(lead), math.prod(own)) for lead, own in _shapes(layout))
    return [part.reshape(shape) for part, shape in zip(places, shapes, strict=False)]


def as_tree(layout: Layout, blocks: list[Any]) -> PyTree:
    """From a stack of matrices for each table. There may be axes of lanes in front."""
    pairs = zip(blocks, _shapes(layout), strict=True)
    return layout.fill([b.reshape((*b.shape[:-3], *lead, *own, *own)) for b, (lead, own) in pairs])


def _shapes(layout: Layout) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
    pairs = zip(layout.shapes, layout.part_shapes, strict=True)
    return [(shape[:1], as_reals[len(shape[:1]) :]) for shape, as_reals in pairs]


def require_room(name: str, entries: int) -> None:
    if entries > MOST_DENSE_ENTRIES:
        raise ValueError(
            f"`{name}` would take {entries:,} numbers, and the limit is 2²⁸. `blocks` has the "
            f"covariances of each row of a leaf, and `propagate(f).covariance` those of a few "
            f"chosen quantities."
        )
