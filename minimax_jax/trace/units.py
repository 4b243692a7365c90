"""Apply a linear map to a unit vector without multiplying by its zeros.

Most Hessian-vector products begin with a matrix times the direction. For a unit vector that is one
of the matrix's columns, which saves a whole matrix product when a Hessian is formed.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..unstable import JaxprEqn
from .interpreter import bind, interpret
from .primitives import Kind, kind_of

# These move or drop entries, so their result has one nonzero entry at most if their operand has.
_MOVING = Kind.CAST | Kind.RESHAPE | Kind.SLICE | Kind.NEGATE
_WORTHWHILE = 10_000  # entries of the matrix; a smaller product is not worth the kernels


class _Lone(NamedTuple):
    """It has one nonzero entry at most."""

    array: Array


def _arrays(values: Sequence[Any]) -> list[Any]:
    return [value.array if isinstance(value, _Lone) else value for value in values]


def _pick(equation: JaxprEqn, operands: Sequence[Array], side: int) -> list[Array]:
    """A `dot_general` whose operand on this `side` has one nonzero entry at most."""
    unit, matrix = operands[side], operands[1 - side]
    contracted = equation.params["dimension_numbers"][0]
    for own, other in zip(contracted[side], contracted[1 - side], strict=True):
        across = tuple(axis for axis in range(unit.ndim) if axis != own)
        place = lax.argmax(jnp.abs(unit).sum(across), 0, jnp.int32)
        unit = lax.dynamic_slice_in_dim(unit, place, 1, own)
        matrix = lax.dynamic_slice_in_dim(matrix, place, 1, other)
    return bind(equation, (matrix, unit) if side else (unit, matrix))


def _pays(operands: Sequence[Array], side: int) -> bool:
    return jnp.size(operands[1 - side]) >= _WORTHWHILE and jnp.size(operands[side]) > 1


def _apply(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    name, arrays = equation.primitive.name, _arrays(operands)
    lone = [k for k, operand in enumerate(operands) if isinstance(operand, _Lone)]
    if name == "jit" and lone:
        return interpret(equation.params["jaxpr"], operands, _apply)
    if name == "dot_general" and len(lone) == 1 and _pays(arrays, lone[0]):
        return _pick(equation, arrays, lone[0])
    results = bind(equation, arrays)
    return list(map(_Lone, results)) if kind_of(equation) in _MOVING and lone else results


def at_unit(linear_map: Callable[[Array], Any], unit: Array) -> Any:
    """`linear_map(unit)`, for a vector that has one nonzero entry."""
    closed, shapes = jax.make_jaxpr(linear_map, return_shape=True)(unit)
    results = _arrays(interpret(closed, [_Lone(unit)], _apply))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
