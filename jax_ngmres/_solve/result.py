"""What a solve returns."""

import dataclasses
import functools
from typing import Any, ClassVar, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import GetAttrKey

from jax_ngmres._solve.history import History
from jax_ngmres._solve.messages import LEVELLED, Circumstances, message
from jax_ngmres._solve.state import State
from jax_ngmres._solve.status import Status, Test
from jax_ngmres._trees.leaves import PyTree, is_array, is_traced
from jax_ngmres._trees.vector import largest

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Asked:
    """The options that a message depends on."""

    has_tol: bool = dataclasses.field(default=True, compare=False)  # so it changes no structure
    has_loss_tol: bool = False
    suits_dense: bool = dataclasses.field(default=False, compare=False)
    subject: str = "minimum"  # what was sought: see `messages`
    jacobian: str | None = dataclasses.field(default=None, compare=False)


def as_pytree(cls: type[T]) -> type[T]:
    """Registers an `Outcome` dataclass. Without a `loss_tol` its tree has no `_levelled`.

    Orbax restores a stored result only into the same tree, so that must not grow.
    """
    names = [field.name for field in dataclasses.fields(cast(Any, cls))]
    public = [name for name in names if not name.startswith("_")]

    def children(asked: Asked) -> list[str]:
        return [*public, "_levelled"] if asked.has_loss_tol else public

    def flatten(outcome: Any) -> tuple[list[Any], Any]:
        keyed = [(GetAttrKey(name), getattr(outcome, name)) for name in children(outcome._asked)]
        return keyed, outcome._asked

    def unflatten(asked: Asked, leaves: Any) -> Any:
        fields = dict(zip(children(asked), leaves, strict=True))
        return cast(Any, cls)(**fields, _asked=asked)

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


class Outcome:
    """Reads a `status` field."""

    status: Array
    _levelled: Array | None
    _asked: Asked
    _can_resume: ClassVar[bool]

    @property
    def _dtype(self) -> Any:
        raise NotImplementedError

    @property
    def success(self) -> Array:
        """Whether the solve converged."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> Any:
        """What happened and what to try; under `vmap`, a list with one for each lane."""
        if is_traced(self.status):
            raise TypeError("`message` is text: read it outside `jit`, or use `status` here.")
        run = Circumstances(
            subject=self._asked.subject,
            has_tol=self._asked.has_tol,
            has_loss_tol=self._asked.has_loss_tol,
            is_float64=self._dtype == np.float64,
            suits_dense=self._asked.suits_dense,
            can_resume=self._can_resume,
            is_matrix_free=self._asked.jacobian == "matrix_free",
        )

        @functools.cache
        def text(status: int, is_stationary: bool, has_moved: bool, test: int) -> str:
            lane = run._replace(is_stationary=is_stationary, has_moved=has_moved, test=test)
            return message(Status(status), lane)

        lanes = np.broadcast(*map(np.asarray, (self.status, *self._ending)))
        texts = np.array([text(*lane) for lane in lanes], str).reshape(lanes.shape)
        texts = np.where(self._levelled is not None and self._levelled, LEVELLED, texts)
        return np.char.add(texts, self._remarks).tolist()

    @property
    def _ending(self) -> tuple[Any, Any, Any]:
        """Whether the gradient is exactly zero, whether any step was taken, and the `Test` met."""
        return False, True, Test.NONE

    @property
    def _remarks(self) -> Any:
        return ""

    def _describe(self, title: str, **fields: Any) -> str:
        lines = {name: _summary(value) for name, value in fields.items()}
        status = _summary(self.status)
        if is_array(self.status) and not is_traced(self.status):
            codes, counts = np.unique(np.asarray(self.status), return_counts=True)
            status = ", ".join(f"{n} {Status(c).name}" for c, n in zip(codes, counts, strict=True))
            if self.status.ndim == 0:
                status = f"{Status(codes[0]).name}. {self.message}"
        rows = (f"  {name:>14}: {text}" for name, text in {"status": status, **lines}.items())
        return "\n".join([title, *rows])


@as_pytree
@dataclasses.dataclass(frozen=True, repr=False)
class Result(Outcome):
    """The answer of `minimize`, `least_squares`, `root` or `accelerate`, as a pytree.

    Attributes:
        params: The solution, or after a failure the best point found.
        value: The loss there. For `accelerate` without a loss, the residual's 2-norm.
        grad: The gradient there, as `jax.grad` gives it. None for `accelerate`.
        aux: The loss's auxiliary output there, or None.
        status: A `Status`, as an integer array. See also `success` and `message`.
        num_steps: Steps taken by this call.
        num_evals: Its evaluations of the loss with its gradient, of the residuals, or of `step`.
        num_loss_evals: Its evaluations of the loss.
        history: A `History` if one was asked for, else None.
        state: Pass it as `state` to resume.

    Examples:
        >>> result = ng.minimize(lambda x: (x - 2) ** 2, 0.0)
        >>> bool(result.success), result.message
        (True, 'Converged: the gradient is exactly zero.')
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
    _levelled: Array | None = None  # whether `loss_tol` ended it, if one was given
    _asked: Asked = dataclasses.field(default=Asked())
    _can_resume = True

    @property
    def jacobian(self) -> str | None:
        """How `least_squares` or `root` held the Jacobian: "dense", "sparse" or "matrix_free"."""
        return self._asked.jacobian

    @property
    def _dtype(self) -> Any:
        return self.value.dtype

    @property
    def _ending(self) -> tuple[Any, Any, Any]:
        has_moved = np.asarray(self.num_steps) > 0
        if not isinstance(self.state, State):
            return False, has_moved, Test.NONE
        return np.asarray(self.state.point.error) == 0, has_moved, self.state.records.settled

    def _details(self) -> dict[str, Any]:
        is_one = isinstance(self.value, jax.Array) and self.value.ndim == 0
        slopes = jax.tree.leaves(self.grad)
        return {"max |grad|": largest(slopes)} if is_one and slopes else {}

    def __repr__(self) -> str:
        fields = {"value": self.value, "num_steps": self.num_steps, "num_evals": self.num_evals}
        return self._describe("Result", **fields, **self._details(), params=self.params)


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
