"""Lets `jax.export` serialise a function that returns a result or a state."""

import dataclasses
import json
from collections.abc import Callable
from typing import Any

import jax

from jax_ngmres._accelerate.anderson import AndersonMemory
from jax_ngmres._accelerate.pace import Pace
from jax_ngmres._accelerate.result import FixedPointResult
from jax_ngmres._curve_fit.data import Data
from jax_ngmres._curve_fit.fitting import Settings
from jax_ngmres._curve_fit.result import CurveFit
from jax_ngmres._gauss_newton.state import Memory
from jax_ngmres._gauss_newton.steps.recombination import Past
from jax_ngmres._gauss_newton.with_step.pacing import Pacing
from jax_ngmres._gauss_newton.with_step.result import StepResult
from jax_ngmres._gauss_newton.with_step.state import StepMemory
from jax_ngmres._optax.ngmres import NgmresState
from jax_ngmres._optax.trail import Trail
from jax_ngmres._optax.with_ngmres import WithNgmresState
from jax_ngmres._problem.point import Point, Scales
from jax_ngmres._solve.history import History
from jax_ngmres._solve.result import Asked, Result
from jax_ngmres._solve.state import Records, State
from jax_ngmres._stored.old_results import as_asked_today
from jax_ngmres._uncertainty.derived import Derived
from jax_ngmres._uncertainty.report import Uncertainty
from jax_ngmres._uncertainty.spread import Spread
from jax_ngmres._window.least_squares import Window
from jax_ngmres._window.secants import Secants
from jax_ngmres._window.square import Square
from jax_ngmres.cp import Decomposition
from jax_ngmres.methods._classic import ClassicMemory
from jax_ngmres.methods._dense import DenseMemory
from jax_ngmres.methods._fused_memory import FusedMemory
from jax_ngmres.methods._ncg import NCGMemory

_RECORDS: tuple[type, ...] = (
    *(State, Point, Records, Scales, History, NgmresState, WithNgmresState, Trail),
    *(FusedMemory, Secants, DenseMemory, Square, ClassicMemory, Window, NCGMemory),
    *(AndersonMemory, Pace, Memory, Past, StepMemory, Pacing),
    *(Spread, Derived, Data),
)


def register() -> None:
    """The names are part of what users store, so they do not follow a class that moves."""
    for record in _RECORDS:
        jax.export.register_namedtuple_serialization(
            record, serialized_name=f"jax_ngmres.{record.__name__}"
        )
    for outcome in (Result, FixedPointResult, StepResult, Decomposition):
        _register_node(outcome, dataclasses.asdict, lambda fields: as_asked_today(Asked(**fields)))
    _register_node(Uncertainty, list, tuple)
    _register_node(CurveFit, _without_model, _as_settings)


def _register_node(node: Any, to_json: Callable[[Any], Any], back: Callable[[Any], Any]) -> None:
    jax.export.register_pytree_node_serialization(
        node,
        serialized_name=f"jax_ngmres.{node.__name__}",
        serialize_auxdata=lambda static: json.dumps(to_json(static)).encode(),
        deserialize_auxdata=lambda text: back(json.loads(text)),
    )


def _without_model(static: tuple[Settings]) -> dict[str, Any]:
    """Python functions cannot be stored."""
    return vars(static[0]) | {"f": None, "jac": None}


def _as_settings(fields: dict[str, Any]) -> tuple[Settings]:
    fields |= {name: tuple(fields[name]) for name in ("names", "free")}
    return (Settings(**fields),)
