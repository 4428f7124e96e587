"""The default method."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array

from jax_ngmres._arguments import checks as check
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._search.backtracking import Wolfe
from jax_ngmres._window.length import LENGTHS, SHORT, USUAL, Workload, affordable_window
from jax_ngmres._window.secants import Secants
from jax_ngmres.methods._fused_memory import FusedMemory, WindowLengths
from jax_ngmres.methods._method import Method
from jax_ngmres.methods._turn import FusedStepper

_SPARE_PAIRS = 2  # beyond one for each unknown; more save 2% of the evaluations, and cost time


@dataclasses.dataclass(frozen=True)
class Fused(Method):
    """N-GMRES at about one evaluation a step. This is our variant; `Classic` is the paper's.

    It finds the best combination of those recent steps that fit a convex quadratic, adds an L-BFGS
    step from there, and evaluates the loss only at the end of both.

    Attributes:
        window: The number of past steps kept, of which n unknowns use at most n + 2. Memory is
            two parameter copies for each. None, as in a plain `minimize`, uses 12 to 160: as many
            as the loss's cost pays for, within 32 MiB.
        trust: How far from a convex quadratic the recombined steps may be.
        preconditioner: `P(v, params, *args)`: an approximation to the inverse Hessian times `v`,
            which is a tree like `params`. It must be linear in `v` and positive definite, but
            may be off by a constant factor.
        c1: A trial is accepted if the loss falls by this share of what its slope promised.
        c2: An accepted trial ends the step if its slope is at most this share of the first.
            Otherwise the step goes on from there, further.
        max_search_evals: The most trials in one step.

    Examples:
        >>> method = ng.methods.Fused(window=5)
        >>> result = ng.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), jnp.zeros(3), method=method)
        >>> result.params.round(3).tolist()
        [1.0, 1.0, 1.0]
    """

    window: int | None = 20
    _: dataclasses.KW_ONLY
    trust: float = 0.3
    preconditioner: Callable[..., Any] | None = None
    c2: float = 0.9
    _takes_bounds = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.window is not None:
            check.window(self.window)
        check.between("trust", self.trust, 0, 1)
        if self.preconditioner is not None:
            check.function("preconditioner", self.preconditioner, "P(v, params, *args)")

    def _without_function(self) -> tuple["Fused", Callable[..., Any] | None]:
        if self.preconditioner is None:
            return self, None
        return dataclasses.replace(self, preconditioner=None), self.preconditioner

    def _stepper(self, load: Workload, num_probes: int = 0, stored: Any = None) -> FusedStepper:
        wolfe, window = Wolfe(self.c1, self.c2, self.max_search_evals), self.window
        if window is None:
            window = affordable_window(load)
        is_long = self.window is None and window > USUAL
        used = window if is_long else min(self.window or USUAL, load.size + _SPARE_PAIRS)

        # `Fused()` and `Fused(None)` take each other's states, and keep their shapes.
        is_usual = self.window in (None, USUAL) and isinstance(stored, FusedMemory)
        if is_usual and len(stored.whitener) in LENGTHS:
            window = len(stored.whitener)
        if self.window is None and load.is_cheap and (window == SHORT or load.can_pad):
            used = SHORT
        slots = max(used, num_probes)
        lengths = WindowLengths(used, slots, USUAL if is_long else slots, window)
        return FusedStepper(wolfe, self.trust, lengths, is_long)

    def _forgotten(
        self, objective: Objective, point: Point, memory: FusedMemory, wanted: Array
    ) -> FusedMemory:
        return memory.cleared(wanted)

    def _secants(self, memory: FusedMemory) -> Secants:
        return memory.secants


DEFAULT_METHOD = Fused(window=None)


def with_product(method: Method, wrap: Callable[[Any], Any]) -> Method:
    """For an adapter, which has its own way to pass a preconditioner its arguments."""
    if isinstance(method, Fused) and method.preconditioner is not None:
        return dataclasses.replace(method, preconditioner=wrap(method.preconditioner))
    return method
