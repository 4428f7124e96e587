"""What `Fused` remembers: a window of secant pairs, and which of them it may recombine."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._linalg import ring
from jax_ngmres._problem.point import Point
from jax_ngmres._search.chord import Pair
from jax_ngmres._trees.vector import Vector
from jax_ngmres._window import trust
from jax_ngmres._window.scaling import Scaling
from jax_ngmres._window.secants import Direction, Secants
from jax_ngmres.methods._decisions import Decision


class WindowLengths(NamedTuple):
    used: int  # the pairs that a step is made from
    slots: int  # the pairs that there is room for; a stopping rule's probes may need more
    trusted: int  # the most that may be recombined; it divides `slots`
    stored: int  # the room in a state that users keep


class FusedMemory(NamedTuple):
    secants: Secants
    whitener: Array  # see `trust`; at work it may be a shorter ring, of the newest pairs
    moved: Array  # in the last attempt

    @classmethod
    def empty(cls, point: Point, slots: int, trusted: int) -> "FusedMemory":
        whitener = jnp.zeros((trusted, trusted), point.x[0].dtype)
        return cls(Secants.empty(point, slots), whitener, jnp.bool_(True))

    def resized(self, slots: int, trusted: int) -> "FusedMemory":
        """With the newest pairs that fit."""
        secants, whitener, moved = self
        head = secants.head
        if len(secants.cross) != slots:
            secants = secants.resized(ring.Resize.of(head, len(secants.cross), slots))
        if (len(self.secants.cross), len(whitener)) != (slots, trusted):
            whitener = ring.Resize.of(head, len(whitener), trusted, secants.head)(whitener, 0, 1)
        return FusedMemory(secants, whitener, moved)

    def cleared(self, wanted: Array) -> "FusedMemory":
        whitener = jnp.where(wanted, 0, self.whitener)
        return self._replace(secants=self.secants.cleared(wanted), whitener=whitener)

    def direction(
        self,
        grad: Vector,
        conjugate: Array,
        initial: Callable[[Vector], tuple[Vector, Array]] | None,
    ) -> Direction:
        """See `Secants.direction`. α minimises the quadratic that the trusted pairs sample."""
        head, s_dot_g = self.secants.head, self.secants.s_dot_g
        alpha = trust.solve(self.whitener, -ring.newest(s_dot_g, head, len(self.whitener)))
        alpha = ring.among_older(jnp.where(conjugate, 0, alpha), head, len(s_dot_g))
        return self.secants.direction(grad, alpha, conjugate, initial)

    def with_pair(
        self,
        pair: Pair,
        scaling: Scaling,
        slope: Array,
        far_grad: Vector,
        y_dot_s: Array | None,
        decision: Decision,
        lengths: WindowLengths,
        tolerance: float,
    ) -> "FusedMemory":
        """The one update of the window. A usable pair whose end is not taken is a probe's."""
        secants, border = self.secants.push(pair, scaling, far_grad, y_dot_s)
        is_new = scaling.usable & (border.ages == 0)
        unmoved = jnp.where(is_new, scaling.s * slope.astype(scaling.s.dtype), self.secants.s_dot_g)
        secants = secants._replace(
            s_dot_g=jnp.where(decision.takes_point, secants.s_dot_g, unmoved)
        )

        window: Array | int = lengths.used
        if lengths.slots > lengths.used:
            window = jnp.where(decision.is_accepted, lengths.used, lengths.slots)
            secants = secants.newest(border.ages < window)
        row, column, ages = (ring.newest(line, secants.head, lengths.trusted) for line in border)
        whitener = trust.extend(self.whitener, row, column, ages, window, tolerance)
        whitener = jnp.where(scaling.usable, whitener, self.whitener)
        return FusedMemory(
            secants.cleared(decision.empties_window),
            jnp.where(decision.has_failed | decision.empties_window, 0, whitener),
            decision.is_accepted | (self.moved & ~decision.has_failed),
        )
