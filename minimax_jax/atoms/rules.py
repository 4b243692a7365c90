"""The table of atoms. Each rule states an operation as the least a with e·a − t in a cone.

For the non-negative cone that is the largest entry of t, and for the second-order cone the norm.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..cones.base import Cone
from ..cones.polyhedral import NonNegativeCone
from ..cones.second_order import SecondOrderCone
from ..trace.graph import Step, Value, exponent
from .squares import squares


@dataclasses.dataclass(frozen=True, eq=False)
class Kink:
    """A step whose result is sign · a, with a column of arguments t for each of its entries."""

    step: Step
    cone: type[Cone]
    sign: float
    operands: tuple[Value, ...]
    arguments: Callable[..., Array]  # of the operands
    depth: int  # the arguments in a column
    even: bool = False  # an absolute value or a norm, which does not just rise with its operand
    numbers: tuple[tuple[float, ...], ...] = ()  # those of the program that `arguments` holds

    @property
    def result(self) -> Value:
        return self.step.results[0]

    @property
    def shape(self) -> tuple[int, int]:
        return self.depth, math.prod(self.result.aval.shape)

    @property
    def player(self) -> int:
        return min(self.result.players)


def _masked(t: Array) -> Array:
    """An argument too low to square is a mask, as −∞ is."""
    return jnp.where(t < -(jnp.finfo(t.dtype).max ** 0.5), -jnp.inf, t)


def _columns(t: Array, axes: tuple[int, ...]) -> Array:
    moved = jnp.moveaxis(t, axes, tuple(range(len(axes))))
    return moved.reshape(math.prod(moved.shape[: len(axes)]), -1)


def _side_by_side(step: Step, *operands: Any) -> Array:
    shape = step.results[0].aval.shape
    return jnp.stack([jnp.broadcast_to(operand, shape).ravel() for operand in operands])


def _norm(step: Step) -> Kink | None:
    try:
        parts = squares(step.operands[0]) if exponent(step) == 0.5 else []
    except RecursionError:  # thousands of terms, added up one by one
        parts = []
    if not parts:
        return None

    def arguments(*operands: Array) -> Array:
        rows = [p.layers(t).reshape(p.depth, -1) for t, p in zip(operands, parts, strict=True)]
        return jnp.concatenate([jnp.zeros_like(rows[0][:1]), *rows])

    depth = 1 + sum(part.depth for part in parts)
    bases, numbers = tuple(part.base for part in parts), tuple(part.numbers for part in parts)
    return Kink(step, SecondOrderCone, 1, bases, arguments, depth, even=True, numbers=numbers)


def _absolute(step: Step) -> Kink:
    pair = functools.partial(_side_by_side, step)
    return Kink(step, NonNegativeCone, 1, step.operands, lambda t: pair(t, -t), 2, even=True)


def _larger(sign: float, step: Step) -> Kink:
    def arguments(a: Array, b: Array) -> Array:
        return _masked(sign * _side_by_side(step, a, b))

    return Kink(step, NonNegativeCone, sign, step.operands, arguments, 2)


def _largest(sign: float, step: Step) -> Kink:
    axes = tuple(step.equation.params["axes"])
    depth = math.prod(step.operands[0].aval.shape[k] for k in axes)
    return Kink(
        step,
        NonNegativeCone,
        sign,
        step.operands,
        lambda t: _masked(sign * _columns(t, axes)),
        depth,
    )


def _hypotenuse(step: Step) -> Kink | None:
    if not all(v.players for v in step.operands):  # beside a constant it is smooth
        return None
    triple = functools.partial(_side_by_side, step, 0)
    return Kink(step, SecondOrderCone, 1, step.operands, triple, 3, even=True)


RULES: dict[str, Callable[[Step], Kink | None]] = {
    "abs": _absolute,
    "max": functools.partial(_larger, 1),
    "min": functools.partial(_larger, -1),
    "reduce_max": functools.partial(_largest, 1),
    "reduce_min": functools.partial(_largest, -1),
    "hypot": _hypotenuse,
    "sqrt": _norm,
    "pow": _norm,
}


def recognise(step: Step) -> Kink | None:
    rule = RULES.get(step.name)
    return rule(step) if rule and len(step.results) == 1 and step.results[0].players else None
