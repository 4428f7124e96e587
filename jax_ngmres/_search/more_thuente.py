"""The scalar logic of Moré and Thuente's line search: which step to try next.

J. J. Moré and D. J. Thuente, Line search algorithms with guaranteed sufficient decrease,
ACM TOMS 20 (1994). The safeguards are those of their MINPACK-2 version.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._trees.vector import select

_LEAST_GROWTH, _MOST_GROWTH = 1.1, 4.0
_SHRINK = 0.66
BACK_OFF = 0.1


class Sample(NamedTuple):
    """The loss along the line: its rise since step 0, and its slope."""

    step: Array
    rise: Array
    slope: Array

    def tilted(self, slope: Array) -> "Sample":
        return Sample(self.step, self.rise - self.step * slope, self.slope - slope)


class Interval(NamedTuple):
    best: Sample
    other: Sample
    trial: Array
    bracketed: Array
    tilting: Array  # in the paper's first stage, before any step with a decrease and an upturn
    width: Array
    previous_width: Array
    wall: Array  # the latest step at which the loss was not finite

    @classmethod
    def start(cls, slope: Array, trial: Array) -> "Interval":
        zero, far = jnp.zeros_like(slope), jnp.full_like(slope, jnp.inf)
        origin = Sample(zero, zero, slope)
        return cls(origin, origin, trial, jnp.bool_(False), jnp.bool_(True), far, far, far)


def narrow(interval: Interval, new: Sample, required_slope: Array) -> Interval:
    """Takes in the sample at `interval.trial` and chooses the next trial."""
    best, other = interval.best, interval.other
    decreased = new.rise <= new.step * required_slope
    tilting = interval.tilting & ~(decreased & (new.slope >= 0))
    tilt = jnp.where(tilting & (new.rise <= best.rise) & ~decreased, required_slope, 0)
    tilted_best, tilted_new = best.tilted(tilt), new.tilted(tilt)

    higher = tilted_new.rise > tilted_best.rise
    turned = jnp.sign(tilted_new.slope) * jnp.sign(tilted_best.slope) < 0
    trial = _interpolate(
        tilted_best, other.tilted(tilt), tilted_new, higher, turned, interval.bracketed
    )
    bracketed = interval.bracketed | higher | turned
    best, other = select(higher, (best, new), (new, select(turned, best, other)))

    width = jnp.abs(other.step - best.step)
    slow = (width >= _SHRINK * interval.previous_width) | ~jnp.isfinite(trial)
    trial = jnp.where(bracketed & slow, (best.step + other.step) / 2, trial)
    past_wall = (trial - interval.wall) * (best.step - interval.wall) <= 0
    trial = jnp.where(past_wall, (best.step + interval.wall) / 2, trial)
    width = jnp.where(bracketed, width, jnp.inf)
    narrowed = Interval(
        best, other, trial, bracketed, tilting, width, interval.width, interval.wall
    )

    retreat = interval.best.step + BACK_OFF * (new.step - interval.best.step)
    # A rise so steep that the next trial rounds to the best step says no more than infinity does.
    eps, origin = jnp.finfo(trial.dtype).eps, interval.best.step
    towering = higher & (jnp.abs(trial - origin) <= 8 * eps * jnp.abs(new.step - origin))
    usable = jnp.isfinite(new.rise) & jnp.isfinite(new.slope) & ~towering
    return select(usable, narrowed, interval._replace(trial=retreat, wall=new.step))


def _interpolate(
    best: Sample, other: Sample, new: Sample, higher: Array, turned: Array, bracketed: Array
) -> Array:
    """The four cases of the paper's section 4."""
    flatter = jnp.abs(new.slope) < jnp.abs(best.slope)
    a, b = select(higher, (best, new), (new, select(turned | flatter, best, other)))
    fraction, curved = _cubic_minimum(a, b)
    cubic = a.step + fraction * (b.step - a.step)
    span = best.step - new.step
    secant = new.step + new.slope / (new.slope - best.slope) * span

    # Case 1, a higher value.
    quadratic = best.step - span * best.slope / ((new.rise - best.rise) / span + best.slope) / 2
    nearer = jnp.abs(cubic - best.step) <= jnp.abs(quadratic - best.step)
    case_1 = jnp.where(nearer, cubic, (cubic + quadratic) / 2)

    # Case 2, the slope changed sign.
    case_2 = jnp.where(jnp.abs(cubic - new.step) > jnp.abs(secant - new.step), cubic, secant)

    # Case 3, the slope shrank.
    farthest = jnp.where(bracketed, other.step, new.step - _MOST_GROWTH * span)
    least = jnp.where(best.step == 0, 0, new.step - _LEAST_GROWTH * span)
    beyond = jnp.where((fraction < 0) & curved, cubic, farthest)
    cubic_nearer = jnp.abs(beyond - new.step) < jnp.abs(secant - new.step)
    inside = jnp.where(cubic_nearer, beyond, secant)
    limit = new.step + _SHRINK * (other.step - new.step)
    inside = jnp.where(span < 0, jnp.minimum(inside, limit), jnp.maximum(inside, limit))
    outside = jnp.clip(jnp.where(cubic_nearer, secant, beyond), least, farthest)
    case_3 = jnp.where(bracketed, inside, outside)

    # Case 4, the slope grew.
    case_4 = jnp.where(bracketed, cubic, farthest)
    return jnp.where(higher, case_1, jnp.where(turned, case_2, jnp.where(flatter, case_3, case_4)))


def _cubic_minimum(a: Sample, b: Sample) -> tuple[Array, Array]:
    """The minimiser of the cubic through two samples, as a fraction of the way from a to b.

    Also says whether the cubic has a minimum at all.
    """
    theta = 3 * (a.rise - b.rise) / (b.step - a.step) + a.slope + b.slope
    size = jnp.maximum(jnp.abs(theta), jnp.maximum(jnp.abs(a.slope), jnp.abs(b.slope)))
    discriminant = (theta / size) ** 2 - (a.slope / size) * (b.slope / size)
    gamma = jnp.sign(b.step - a.step) * size * jnp.sqrt(jnp.maximum(discriminant, 0))
    return (gamma - a.slope + theta) / (2 * gamma - a.slope + b.slope), discriminant > 0
