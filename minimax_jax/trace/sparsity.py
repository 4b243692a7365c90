"""Find from its jaxpr which entries of a linear map can be other than zero.

The pattern may rest on a gather's indices, and on the integer arrays and single numbers that those
are computed from, but never on floating arrays. So it holds for all values of those.
"""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jax.interpreters.partial_eval import dce_jaxpr
from scipy import sparse

from .dependencies import Constant, Operands, Pattern, TooDense, Unknown, follow
from .identity import contents
from .interpreter import bind
from .structure import called_jaxpr, has_hidden_inputs

_REORDERING = "bcoo_transpose", "bcoo_sort_indices"  # their indices do not depend on the data


@dataclasses.dataclass
class Indices:
    """The leaves that a jaxpr reads, with a record of those that patterns rest on."""

    leaves: Sequence[Any]
    consulted: set[int]
    strict: bool = False  # whether to give up at a traced index, and not assume the worst
    missed: bool = False  # whether one was traced

    def constant(self, position: int) -> Constant:
        leaf = self.leaves[position]
        indexes = any(jnp.issubdtype(jnp.result_type(leaf), kind) for kind in (jnp.integer, bool))
        indexes |= isinstance(leaf, np.floating)  # as the program's constants are
        return functools.partial(self._read, position) if indexes else _unknown

    def _read(self, position: int) -> Any:
        leaf = self.leaves[position]
        self.consulted.add(position)
        if isinstance(leaf, jax.core.Tracer):
            self.missed = True
            raise TooDense if self.strict else Unknown
        return leaf

    def key(self) -> Hashable:
        """Equal keys give equal patterns."""
        leaves = {position: self.leaves[position] for position in sorted(self.consulted)}
        return tuple(
            (position, None if isinstance(leaf, jax.core.Tracer) else contents(leaf))
            for position, leaf in leaves.items()
        )


def _unknown() -> Any:
    raise Unknown


def _constant(value: Any) -> Constant:
    return _unknown if isinstance(value, jax.core.Tracer) else lambda: value


def _deferred(equation: JaxprEqn, operands: Operands) -> list[Constant]:
    """Results that are computed only if some index turns out to need them."""
    reorders = equation.primitive.name in _REORDERING
    if reorders:
        data: Any = equation.invars[0].aval
        operands = [lambda: np.zeros(data.shape, data.dtype), *operands[1:]]
    count = len(equation.outvars)
    if any(operand is _unknown for operand in operands):
        return [_unknown] * count
    results = functools.cache(lambda: bind(equation, [operand() for operand in operands]))
    deferred: list[Constant] = [functools.partial(lambda k: results()[k], k) for k in range(count)]
    return [_unknown, *deferred[1:]] if reorders else deferred


def _propagate(jaxpr: Any, constants: Sequence[Any], inputs: Operands) -> list[Any]:
    values = dict(zip(jaxpr.constvars, map(_constant, constants), strict=True))
    values.update(zip(jaxpr.invars, inputs, strict=True))
    last_use = {id(atom): eqn for eqn in jaxpr.eqns for atom in eqn.invars}
    last_use.update((id(atom), None) for atom in jaxpr.outvars)

    def read(atom: Any) -> Any:
        return _constant(atom.val) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands, called = list(map(read, equation.invars)), called_jaxpr(equation)
        if called is not None:
            inner = getattr(called, "jaxpr", called)
            results = _propagate(inner, getattr(called, "consts", ()), operands)
        elif equation.primitive.name == "device_put":
            results = operands
        elif has_hidden_inputs(equation):
            raise TooDense
        elif any(isinstance(operand, Pattern) for operand in operands):
            results = follow(equation, operands)
        else:
            results = _deferred(equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
        for atom in equation.invars:  # a long chain's patterns would not all fit in memory
            if last_use[id(atom)] is equation and not isinstance(atom, Literal):
                values.pop(atom, None)
    return list(map(read, jaxpr.outvars))


def find_pattern(linear_map: ClosedJaxpr, indices: Indices) -> Pattern:
    """The pattern of a jaxpr from `(*leaves, z, v)` to one vector that is linear in v.

    Raises `TooDense` if it, or that of a value on the way, is too large to store.
    """
    jaxpr, _ = dce_jaxpr(linear_map.jaxpr, [True], instantiate=True)
    (rows,), (columns,) = linear_map.out_avals[0].shape, linear_map.in_avals[-1].shape
    known = map(indices.constant, range(len(indices.leaves)))
    identity = sparse.eye_array(columns, dtype=bool, format="csr")
    with jax.ensure_compile_time_eval():
        (result,) = _propagate(jaxpr, linear_map.consts, [*known, _unknown, identity])
    return result if isinstance(result, Pattern) else Pattern((rows, columns), dtype=bool)
