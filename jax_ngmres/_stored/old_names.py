"""Keeps old pickles readable: they find each class or function by the name of its module."""

import importlib
import sys
import types
from typing import Any

import numpy as np

from jax_ngmres._solve.result import Outcome
from jax_ngmres._stored import old_results

# For each module that is gone, where the names that it held are now.
MOVED = {
    "_anderson": {"AndersonMemory": "_accelerate.anderson"},
    "_driver": {"State": "_solve.state"},
    "_gauss_newton.recombination": {"Past": "_gauss_newton.steps.recombination"},
    "_least_squares": {"Window": "_window.least_squares"},
    "_monitor": {"Progress": "_solve.monitor"},
    "_objective": {"Point": "_problem.point", "Scales": "_problem.point"},
    "_optax._ngmres": {"NgmresState": "_optax.ngmres", "ngmres": "_optax.ngmres"},
    "_optax._trail": {"Trail": "_optax.trail"},
    "_optax._with_ngmres": {
        "WithNgmresState": "_optax.with_ngmres",
        "with_ngmres": "_optax.with_ngmres",
    },
    "_records": {"Records": "_solve.state"},
    "_result": {"History": "_solve.history", "Result": "_solve.result", "Status": "_solve.status"},
    "_secants": {"Secants": "_window.secants"},
}

# The last field of these is missing in format 1. See `old_memory` for a pace of None.
_ADDED = {"AndersonMemory": None, "NgmresState": np.int32(0)}


class _OldModule(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        home = MOVED[self.__name__.removeprefix("jax_ngmres.")].get(name)
        if home is None:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        found = getattr(importlib.import_module(f"jax_ngmres.{home}"), name)
        return _with_added_field(found, _ADDED[name]) if name in _ADDED else found


def _with_added_field(record: Any, value: Any) -> type:
    """A class that makes a `record`, with `value` for its last field if the pickle has none."""

    class Opener:
        def __new__(cls, *fields: Any) -> Any:
            return record(*[*fields, value][: len(record._fields)])

    return Opener


def keep_readable() -> None:
    Outcome.__setstate__ = old_results.unpickle  # type: ignore[attr-defined]
    for old in MOVED:
        sys.modules[f"jax_ngmres.{old}"] = _OldModule(f"jax_ngmres.{old}")
