"""What the gradients at the two ends of a move say about the loss between them."""

from typing import Any, NamedTuple

from jax import Array

from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

_PARABOLA = 1e-3  # the trapezoid rule's relative error, below which the loss is taken for one


class Pair(NamedTuple):
    """A move s, and the change y of the gradient over it."""

    s: Vector
    y: Vector

    @classmethod
    def between(
        cls, objective: Objective, old: Point, new: Point, stays: Array | bool = False
    ) -> "Pair":
        """An entry that is active before and after is left out, so the pair is one of the others.

        If the solve `stays` at `old`, what is active there is active after too.
        """
        s, y, box = vec.subtract(new.x, old.x), vec.subtract(new.grad, old.grad), objective.box
        if box is None:
            return cls(s, y)
        active = vec.each(
            lambda a, b, s: a & (b | stays) & (s == 0), box.active(old), box.active(new), s
        )
        return cls(s, vec.without(active, y))


class Chord(NamedTuple):
    """The sums over a pair's entries that a step needs, for a move from x with gradient g.

    Lengths weigh each entry by its slope, so that they do not depend on any entry's unit.
    """

    slope: Array  # gᵀs
    curvature: Array  # yᵀs
    travel: Array  # Σ|gᵢsᵢ|
    reach: Array  # Σ|gᵢxᵢ|, the length of the point itself
    flattened: Array  # the part of `travel` in entries whose slope has vanished at the far end
    descent: Array  # has the sign of the slope along the direction in which the move set out
    onward: Array  # the slope at the far end, of the entries that no bound holds there
    stopped: Any = None  # the part of `travel` in the entries that one does hold
    y_d_y: Any = None  # yᵀDy, for a diagonal D
    s_b_s: Any = None  # sᵀD⁻¹s

    @classmethod
    def of(
        cls,
        objective: Objective,
        start: Point,
        end: Point,
        pair: Pair,
        direction: Vector,
        diagonal: Vector | None = None,
    ) -> "Chord":
        """`end` is on the line from `start` along `direction`, rounded and clipped."""
        (s, y), g, box = pair, objective.projected(start).grad, objective.box
        vanishing = objective.layout.eps**0.5
        slopes = vec.multiply(g, s)
        travel = vec.each(abs, slopes)
        is_steep = vec.each(lambda g, y: abs(g + y) > vanishing * abs(g), g, y)
        terms = {
            "slope": slopes,
            "curvature": vec.multiply(y, s),
            "travel": travel,
            "reach": vec.each(abs, vec.multiply(g, start.x)),
            "flattened": vec.without(is_steep, travel),
        }
        if diagonal is not None:
            terms["y_d_y"] = vec.each(lambda d, y: d * y * y, diagonal, y)
            terms["s_b_s"] = vec.each(lambda d, s: s / d * s, diagonal, s)
        if box is not None:
            terms["descent"] = vec.multiply(g, direction)
            terms["onward"] = vec.multiply(box.projected(end).grad, s)
            terms["stopped"] = vec.where(box.active(end), travel, vec.zeros_like(s))
        totals = (total.astype(start.value.dtype) for total in vec.sums(*terms.values()))
        sums = dict(zip(terms, totals, strict=True))
        straight = {"descent": sums["slope"], "onward": sums["slope"] + sums["curvature"]}
        return cls(**(straight | sums))

    def is_parabola(self, rise: Array, tolerance: Array | float = _PARABOLA) -> Array:
        """Whether a change of the loss by `rise` is what the two slopes predict."""
        misfit = rise - self.slope - self.curvature / 2
        return abs(misfit) < tolerance * abs(self.curvature)

    def ends_on_plateau(self, objective: Objective, start: Point, rise: Array) -> Array:
        """Whether the move has leapt to where the loss no longer feels the entries that moved.

        No later step could lead away from there, and a lower loss may have been passed. At a true
        minimum the slopes vanish too, but the loss is a parabola there, or has little left to lose.
        """
        eps = objective.layout.eps
        share, tolerance = 0.5, _PARABOLA
        if self.stopped is not None:
            # A bound is a likely place for a plateau, and a search may try it several times.
            share, tolerance = vec.select(self.stopped > 0, (0.01, eps**0.75), (share, tolerance))
        is_last = -rise <= eps**0.5 * objective.fall(start.value)
        return (
            (self.flattened > share * self.travel) & ~self.is_parabola(rise, tolerance) & ~is_last
        )
