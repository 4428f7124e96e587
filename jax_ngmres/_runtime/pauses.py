"""A point at which a traced program stops, so that Python can call the user's own code."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from jax_ngmres._trees.leaves import PyTree


class Job(NamedTuple):
    function: Callable[..., PyTree]
    treedef: Any
    types: tuple[Any, ...]  # of its outputs

    def on(self, *leaves: Any) -> list[np.ndarray]:
        """It copies both ways, since either side may write to its arrays afterwards."""
        found = jax.tree.leaves(self.function(*self.treedef.unflatten(map(np.array, leaves))))
        return [np.array(x, like.dtype) for x, like in zip(found, self.types, strict=True)]


PAUSE = core.Primitive("pause")
PAUSE.multiple_results = True
PAUSE.def_abstract_eval(lambda *_, job: job.types)
PAUSE.def_impl(lambda *leaves, job: jax.device_put(job.on(*leaves)))  # under `jax.disable_jit`


def pause(function: Callable[..., PyTree], like: PyTree, *args: PyTree) -> PyTree:
    """`function(*args)` on NumPy arrays, shaped as `like`. Its trace needs the `interpreter`."""
    (leaves, treedef), (outputs, output_def) = jax.tree.flatten(args), jax.tree.flatten(like)
    types = tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in map(jax.typeof, outputs))
    return jax.tree.unflatten(output_def, PAUSE.bind(*leaves, job=Job(function, treedef, types)))


def has_pause(eqn: core.JaxprEqn) -> bool:
    inner = (each for jaxpr in core.jaxprs_in_params(eqn.params) for each in jaxpr.eqns)
    return eqn.primitive is PAUSE or any(map(has_pause, inner))
