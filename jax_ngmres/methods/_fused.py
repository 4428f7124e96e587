"""The default method."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._arguments import checks as check
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._window import ring, trust
from jax_ngmres._window.secants import Pair, Secants
from jax_ngmres.methods._method import Method, Step

_PAIRS_PER_UNKNOWN = 2  # a full window saves 2% of the evaluations, and takes twice as long


class FusedMemory(NamedTuple):
    secants: Secants
    whitener: Array  # see `trust`
    moved: Array  # in the last attempt


@dataclasses.dataclass(frozen=True)
class Fused(Method):
    """N-GMRES at about one evaluation a step. This is our variant; `Classic` is the paper's.

    It recombines the trusted part of the window on the linear model, without evaluating there,
    takes an L-BFGS step from that virtual point, and searches once along the sum.

    Attributes:
        window: The number of past steps kept. Memory is two parameter copies for each.
        trust: How far from a convex quadratic the recombined steps may be.

    Example:
        >>> method = ng.methods.Fused(window=5)
        >>> result = ng.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), jnp.zeros(3), method=method)
        >>> result.params.round(3).tolist()
        [1.0, 1.0, 1.0]
    """

    window: int = 20
    _: dataclasses.KW_ONLY
    trust: float = 0.3
    c2: float = 0.9
    _takes_bounds = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check.window(self.window)
        check.between("trust", self.trust, 0, 1)

    def _init(self, objective: Objective, point: Point) -> FusedMemory:
        secants = Secants.empty(point, self.window)
        return FusedMemory(secants, jnp.zeros_like(secants.cross), jnp.bool_(True))

    def _for_size(self, size: int) -> "Fused":
        return dataclasses.replace(self, window=min(self.window, _PAIRS_PER_UNKNOWN * size))

    def _fitted(self, memory: FusedMemory) -> FusedMemory:
        secants, whitener, moved = memory
        if len(whitener) == self.window:
            return memory
        resize = ring.Resize.of(secants.head, len(whitener), self.window)
        by_age = jnp.pad(whitener, [(0, self.window), (0, 0)])[: self.window]
        return FusedMemory(secants.resized(resize), resize(by_age, 1), moved)

    def _resume(self, point: Point, memory: FusedMemory) -> FusedMemory:
        return memory._replace(secants=memory.secants.at(point))

    def _restart(self, memory: FusedMemory, model: Secants, wanted: Array) -> FusedMemory:
        no_trust = jnp.where(wanted, 0, memory.whitener)
        return memory._replace(secants=memory.secants.replaced_by(model, wanted), whitener=no_trust)

    def _secants(self, memory: FusedMemory) -> Secants:
        return memory.secants

    def _step(self, objective: Objective, point: Point, memory: FusedMemory, budget: Array) -> Step:
        secants, whitener, moved_before = memory
        projected = objective.projected(point)
        secants = secants.primed(projected, own_units=True)
        alpha = trust.solve(whitener, -secants.s_dot_g)
        direction = secants.direction(projected, alpha)
        search = self._search(objective, point, direction.p, budget)

        # A failure ends all trust. That is remedy enough if recombination spoiled descent.
        restart = ~search.moved & ((search.num_evals > 0) | ~moved_before)
        pair = Pair.at_far_end(objective, point, search)
        updated = secants.push(
            objective, pair, direction, search, clear=restart, adapt_diagonal=True
        )
        whitener = trust.extend(whitener, updated.cross, updated.head, self.trust)

        memory = FusedMemory(updated, whitener, search.moved)
        return Step.after(search, memory, restart, stuck=~search.moved & secants.is_empty)


DEFAULT_METHOD = Fused()
