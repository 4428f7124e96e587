"""Estimates what a traced function costs, as the count of the numbers that it reads and writes."""

from typing import Any

from jax.extend import core

# For work that a jaxpr does not show: about 0.1 ms on a CPU, as much as a call to Python takes.
UNSEEN_WORK = 2**19
_LEAST_WORK = 64  # for an equation, however small its operands
_CALLBACKS = "pure_callback", "io_callback"


def work(jaxpr: core.Jaxpr | None, of_callback: int = UNSEEN_WORK) -> int:
    """A loop of unknown length counts as one pass, and `UNSEEN_WORK` for the others."""
    if jaxpr is None:  # under `jax.disable_jit`
        return UNSEEN_WORK

    def of(eqn: Any) -> int:
        name, params = eqn.primitive.name, eqn.params
        if inner := sum(work(part, of_callback) for part in core.jaxprs_in_params(params)):
            return inner * params.get("length", 1) + UNSEEN_WORK * (name == "while")
        sizes = (getattr(atom.aval, "size", 0) for atom in (*eqn.invars, *eqn.outvars))
        return max(sum(sizes), _LEAST_WORK) + of_callback * (name in _CALLBACKS)

    return sum(map(of, jaxpr.eqns))
