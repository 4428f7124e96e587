"""The self-scaled Broyden method of M. Al-Baali, JOTA 96 (1998), with the parameters of Urbán,
Stefanou and Pons, J. Comput. Phys. 523 (2025).

A pair enters H one step late. So one read of H serves both that update and the new direction.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import once_if
from jax_ngmres._search.chord import Pair
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector, matmul
from jax_ngmres._window.diagonal import first_diagonal
from jax_ngmres._window.scaling import far_end_stretch
from jax_ngmres._window.secants import Secants
from jax_ngmres._window.square import Placement, Square
from jax_ngmres.methods._method import SearchingMethod
from jax_ngmres.methods._stepper import Step

SUITABLE_SIZE = 5000  # unknowns; beyond that a pass over H takes longer than most losses
_MOST_BYTES = 8 << 30  # of H on one device; a step then takes about a second on a CPU
_LIFT = 16  # ulps added to H's diagonal by each write, to outweigh the rounding of the rest
_MENDING_LIFT = 256  # the same after a setback


class DenseMemory(NamedTuple):
    inverse: Square  # H
    s: Array  # the pair that H has yet to take in, scaled to sᵀy = 1; or zeros
    y: Array
    expected: Array  # sᵀH⁻¹s
    fall: Array  # of the loss in the last step, or 0
    has_pairs: Array  # else H is only a guess, or zero
    setbacks: Array  # attempts in a row that did not move


@dataclasses.dataclass(frozen=True)
class Dense(SearchingMethod):
    """A quasi-Newton method that keeps the whole inverse Hessian: n² numbers for n unknowns.

    It is for ill-conditioned losses of up to a few thousand unknowns that must be driven very
    low, such as those of physics-informed networks.

    Attributes:
        shard_along: An axis of the current mesh, over which to split the matrix by rows. By
            default it is split as the parameters are.

    Examples:
        >>> method = ng.methods.Dense()
        >>> result = ng.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), jnp.zeros(3), method=method)
        >>> result.params.round(3).tolist()
        [1.0, 1.0, 1.0]
    """

    _: dataclasses.KW_ONLY
    shard_along: str | None = None
    c2: float = 0.9
    _takes_bounds = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.shard_along, str | None):
            raise TypeError(f"`shard_along` must name a mesh axis, not be {self.shard_along!r}.")

    def _init(self, objective: Objective, point: Point) -> DenseMemory:
        place, dtype = Placement.of(point.x, self.shard_along), objective.layout.dtype
        if place.length**2 * dtype.itemsize > _MOST_BYTES * place.devices:
            most = int((_MOST_BYTES * place.devices / dtype.itemsize) ** 0.5)
            raise ValueError(
                f"`methods.Dense` keeps an n × n matrix, and its limit of {_MOST_BYTES >> 30} GiB "
                f"a device allows {most} unknowns in {dtype}, not {objective.layout.size}. Use "
                f"`methods.Fused()`, whose memory is linear in n."
            )
        blank, zero, no = jnp.zeros(place.length, dtype), jnp.zeros((), dtype), jnp.bool_(False)
        return DenseMemory(
            Square.of(place.zeros(dtype)), blank, blank, zero, zero, no, jnp.int32(0)
        )

    def _step(self, objective: Objective, point: Point, memory: DenseMemory, budget: Array) -> Step:
        place, projected = Placement.of(point.x, self.shard_along), objective.projected(point)
        g, guess = place.flat(projected.grad), place.flat(first_diagonal(projected, own_units=True))
        h_g, h_y = memory.inverse.products(jnp.stack([g, memory.y]))
        factor, terms, signs = _self_scaled(memory, h_y, objective)
        inverse = memory.inverse.updated(factor, terms, signs)
        h_g = factor * h_g + matmul(signs * matmul(terms, g), terms)
        slope = -matmul(g, h_g)

        # One setback is put down to rounding, and H is lifted. After two the guess gets a turn.
        descends = (slope < 0) | (point.error == 0)
        is_lost = ~jnp.isfinite(slope) | (~descends & ((memory.setbacks > 0) | ~memory.has_pairs))
        by_guess = is_lost | (memory.setbacks > 1)
        # The first trial expects the last step's fall again (Fletcher, Practical Methods, §2.6).
        length = jnp.where(memory.fall > 0, jnp.clip(2.02 * memory.fall / -slope, 0, 1), 1)
        p = jnp.where(by_guess, -guess * g, -length * h_g)
        search = self._search(objective, point, place.parts(p), budget)

        # A search also fails where only noise is left. H is to blame if the guess does better.
        has_gained = point.value - search.point.value > objective.noise(point.value)
        afresh, mend = is_lost | (by_guess & has_gained), ~search.moved & (memory.setbacks == 0)
        lift = (jnp.where(mend, _MENDING_LIFT, _LIFT) * vec.eps(point.x)).astype(g.dtype)
        inverse = once_if(
            afresh | mend | inverse.is_full,
            lambda inverse: inverse.written(~afresh, lift, jnp.where(afresh, guess, 0)),
            inverse,
        )

        s, y = map(place.flat, Pair.between(objective, point, search.point))
        descent, mean_curvature = -matmul(s, g), matmul(s, y)
        stretch = far_end_stretch(objective, point, search.point, -descent, mean_curvature)
        y, curvature = (stretch.astype(g.dtype) * v for v in (y, mean_curvature))
        usable = (curvature > 0) & jnp.isfinite(curvature + 1 / curvature) & (afresh | ~by_guess)
        unit = lax.rsqrt(curvature)
        multiple = search.step.astype(g.dtype) * jnp.where(by_guess, 1, length)  # s = −t·Hg
        updated = DenseMemory(
            inverse._replace(matrix=place.placed(inverse.matrix)),
            s=jnp.where(usable, unit * s, 0),
            y=jnp.where(usable, unit * y, 0),
            expected=jnp.where(usable, multiple * descent / curvature, 0),
            fall=descent - mean_curvature / 2,
            has_pairs=~afresh & (memory.has_pairs | signs.any()),
            setbacks=jnp.where(search.moved, 0, memory.setbacks + 1),
        )
        return Step.after(search, updated, afresh & memory.has_pairs, ~search.moved & by_guess)

    def _resume(self, point: Point, memory: DenseMemory) -> DenseMemory:
        """If the last solve ended stuck, that says nothing of H on new data."""
        return memory._replace(setbacks=jnp.where(memory.setbacks > 2, 0, memory.setbacks))

    def _restart(self, memory: DenseMemory, model: Secants, wanted: Array) -> DenseMemory:
        """Takes a whole Hessian. Of a partial one, the diagonal reopens any collapsed direction."""
        place = Placement.of(model.diagonal, self.shard_along)

        def adopt(old: DenseMemory) -> DenseMemory:
            if len(model.cross) == vec.size(model.diagonal):
                columns = jnp.eye(place.length, dtype=old.s.dtype)
                matrix = jax.vmap(lambda e: place.flat(model.times(place.parts(e))))(columns)
                inverse = Square.of(place.placed((matrix + matrix.T) / 2))
            else:
                inverse = old.inverse.written(added=place.flat(model.diagonal))
            blank = jax.tree.map(jnp.zeros_like, old)
            return blank._replace(inverse=inverse, has_pairs=jnp.bool_(True))

        return once_if(wanted, adopt, memory)

    def _diagonal(self, memory: DenseMemory, like: Vector) -> Vector:
        place = Placement.of(like, self.shard_along)
        diagonal = memory.inverse.diagonal()
        return place.parts(jnp.where(diagonal > 0, diagonal, 1))

    def _matrix(self, memory: DenseMemory) -> Array:
        return memory.inverse.written().matrix


def _self_scaled(
    memory: DenseMemory, h_y: Array, objective: Objective
) -> tuple[Array, Array, Array]:
    """The arguments of `Square.updated` for the last pair, in Urbán, Stefanou and Pons's terms."""
    h = matmul(memory.y, h_y)
    has_pair = (memory.expected > 0) & (h > 0)
    # A guessed H is first scaled to the curvature that its step met (Shanno and Phua, 1978).
    first = jnp.where(memory.has_pairs, 1, 1 / h)
    h_y, h, b = first * h_y, first * h, memory.expected / first

    a = jnp.maximum(b * h - 1, jnp.finfo(h.dtype).eps)
    rho = jnp.minimum(1, h / (1 + a + jnp.sqrt(a * (1 + a))))  # h(1 − √(a / (1 + a)))
    theta = jnp.maximum((rho - 1) / a, jnp.minimum(1 / rho, (1 - b) / b))
    sigma = jnp.maximum(1 + theta * a, rho)
    sigma_n, rho_plus = sigma ** (-1 / max(objective.layout.size - 1, 1)), jnp.minimum(1, 1 / b)
    tau = jnp.where(
        theta <= 0,
        jnp.minimum(rho_plus * sigma_n, sigma),
        rho_plus * jnp.minimum(sigma_n, 1 / theta),
    )
    phi = (1 - theta) / sigma
    if objective.box is not None:  # b is then only an estimate, and φ < 0 is safe only with b
        phi = jnp.maximum(phi, 0)

    weights = jnp.stack([-1 / (h * tau), phi * h / tau, jnp.ones_like(h)])
    rows = jnp.sqrt(abs(weights))[:, None] * jnp.stack([h_y, memory.s - h_y / h, memory.s])
    factor = jnp.where(has_pair, first / tau, 1)
    return factor, jnp.where(has_pair, rows, 0), jnp.where(has_pair, jnp.sign(weights), 0)
