"""Chooses how the Jacobian is held: dense, sparse, or only as products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jax_ngmres._arguments import checks as check
from jax_ngmres._arguments.functions import call_step
from jax_ngmres._jacobian.colouring import MOST_IN_A_ROW
from jax_ngmres._jacobian.dense import LIMITS, MOST_RANK, DenseSource, is_too_large, num_shards
from jax_ngmres._jacobian.patterns import (
    Structure,
    checked_pattern,
    structure_for,
    structure_found,
    structure_of,
)
from jax_ngmres._jacobian.probing import Prober
from jax_ngmres._jacobian.products import ProductSource
from jax_ngmres._jacobian.residuals import NO_SUCH_MODE, Function, Residuals, with_direction
from jax_ngmres._jacobian.sparse import SparseJacobian
from jax_ngmres._jacobian.variation import Variation
from jax_ngmres._linalg.factor import DenseFactor
from jax_ngmres._linalg.on_host import HostFactor
from jax_ngmres._problem.box import Box
from jax_ngmres._problem.rows import num_entries
from jax_ngmres._runtime import varying
from jax_ngmres._runtime.closure import close
from jax_ngmres._runtime.cost import work
from jax_ngmres._runtime.drivers import PYTHON, driver
from jax_ngmres._runtime.settings import exact_products
from jax_ngmres._runtime.transforms import is_debugged
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import num_unknowns, on_one_device
from jax_ngmres._trees.vector import Vector

_KINDS = "dense", "sparse", "matrix_free"
_FEW_UNKNOWNS, _CHEAP_FLOPS = 100, 2**25  # a dense step then takes milliseconds
_LEAST_BUDGET = 100  # a factor that costs fewer products than twice this is made at once
# The flops that a factorisation does while a product reads or writes one number.
_SPARSE_SPEED, _DENSE_SPEED = 2, 30


class Preference(NamedTuple):
    """The user's `jacobian` and `preconditioner`."""

    jacobian: Any = None
    preconditioner: Callable[..., Any] | None = None

    @classmethod
    def checked(cls, jacobian: Any, preconditioner: Any) -> "Preference":
        if isinstance(jacobian, str):
            check.choice("jacobian", jacobian, _KINDS)
        if preconditioner is None:
            return cls(jacobian)
        check.function("preconditioner", preconditioner, "preconditioner(v, params, *args)")
        if jacobian is not None and not cls(jacobian).is_for("matrix_free"):
            raise ValueError("`preconditioner` is for matrix-free steps. Leave `jacobian` out.")
        return cls("matrix_free", preconditioner)

    def is_for(self, kind: str) -> bool:
        return isinstance(self.jacobian, str) and self.jacobian == kind


def chosen_source(
    function: Function, residuals: Residuals, preference: Preference, seeks_root: bool
) -> DenseSource | ProductSource:
    """`function` is packed. A matrix-free source may have traced it again, leaf by leaf."""
    height, width = num_entries(residuals.shapes), num_unknowns(function.params)
    fits = not is_too_large(function, residuals)
    if preference.is_for("dense") and not fits:
        raise ValueError(f'With `jacobian="dense"`, J may have {LIMITS}. Leave `jacobian` out.')
    if preference.is_for("dense") or (
        preference.jacobian is None and fits and _is_cheap(height, width)
    ):
        return DenseSource.of(function, residuals)
    is_square = seeks_root and height == width
    if preference.is_for("matrix_free"):
        return _matrix_free(function, residuals, is_square, preference.preconditioner)
    if preference.jacobian is not None:
        return _sparse(function, ProductSource.of(function, residuals, is_square), preference)
    try:
        source = ProductSource.of(function, residuals, is_square)
    except NO_SUCH_MODE:
        if not fits:
            raise
        return DenseSource.of(function, residuals)

    prober = _prober(function, source)
    if prober and (structure := structure_found(prober, is_square, insists=False)):
        # Under `jit` or `vmap` a pattern that moves cannot be found again.
        is_stuck = not prober.is_bare and prober.variation == Variation.MOVES
        if structure.factor and not (is_stuck and not prober.lasts(structure.pattern)):
            budget = _budget(source, structure.factor.flops / _SPARSE_SPEED)
            budget *= budget >= _LEAST_BUDGET and isinstance(structure.factor, HostFactor)
            return _with(source, structure)._replace(
                may_vary=bool(prober.variation), first_budget=budget
            )
    if not fits:
        return _matrix_free(function, residuals, is_square, None)
    is_defined = source.forward is not None and (prober is None or prober.is_defined())
    if not is_defined or 2 * height <= width or width > MOST_RANK:
        return DenseSource.of(function, residuals)
    factor = DenseFactor(is_square, (height, width))
    cost = factor.flops / _DENSE_SPEED + width * work(residuals.values.program.jaxpr)
    return source._replace(factor=factor, first_budget=max(_budget(source, cost), 1))


