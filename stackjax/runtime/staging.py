"""Compiling a user's function without compiling the solvers that it calls all over again.

`jax.jit` would make one program of a loss and its solves, and a new one for each new loss. Here the
function is traced, and cut where it calls a solver. Each solver is a program that knows nothing of the loss.
The small pieces between them are known by their outline, and take what they close over as arguments.
"""

import functools
import hashlib
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from stackjax.runtime.outlines import outline
from stackjax.runtime.pooling import pooled_p
from stackjax.runtime.programs import Executable, Program, executable, placeholders, signature
from stackjax.runtime.waiting import announced

_SECONDS_A_NUMBER = 1e-8  # for a piece whose time nothing else estimates


def staged(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.jit`, for concrete arguments. It sees what `function` closes over as it is at first call."""
    traced: dict[Any, _Stages] = {}

    def run(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        with jax.disable_jit(False):
            if (key := (structure, tuple(map(jax.typeof, leaves)))) not in traced:
                with announced():
                    # A new function each time, or JAX would remember what an old one closed over.
                    trace = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)
                    traced[key] = _cut(*trace(*arguments))
            return traced[key].run(leaves)

    return run


def by_text(function: Callable[..., Any], *arguments: Any) -> Executable:
    """The program of this function for these arguments: an old one, if that has the same text."""
    leaves, structure = jax.tree.flatten(arguments)
    with announced():
        lowered = jax.jit(function, keep_unused=True).lower(
            *jax.tree.unflatten(structure, placeholders(leaves))
        )
    text = lowered.as_text()
    if "callback" in text:  # the text only numbers the Python functions that it calls
        return Executable(lambda: lowered)
    key = (hashlib.sha256(text.encode()).digest(), structure, lowered.out_tree, signature(leaves))
    return executable(key, lambda: lowered)


class _Piece(NamedTuple):
    inputs: Sequence[Any]
    outputs: Sequence[Any]
    run: Callable[..., Any]


class _Stages(NamedTuple):
    program: Any
    pieces: list[_Piece]
    results: Any

    def run(self, leaves: list[Any]) -> Any:
        jaxpr = self.program.jaxpr
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*self.program.consts, *leaves], strict=True))

        def read(atom: Any) -> Any:
            return np.asarray(atom.val, atom.aval.dtype) if hasattr(atom, "val") else values[atom]

        for piece in self.pieces:
            values.update(zip(piece.outputs, piece.run(*map(read, piece.inputs)), strict=True))
        return jax.tree.unflatten(self.results, list(map(read, jaxpr.outvars)))


def _cut(program: Any, shapes: Any) -> _Stages:
    jaxpr, pieces = program.jaxpr, list[_Piece]()
    needed = set(_variables(jaxpr.outvars))
    for large, group in itertools.groupby(reversed(jaxpr.eqns), _is_solver):
        equations = list(group)[::-1]
        for piece in (
            [_solver(each) for each in reversed(equations)] if large else [_glue(jaxpr, equations, needed)]
        ):
            pieces.append(piece)
            needed.update(_variables(piece.inputs))
    return _Stages(program, pieces[::-1], jax.tree.structure(shapes))


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _is_solver(equation: Any) -> bool:
    """The primitive, or a `jit` round it: JAX caches that one's trace, so its parameters repeat."""
    return (equation.primitive is pooled_p or equation.primitive.name == "jit") and _solves(equation)


def _solves(equation: Any) -> bool:
    inner = (each for jaxpr in core.jaxprs_in_params(equation.params) for each in jaxpr.eqns)
    return equation.primitive is pooled_p or any(map(_solves, inner))


def _solver(equation: Any) -> _Piece:
    if equation.primitive is pooled_p:
        run = functools.partial(pooled_p.impl, **equation.params)
    else:
        run = functools.partial(
            _nested.run, primitive=equation.primitive, params=tuple(equation.params.items())
        )
    return _Piece(equation.invars, equation.outvars, run)


def _stackjax_batch(*operands: Any, primitive: Any, params: Any) -> Any:
    return primitive.bind(*operands, **dict(params))


def _nested_seconds(*_: Any, primitive: Any, params: Any) -> float:
    inner = (each for jaxpr in core.jaxprs_in_params(dict(params)) for each in jaxpr.eqns)
    return sum(
        each.params["kernel"].seconds([atom.aval for atom in each.invars])
        if each.primitive is pooled_p
        else _nested_seconds(primitive=each.primitive, params=each.params)
        for each in inner
    )


_nested = Program(_stackjax_batch, _nested_seconds, storable=False)


def _glue(jaxpr: Any, equations: list[Any], needed: set[Any]) -> _Piece:
    made = dict.fromkeys(variable for equation in equations for variable in equation.outvars)
    read = dict.fromkeys(_variables(atom for equation in equations for atom in equation.invars))
    inputs, outputs = [each for each in read if each not in made], [each for each in made if each in needed]
    numbers: dict[Any, Any] = {}

    def as_argument(atom: Any) -> Any:
        """A number in the loss may be another one next time, which should not make another program."""
        if not (isinstance(atom, core.Literal) and atom.aval.dtype.kind == "f"):  # type: ignore[attr-defined]
            return atom
        numbers[variable := core.Var(atom.aval)] = atom
        return variable

    equations = [each.replace(invars=list(map(as_argument, each.invars))) for each in equations]
    part = jaxpr.replace(
        constvars=[],
        invars=[*inputs, *numbers],
        outvars=outputs,
        eqns=equations,
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    seconds = _SECONDS_A_NUMBER * sum(math.prod(getattr(each.aval, "shape", ())) for each in made)
    programs: dict[Any, Executable] = {}

    def between_solves(*operands: Any) -> Any:
        return jax.core.eval_jaxpr(part, (), *operands)

    def run(*operands: Any) -> Any:
        if (key := signature(list(operands))) not in programs:
            stand_ins = placeholders(list(operands))
            try:
                programs[key] = executable(
                    (outline(part), key), lambda: jax.jit(between_solves).lower(*stand_ins)
                )
            except TypeError:
                programs[key] = by_text(between_solves, *operands)
        return programs[key](seconds, *operands)

    return _Piece([*inputs, *numbers.values()], outputs, run)
