"""Cuts a jaxpr at its pauses, and at the loops and branches that hold one.

What lies between those is a *piece*, which XLA can compile. An operation goes into the latest piece
that it can, so that few values pass through Python.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend import core
from jax.extend.core import JaxprEqn, Var

from jax_ngmres._runtime.pauses import PAUSE, Job, has_pause

_OPENING = "unstack", "convert_element_type", "bitcast_convert_type"
_CALLS = "jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"


class Block(NamedTuple):
    steps: list["Step"]
    results: list[Var]
    reads: set[Var]  # from outside it


class Step(NamedTuple):
    """A piece has `eqns`, and a pause a `job`. The first input of the others is their condition.

    A branch has a block for each case. A loop has one, which replaces its outputs at each pass.
    """

    inputs: list[Var]
    outputs: list[Var]
    eqns: Sequence[JaxprEqn] = ()
    job: Job | None = None
    blocks: Sequence[Block] = ()
    is_loop: bool = False

    @property
    def reads(self) -> set[Var]:
        inner = (block.reads for block in self.blocks)
        return set(self.inputs).union(*inner).difference(self.outputs)


def cut(traced: Any) -> tuple[list[Var], dict[Var, Any], Block]:
    """Its inputs, its constants and its body. No variable is defined twice."""
    cutter, inputs = _Cutter({}, []), _fresh(traced.jaxpr.invars)
    return inputs, cutter.constants, cutter.block(cutter.inlined(traced, inputs))


class _Cutter(NamedTuple):
    constants: dict[Var, Any]
    lines: list[JaxprEqn | Step]

    def inlined(self, called: Any, args: Sequence[Any]) -> list[Any]:
        """Adds its equations to `lines`, and gives its outputs."""
        jaxpr = getattr(called, "jaxpr", called)
        given = _fresh(jaxpr.constvars)
        self.constants.update(zip(given, getattr(called, "consts", ()), strict=True))
        names = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*given, *args), strict=True))

        def read(atoms: Iterable[Any]) -> list[Any]:
            return [names[x] if isinstance(x, Var) else x for x in atoms]

        for eqn in jaxpr.eqns:
            names.update(zip(eqn.outvars, self._added(eqn, read(eqn.invars)), strict=True))
        return read(jaxpr.outvars)

    def block(self, results: Sequence[Any]) -> Block:
        """Of the `lines` that its results or an effect need."""
        wanted = self._variables(results)
        lines, reads = _needed(self.lines, wanted)
        steps, waiting = list[Step](), list[JaxprEqn]()
        for line in (*lines, Step(wanted, [])):
            if not isinstance(line, Step):
                waiting.append(line)
                continue
            due, inputs = _needed(waiting, line.reads)
            done = {id(eqn) for eqn in due if not _opens_a_bundle(eqn)}
            waiting = [eqn for eqn in waiting if id(eqn) not in done]
            used = list(dict.fromkeys(x for eqn in due for x in _reads(eqn) if x in inputs))
            steps += [Step(used, [x for eqn in due for x in eqn.outvars], due)] * bool(due) + [line]
        return Block(steps[:-1], wanted, reads)

    def _added(self, eqn: JaxprEqn, args: list[Any]) -> list[Any]:
        name, params, outputs = eqn.primitive.name, eqn.params, _fresh(eqn.outvars)
        if not has_pause(eqn):
            self.lines.append(eqn.replace(invars=args, outvars=outputs))
        elif eqn.primitive is PAUSE:
            self.lines.append(Step(self._variables(args), outputs, job=params["job"]))
        elif name == "cond":
            cases = [(self._replace(lines=[]), case) for case in params["branches"]]
            blocks = [inner.block(inner.inlined(case, args[1:])) for inner, case in cases]
            self.lines.append(Step(self._variables(args[:1]), outputs, blocks=blocks))
        elif name == "while":
            self._add_loop(params, args, outputs)
        else:
            assert name in _CALLS, f"A `{name}` cannot pause."
            key = next(key for key in ("jaxpr", "call_jaxpr", "call") if key in params)
            return self.inlined(params[key], args)
        return outputs

    def _add_loop(self, params: dict[str, Any], args: list[Any], carry: list[Var]) -> None:
        """The condition is found before it and at the end of its body, where it needs no piece."""
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        inner = self._replace(lines=[])
        (enters,) = self.inlined(params["cond_jaxpr"], [*args[:first], *args[second:]])
        new = inner.inlined(params["body_jaxpr"], [*args[first:second], *carry])
        (repeats,) = inner.inlined(params["cond_jaxpr"], [*args[:first], *new])
        start, body = self._variables([enters, *args[second:]]), inner.block([repeats, *new])
        self.lines.append(Step(start, [Var(enters.aval), *carry], blocks=[body], is_loop=True))

    def _variables(self, atoms: Sequence[Any]) -> list[Var]:
        """With a constant for each literal."""
        names = [x if isinstance(x, Var) else Var(x.aval) for x in atoms]
        for name, atom in zip(names, atoms, strict=True):
            if isinstance(atom, core.Literal):
                self.constants[name] = np.array(atom.val, getattr(atom.aval, "dtype", None))
        return names


def _needed(lines: Sequence[Any], results: Iterable[Var]) -> tuple[list[Any], set[Var]]:
    """For those results, or for their effects; and the variables that they must be given."""
    needed, wanted = [], set(results)
    for line in reversed(lines):
        outputs = line.outputs if isinstance(line, Step) else line.outvars
        if getattr(line, "effects", None) or not wanted.isdisjoint(outputs):
            needed.append(line)
            wanted.difference_update(outputs)
            wanted.update(_reads(line))
    return needed[::-1], wanted


def _opens_a_bundle(eqn: JaxprEqn) -> bool:
    """Each piece does that for itself, so that one array passes and not all of its scalars."""
    called = eqn.params.get("name", eqn.primitive.name)
    return called in _OPENING and not any(getattr(x.aval, "shape", ()) for x in eqn.outvars)


def _reads(line: JaxprEqn | Step) -> Iterable[Var]:
    return line.reads if isinstance(line, Step) else [x for x in line.invars if isinstance(x, Var)]


def _fresh(variables: Iterable[Var]) -> list[Var]:
    return [Var(x.aval) for x in variables]