def _is_cheap(height: int, width: int) -> bool:
    if jax.export.is_symbolic_dim(height) or is_debugged():
        return True
    shorter = min(height, width)
    return shorter <= _FEW_UNKNOWNS or height * width * shorter <= _CHEAP_FLOPS


def _budget(source: ProductSource, cost: float) -> int:
    """The Krylov iterations that cost half as much. Each reads a few dozen vectors."""
    iteration = 2 * work(source.residuals.values.program.jaxpr) + 40 * source.layout.size
    return int(min(cost / iteration / 2, 2**30))


def _prober(function: Function, source: ProductSource) -> Prober | None:
    forward = source.forward
    if forward is None or forward.program.jaxpr is None or varying.is_manual():
        return None
    data = (*jax.tree.leaves(function.params), *forward.captured)
    if not Prober.can_run(forward) or max(map(num_shards, data)) > 1:
        return None
    layout = Layout.of(function.params, packed=True)
    return Prober(source.residuals.values, forward, layout.unknowns(function.params), layout.dtype)


def _sparse(function: Function, source: ProductSource, preference: Preference) -> ProductSource:
    may_vary = False
    if preference.is_for("sparse"):
        structure = structure_found(
            prober := required_prober(function, source), source.is_square, True
        )
        may_vary = bool(prober.variation)
    else:
        shape = num_entries(source.residuals.shapes), source.layout.size
        structure = structure_of(checked_pattern(preference.jacobian, shape), source.is_square)
    if structure is None or structure.factor is None:
        raise ValueError(
            f"The Jacobian of `{function.name}` is not sparse enough: its factor would not fit in "
            f'memory. Leave `jacobian` out, or pass "matrix_free" with a `preconditioner`.'
        )
    return _with(source, structure)._replace(may_vary=may_vary)


def _with(source: ProductSource, structure: Structure) -> ProductSource:
    return source._replace(colouring=structure.colouring, factor=structure.factor)


def with_true_pattern(jacobian: Any, box: Box | None) -> Any:
    """Where its pattern has failed, Python's driver finds the one that holds."""
    is_stale = isinstance(jacobian, SparseJacobian) and jacobian.holds is not None
    if not (is_stale and driver() is PYTHON and jacobian.source.may_vary):
        return jacobian
    source, x, rows, _ = jacobian.products
    prober = Prober(source.residuals.values, source.forward, list(x), x[0].dtype)
    if (pattern := prober.pattern_here(MOST_IN_A_ROW)) is not None:
        structure = structure_for(prober, pattern, source.is_square)
        jacobian = _with(source, structure).jacobian(x, rows, box) if structure.factor else jacobian
    return jacobian.with_source(jacobian.source._replace(may_vary=jacobian.holds is None))


def required_prober(function: Function, source: ProductSource) -> Prober:
    if (prober := _prober(function, source)) is None:
        raise ValueError(
            f"The pattern of `{function.name}` cannot be found here. That takes a forward-mode "
            f"derivative, one device, and integer data that are not traced. Find it with "
            f"`sparsity(...)` outside `jit`, and pass it as `jacobian`."
        )
    return prober


def _matrix_free(
    function: Function, residuals: Residuals, is_square: bool, preconditioner: Any
) -> ProductSource:
    if not on_one_device(function.params):
        function = function._replace(packed=False)
        residuals = Residuals.of(function)
    source = ProductSource.of(function, residuals, is_square)
    if preconditioner is None:
        return source
    traced = close(_preconditioned, with_direction, function, preconditioner)
    return source._replace(preconditioner=traced)


def _preconditioned(pair: tuple[Vector, Vector], function: Function, preconditioner: Any) -> Vector:
    layout = Layout.of(function.params, function.packed)
    params, v = (layout.unpack(part, function.params) for part in pair)
    with exact_products():
        return layout.pack(call_step("preconditioner", preconditioner, v, (params, *function.args)))
