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
from scipy import sparse

from ..unstable import ClosedJaxpr, JaxprEqn, dce_jaxpr
from .dependencies import Constant, Operands, Pattern, TooDense, Unknown, follow
from .identity import contents
from .interpreter import bind, interpret
from .primitives import Kind, called_jaxpr, has_hidden_inputs, kind_of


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
        return functools.partial(self._read, position) if indexes else unknown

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


def unknown() -> Any:
    raise Unknown


def known(value: Any) -> Constant:
    return unknown if isinstance(value, jax.core.Tracer) else lambda: value


def _deferred(equation: JaxprEqn, operands: Operands) -> list[Constant]:
    """Results that are computed only if some index turns out to need them."""
    reorders = kind_of(equation) is Kind.SPARSE_REORDER
    if reorders:
        data: Any = equation.invars[0].aval
        operands = [lambda: np.zeros(data.shape, data.dtype), *operands[1:]]
    count = len(equation.outvars)
    if any(operand is unknown for operand in operands):
        return [unknown] * count
    results = functools.cache(lambda: bind(equation, [operand() for operand in operands]))
    deferred: list[Constant] = [functools.partial(lambda k: results()[k], k) for k in range(count)]
    return [unknown, *deferred[1:]] if reorders else deferred


def follow_or_defer(equation: JaxprEqn, operands: Operands) -> list[Any]:
    if (called := called_jaxpr(equation)) is not None:
        return interpret(called, operands, follow_or_defer, known)
    if equation.primitive.name == "device_put":
        return list(operands)
    if has_hidden_inputs(equation):
        raise TooDense
    moves = any(isinstance(operand, Pattern) for operand in operands)
    return follow(equation, operands) if moves else _deferred(equation, operands)


def find_pattern(
    linear_map: ClosedJaxpr, indices: Indices, output: int = 0, span: slice = slice(None)
) -> Pattern:
    """The pattern of one `output` of a jaxpr from `(*leaves, z, v)` to vectors linear in v.

    Its columns are the entries `span` of v. Raises `TooDense` if it, or that of a value on the
    way, is too large to store.
    """
    wanted = [k == output for k in range(len(linear_map.out_avals))]
    jaxpr, _ = dce_jaxpr(linear_map.jaxpr, wanted, instantiate=True)
    (rows,), (size,) = linear_map.out_avals[output].shape, linear_map.in_avals[-1].shape
    leaves = map(indices.constant, range(len(indices.leaves)))
    identity = sparse.eye_array(size, dtype=bool, format="csr")[:, span]
    with jax.ensure_compile_time_eval():
        inputs = [*map(known, linear_map.consts), *leaves, unknown, identity]
        (result,) = interpret(jaxpr, inputs, follow_or_defer, known)
    return result if isinstance(result, Pattern) else Pattern((rows, identity.shape[1]), dtype=bool)
