"""A sweep that learns its own ridge, for a tensor with missing entries.

ALS solves a row that has few observations as if it were known exactly, and so overfits. Variational
Bayes mends that (Zhao, Zhang and Cichocki, IEEE TPAMI 37, 2015). Here each entry of a factor has a
mean and a standard deviation, and each column a normal prior whose variance is learned. The ridge
is the noise's variance over the prior's, so it vanishes with the noise: an exact fit stays exact.

The noise's variance is taken as `temper` times the mean squared error. Above 1 that allows for data
that are not quite of the model's form (Bhattacharya, Pati and Yang, Ann. Statist. 47, 2019).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres.cp._als import Sweep, balancing, explained, improved, last_gain
from jax_ngmres.cp._inputs import Tensor
from jax_ngmres.cp._starts import revived

_LEAST_POWER = 0.1  # of a usual column's, added to each prior so that none collapses
_CRUSHED = 0.01  # a weight, as a share of the error


class Posterior(NamedTuple):
    means: list[Array]
    deviations: list[Array]
    error: Array  # the root of the expected squared error

    @classmethod
    def at(cls, factors: list[Array]) -> "Posterior":
        """The first sweep is then plain ALS."""
        deviations = [jnp.zeros_like(factor.real) for factor in factors]
        return cls(factors, deviations, jnp.sum(deviations[0]))


class Learning(NamedTuple):
    """A `Posterior`, and two leaves that are carried along."""

    means: list[Array]
    deviations: list[Array]
    error: Array
    is_settled: Array
    exempt_for: Array  # for each component, the sweeps that it has left to find its place


class VariationalSweep(NamedTuple):
    of_means: Sweep
    deviations: list[Array]
    spread: Array  # what the deviations add to the squared error
    complexity: Array  # the loss is the expected squared error times the exponential of this


def variational_sweep(
    old: Posterior, tensor: Tensor, nonnegative: bool, temper: Array, is_exempt: Array
) -> VariationalSweep:
    """Lowers the loss, which is the negative evidence bound at the best noise, exponentiated.

    A component that `is_exempt` is solved by plain ALS.
    """
    observed = tensor.num_observed
    assert observed is not None
    factors, variances = list(old.means), [deviation**2 for deviation in old.deviations]
    count, limits = jnp.maximum(observed, 1), jnp.finfo(old.error.dtype)
    rank, noise = factors[0].shape[1], jnp.where(is_exempt, 0, temper * old.error**2 / count)
    least = _LEAST_POWER * (float(math.prod(tensor.shape)) / count / rank) ** (1 / len(factors))
    contract, gram_of, total_of = tensor.contractor(), tensor.row_grams(), tensor.counter()
    identity, first_order = jnp.eye(rank, dtype=factors[0].dtype), 0 * old.error
    for mode, before in enumerate(factors):
        target, gram = contract([factor.conj() for factor in factors], mode), gram_of(factors, mode)
        moments = [abs(f) ** 2 + v for f, v in zip(factors, variances, strict=True)]
        expected = total_of(moments, mode)  # the diagonal of the Gram matrix, with the variances
        precision = expected + noise / _prior(moments[mode], least)
        system = jnp.where(identity != 0, precision[:, None], gram)
        factors[mode] = improved(before, system, target, nonnegative)
        variances[mode] = noise / (precision + limits.tiny)
        first_order += jnp.sum(variances[mode] * expected)

    last, squares = factors[-1], abs(factors[-1]) ** 2
    plain = jnp.diagonal(gram, axis1=1, axis2=2).real
    spread = jnp.sum((squares + variances[-1]) * expected - squares * plain)
    spread = jnp.where(first_order < limits.eps**0.5, first_order, spread)  # that cancels
    fit = explained(last, gram, target), last_gain(before, last, gram)

    powers = [jnp.sum(abs(f) ** 2 + v, axis=0) for f, v in zip(factors, variances, strict=True)]
    ratios = balancing(jnp.sqrt(jnp.stack(powers)))
    factors = [factor * ratio for factor, ratio in zip(factors, ratios, strict=True)]
    variances = [variance * ratio**2 for variance, ratio in zip(variances, ratios, strict=True)]
    # Twice the divergence from the prior: how much narrower each entry is than its column.
    divergence = sum(
        jnp.sum(jnp.log(_prior(abs(f) ** 2 + v, least) / jnp.maximum(v, limits.eps**3)))
        for f, v in zip(factors, variances, strict=True)
    )
    deviations = list(map(jnp.sqrt, variances))
    return VariationalSweep(Sweep(factors, *fit), deviations, spread, temper * divergence / count)


def with_crushed_revived(old: Posterior) -> tuple[Posterior, Array]:
    """Fresh columns for the components that the ridge has taken to zero, and which those are.

    Zero attracts under any ridge. So a component that was crushed while the error was still large
    would stay so, even if it is all that the fit now lacks.
    """
    norms = jnp.stack([jnp.linalg.norm(mean, axis=0) for mean in old.means])
    is_crushed = jnp.prod(norms, axis=0) < _CRUSHED * old.error
    means, deviations = ([jnp.where(is_crushed, 0, part) for part in parts] for parts in old[:2])
    return Posterior(revived(means), deviations, old.error), is_crushed


def _prior(moments: Array, least: Array) -> Array:
    return (jnp.sum(moments, axis=0) + least) / len(moments)
