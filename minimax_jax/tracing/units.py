"""Apply a linear map to a unit vector without multiplying by its zeros.

Most Hessian-vector products begin with a matrix times the direction. For a unit vector that is one
of the matrix's columns, which saves a whole matrix product when a Hessian is formed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from .identity import bind

# These move or drop entries, so their result has one nonzero entry at most if their operand has.
_MOVING = frozenset("slice reshape squeeze transpose rev neg convert_element_type copy".split())
_WORTHWHILE = 10_000  # entries of the matrix; a smaller product is not worth the kernels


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


def _evaluate(
    closed: ClosedJaxpr, operands: Sequence[Any], lone: Sequence[bool]
) -> tuple[list[Any], list[bool]]:
    """The results, and which of them have one nonzero entry at most, as `lone` operands have."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *operands], strict=True))
    flags = dict(zip(jaxpr.invars, lone, strict=True))

    def read(atoms: Sequence[Any]) -> tuple[list[Any], list[bool]]:
        found = [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]
        return found, [not isinstance(atom, Literal) and flags.get(atom, False) for atom in atoms]

    for equation in jaxpr.eqns:
        name, (inputs, lone) = equation.primitive.name, read(equation.invars)
        if name == "jit" and any(lone):
            results, lone = _evaluate(equation.params["jaxpr"], inputs, lone)
        elif name == "dot_general" and sum(lone) == 1 and _pays(inputs, lone.index(True)):
            results, lone = _pick(equation, inputs, lone.index(True)), [False]
        else:
            results = bind(equation, inputs)
            lone = [name in _MOVING and lone[0]] * len(results)
        values.update(zip(equation.outvars, results, strict=True))
        flags.update(zip(equation.outvars, lone, strict=True))
    return read(jaxpr.outvars)


def _pays(operands: Sequence[Array], side: int) -> bool:
    return jnp.size(operands[1 - side]) >= _WORTHWHILE and jnp.size(operands[side]) > 1


def at_unit(linear_map: Callable[[Array], Any], unit: Array) -> Any:
    """`linear_map(unit)`, for a vector that has one nonzero entry."""
    closed, shapes = jax.make_jaxpr(linear_map, return_shape=True)(unit)
    return jax.tree.unflatten(jax.tree.structure(shapes), _evaluate(closed, [unit], [True])[0])
