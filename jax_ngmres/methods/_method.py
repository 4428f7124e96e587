"""What every method has: its settings, and a way to become a `Stepper`."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jax_ngmres._arguments import checks as check
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import once_if
from jax_ngmres._search.line_search import Search, line_search
from jax_ngmres._trees.vector import Vector
from jax_ngmres._window.length import Workload
from jax_ngmres._window.secants import Secants
from jax_ngmres.methods._stepper import Stepper, WholeSteps


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method(abc.ABC):
    """A frozen, hashable configuration of a pure algorithm.

    Attributes:
        c1: The line search's sufficient-decrease constant.
        c2: Its curvature constant; smaller makes it more exact.
        max_search_evals: The most evaluations that one search may use.
    """

    c1: float = 1e-4
    c2: float = 1e-2
    max_search_evals: int = 20
    _takes_bounds: ClassVar[bool] = False  # if so, it steers by `objective.projected(point)`

    def __post_init__(self) -> None:
        check.between("c1", self.c1, 0, 1)
        check.between("c2", self.c2, 0, 1)
        check.fixed_count("max_search_evals", self.max_search_evals, 1)

    @property
    def _monotone(self) -> bool:
        """Whether the latest iterate is always the best one."""
        return True

    @abc.abstractmethod
    def _stepper(self, load: Workload, num_probes: int = 0, stored: Any = None) -> Stepper:
        """The method at work on one problem.

        Args:
            num_probes: How many pairs the stopping rule's probes keep.
            stored: The memory that it will resume from, if any.
        """

    def _secants(self, memory: Any) -> Secants | None:
        """What it has learned of the inverse Hessian."""
        return None

    def _diagonal(self, memory: Any, like: Vector) -> Vector | None:
        """What it has learned of each entry's squared unit."""
        secants = self._secants(memory)
        return None if secants is None else secants.diagonal

    def _matrix(self, memory: Any) -> Array | None:
        """The inverse Hessian, if it keeps all of it."""
        return None

    @abc.abstractmethod
    def _forgotten(self, objective: Objective, point: Point, memory: Any, wanted: Array) -> Any:
        """If `wanted`, a memory with which to start afresh from `point`."""

    def _without_function(self) -> tuple["Method", Callable[..., Any] | None]:
        """Takes out a user's function, which is traced like the loss."""
        return self, None


@dataclasses.dataclass(frozen=True, kw_only=True)
class SearchingMethod(Method, WholeSteps):
    """One that takes a whole step at a time, with Moré and Thuente's search as in the paper."""

    @abc.abstractmethod
    def _init(self, objective: Objective, point: Point) -> Any:
        """The method's memory at the start."""

    def _stepper(self, load: Workload, num_probes: int = 0, stored: Any = None) -> Stepper:
        return self

    def _forgotten(self, objective: Objective, point: Point, memory: Any, wanted: Array) -> Any:
        return once_if(wanted, lambda _: self._init(objective, point), memory)

    def _restart(self, memory: Any, model: Secants, wanted: Array) -> Any:
        """Takes over the curvature that the stopping rule measured, if `wanted`."""
        return memory

    def _search(self, objective: Objective, start: Point, p: Vector, budget: Array) -> Search:
        max_evals = jnp.minimum(budget, self.max_search_evals)
        return line_search(objective, start, p, c1=self.c1, c2=self.c2, max_evals=max_evals)


def check_method(method: Any, bounds: Any = None) -> None:
    if not isinstance(method, Method):
        raise TypeError(
            f"`method` must be an object from `jax_ngmres.methods`, such as `methods.Fused()` or "
            f"`methods.Classic()`, not {method!r}."
        )
    if bounds is not None and not method._takes_bounds:
        raise ValueError(
            f"`methods.{type(method).__name__}` does not take `bounds`. Use `methods.Fused()`, "
            f"the default, or `Dense`, `LBFGS` or `SteepestDescent`."
        )
