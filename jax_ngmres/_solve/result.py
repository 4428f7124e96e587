"""What a solve returns."""

import dataclasses
import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_ngmres._solve.history import History
from jax_ngmres._trees.leaves import PyTree, is_array, is_traced
from jax_ngmres._trees.vector import largest

RUNNING, PAUSED = -1, -2  # never returned


class Status(enum.IntEnum):
    """Why a solve ended. Only `CONVERGED` is a success.

    Example:
        >>> result = ng.minimize(lambda x: (x - 2) ** 4, 0.0, max_steps=1)
        >>> ng.Status(int(result.status)).name
        'MAX_STEPS'
    """

    CONVERGED = 0
    MAX_STEPS = 1
    MAX_EVALS = 2
    PRECISION_LIMIT = 3
    STALLED = 4
    NON_FINITE = 5
    DIVERGED = 6
    STOPPED = 7


_MESSAGES = {
    Status.CONVERGED: "Converged: the gradient meets the tolerance.",
    Status.MAX_STEPS: (
        "Reached `max_steps`. Raise it, or resume with `state=result.state`. If the loss never "
        "levels off, it may be unbounded below."
    ),
    Status.MAX_EVALS: "Reached `max_evals`. Raise it, or resume with `state=result.state`.",
    Status.PRECISION_LIMIT: (
        "Rounding error stopped progress before the tolerance was met. Raise `tol`, rescale the "
        "problem, or use float64."
    ),
    Status.STALLED: (
        "No step lowers the loss, though the gradient is not small. Likely causes: a wrong "
        "gradient (check any `custom_vjp` or `stop_gradient`), a loss that is not smooth, not "
        "finite or unbounded nearby, or a start already at the limit of precision."
    ),
    Status.NON_FINITE: (
        "The loss or its gradient is not finite (NaN or infinite) at the start. Check the data, "
        "and start away from points where `log`, `sqrt` or a norm is singular."
    ),
    Status.DIVERGED: (
        "The iterates or the loss ran away: the loss is probably unbounded below. Check its sign, "
        "or add a regulariser."
    ),
    Status.STOPPED: "Stopped by `callback`.",
}
_FIXED_POINT_MESSAGES = _MESSAGES | {
    Status.CONVERGED: (
        "Converged to a fixed point: `step` moves it by no more than the tolerance. It is a "
        "minimum only if the fixed points of `step` are."
    ),
    Status.MAX_STEPS: (
        "Reached `max_steps`. Raise it, or resume with `state=result.state`. If the residual "
        "never falls, `step` may have no fixed point."
    ),
    Status.STALLED: (
        "Neither the residual nor the loss is falling. `step` may have no fixed point, or may "
        "cycle or be random. If it overshoots, damp it."
    ),
    Status.NON_FINITE: (
        "`step` or `loss` gave a result that is not finite (NaN or infinite) without any "
        "extrapolation. Check the data and the start; in `cp`, hide missing entries with `mask`."
    ),
    Status.DIVERGED: "The iterates ran away. `step` may have no fixed point, or may need damping.",
}


class Outcome:
    """Reads a `status` field."""

    status: Array
    _fixed_point: bool

    @property
    def success(self) -> Array:
        """Whether the solve converged."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> Any:
        """What happened and what to try; under `vmap`, a list with one for each lane."""
        if is_traced(self.status):
            raise TypeError("`message` is text: read it outside `jit`, or use `status` here.")
        messages = _FIXED_POINT_MESSAGES if self._fixed_point else _MESSAGES
        return np.array([messages[status] for status in Status])[np.asarray(self.status)].tolist()

    def _describe(self, **fields: Any) -> str:
        lines = {name: _summary(value) for name, value in fields.items()}
        status = _summary(self.status)
        if isinstance(self.status, jax.Array) and not is_traced(self.status):
            codes, counts = np.unique(np.asarray(self.status), return_counts=True)
            status = ", ".join(f"{n} {Status(c).name}" for c, n in zip(codes, counts, strict=True))
            if self.status.ndim == 0:
                status = f"{Status(codes[0]).name}. {self.message}"
        rows = (f"  {name:>14}: {text}" for name, text in {"status": status, **lines}.items())
        return "\n".join([type(self).__name__, *rows])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Result(Outcome):
    """The answer of `minimize` or `accelerate`, as a pytree.

    Attributes:
        params: The solution, or after a failure the best point found.
        value: The loss there. For `accelerate` without a loss, the residual's 2-norm.
        grad: The gradient there, as `jax.grad` gives it. None for `accelerate`.
        aux: The loss's auxiliary output there, or None.
        status: A `Status`, as an integer array. See also `success` and `message`.
        num_steps: Steps taken by this call.
        num_evals: Its evaluations of the loss with its gradient; for `accelerate`, of `step`.
        num_loss_evals: Its evaluations of the loss.
        history: A `History` if one was asked for, else None.
        state: Pass it as `state` to resume.

    Example:
        >>> result = ng.minimize(lambda x: (x - 2) ** 2, 0.0)
        >>> bool(result.success), result.message
        (True, 'Converged: the gradient meets the tolerance.')
    """

    params: PyTree
    value: Array
    grad: PyTree
    aux: PyTree
    status: Array
    num_steps: Array
    num_evals: Array
    num_loss_evals: Array
    history: History | None
    state: Any
    _fixed_point: bool = dataclasses.field(default=False, metadata={"static": True})

    def __repr__(self) -> str:
        fields = {"value": self.value, "num_steps": self.num_steps, "num_evals": self.num_evals}
        if self._fixed_point:
            fields["num_loss_evals"] = self.num_loss_evals
        elif isinstance(self.value, jax.Array) and self.value.ndim == 0:
            fields["max |grad|"] = largest(jax.tree.leaves(self.grad))
        return self._describe(**fields, params=self.params)


def _summary(tree: PyTree) -> str:
    """Small arrays by value, large ones by dtype and shape."""
    if not is_array(tree):
        arrays = [leaf for leaf in jax.tree.leaves(tree) if is_array(leaf)]
        if not arrays:
            return repr(tree)
        if type(tree) is dict and len(arrays) <= 6:
            return "{" + ", ".join(f"{k!r}: {_summary(v)}" for k, v in tree.items()) + "}"
        if type(tree) in (list, tuple) and len(arrays) <= 6:
            return "[" + ", ".join(map(_summary, tree)) + "]"
        return f"{type(tree).__name__} of {sum(a.size for a in arrays)} numbers"
    if is_traced(tree) or tree.size > 6 or not jnp.issubdtype(tree.dtype, jnp.number):
        return f"{tree.dtype}{list(tree.shape)}"
    formats: Any = {"float_kind": "{:.7g}".format}
    return np.array2string(np.asarray(tree), formatter=formats).replace("\n", "")
