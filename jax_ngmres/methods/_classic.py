"""Algorithm 1 of H. De Sterck, Steepest Descent Preconditioning for Nonlinear GMRES
Optimization (arXiv:1106.4426)."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jax_ngmres._arguments import checks as check
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._trees import vector as vec
from jax_ngmres._window.least_squares import Window
from jax_ngmres.methods import _preconditioners as preconditioners
from jax_ngmres.methods._method import Method, SearchingMethod
from jax_ngmres.methods._steepest_descent import downhill
from jax_ngmres.methods._stepper import Step

# The author's shift. It shapes the iterates, so it is the same in every dtype.
_RIDGE = 1e-12


class ClassicMemory(NamedTuple):
    window: Window  # differences of consecutive accepted iterates
    preconditioner: Any  # an optax optimizer's state


@dataclasses.dataclass(frozen=True)
class Classic(SearchingMethod):
    """The paper's N-GMRES: precondition, recombine the window, search towards the result.

    Attributes:
        preconditioner: Step I. `"sd"` is a short step along −g and `"sdls"` a line search along
            it. Or a function `M(params, *args) -> params`, or an optax optimizer.
        window: The number of past iterates recombined.
        delta: The longest step of `"sd"`.
        recombine: `"residual"` minimises the linearised gradient's norm, as in the paper.
            `"objective"` minimises the quadratic model (Riseth's O-ACCEL, arXiv:1710.05200).

    Examples:
        >>> method = ng.methods.Classic("sdls")
        >>> result = ng.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), jnp.zeros(3), method=method)
        >>> result.params.round(3).tolist()
        [1.0, 1.0, 1.0]
    """

    preconditioner: str | Callable[..., Any] | optax.GradientTransformation = "sd"
    window: int = 20
    delta: float = 1e-4
    recombine: str = "residual"

    def __post_init__(self) -> None:
        super().__post_init__()
        preconditioners.validate(self.preconditioner)
        check.window(self.window)
        check.between("delta", self.delta, 0, float("inf"))
        check.choice("recombine", self.recombine, ("residual", "objective"))

    @property
    def _monotone(self) -> bool:
        return self.preconditioner == "sdls"

    def _without_function(self) -> tuple[Method, Callable[..., Any] | None]:
        if not callable(self.preconditioner):
            return self, None
        stand_in = preconditioners.traced_elsewhere
        return dataclasses.replace(self, preconditioner=stand_in), self.preconditioner

    def _init(self, objective: Objective, point: Point) -> ClassicMemory:
        state = preconditioners.init(self.preconditioner, objective, point)
        return ClassicMemory(Window.empty(point.x, self.window), state)

    def _step(self, objective: Objective, u: Point, memory: ClassicMemory, budget: Array) -> Step:
        galerkin = self.recombine == "objective"

        def with_difference(window: Window, v: Point) -> Window:
            return window.with_newest(
                vec.subtract(v.x, u.x), vec.subtract(v.grad, u.grad), galerkin
            )

        # Step I: the preliminary iterate ū = M(u).
        u_bar, state, spent = self._precondition(objective, u, memory.preconditioner, budget)

        # Step II: û − ū. With ū − u, the consecutive differences span the paper's ū − uⱼ.
        window = with_difference(memory.window.advance(), u_bar)
        p = window.recombine(u_bar.grad, galerkin, _RIDGE)

        # Step III: search from ū towards û if that descends; otherwise restart from ū.
        search = self._search(objective, u_bar, p, budget - spent)
        moved = vec.differ(search.point.x, u.x)
        restart = ~(search.slope < 0) | ~moved
        window = with_difference(window, search.point).cleared(restart)

        # An optimizer that stands still, as in a warm-up, may move next time.
        stateless = not preconditioners.is_optimizer(self.preconditioner)
        stuck = ~moved & (memory.window.size == 0) & stateless
        step = Step.after(search, ClassicMemory(window, state), restart, stuck)
        return step._replace(num_evals=spent + search.num_evals, moved=moved)

    def _precondition(
        self, objective: Objective, u: Point, state: Any, budget: Array
    ) -> tuple[Point, Any, Array]:
        """ū, the preconditioner's new state, and the evaluations spent."""
        if self.preconditioner == "sdls":
            search = self._search(objective, u, downhill(u), budget)
            return search.point, state, search.num_evals
        if self.preconditioner == "sd":
            x, spent = vec.add(u.x, downhill(u, self.delta)), jnp.int32(0)
        else:
            x, state, spent = preconditioners.apply(self.preconditioner, objective, u, state)
        u_bar = objective.evaluate(objective.layout.round(x))
        usable = u_bar.finite & vec.is_finite(x)
        return vec.select(usable, u_bar, u), state, spent + 1
