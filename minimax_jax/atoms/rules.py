"""Recognise the operations that have a kink, each as the kink of a cone at stacked pieces."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..cones import KinkCone, Lorentz, Orthant
from ..trace.graph import Step, Value, exponent
from .squares import Squares, squares


@dataclasses.dataclass(frozen=True, eq=False)
class Kink:
    """A step whose result is sign · cone.kink(pieces), with a column of pieces for each entry."""

    step: Step
    cone: type[KinkCone]
    sign: float
    operands: tuple[Value, ...]
    pieces: Callable[..., Array]  # of the operands
    depth: int  # the pieces in a column
    even: bool = False  # an absolute value or a norm, which does not just rise with its operand
    numbers: tuple[tuple[float, ...], ...] = ()  # those of the program that `pieces` holds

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
    """A piece too low to square is a mask, as −∞ is."""
    return jnp.where(t < -(jnp.finfo(t.dtype).max ** 0.5), -jnp.inf, t)


def _columns(t: Array, axes: tuple[int, ...]) -> Array:
    moved = jnp.moveaxis(t, axes, tuple(range(len(axes))))
    return moved.reshape(math.prod(moved.shape[: len(axes)]), -1)


def _side_by_side(shape: tuple[int, ...], *operands: Any) -> Array:
    return jnp.stack([jnp.broadcast_to(operand, shape).ravel() for operand in operands])


def _norm(step: Step, parts: list[Squares]) -> Kink:
    def pieces(*operands: Array) -> Array:
        rows = [p.layers(t).reshape(p.depth, -1) for t, p in zip(operands, parts, strict=True)]
        return jnp.concatenate([jnp.zeros_like(rows[0][:1]), *rows])

    depth = 1 + sum(part.depth for part in parts)
    bases, numbers = tuple(part.base for part in parts), tuple(part.numbers for part in parts)
    return Kink(step, Lorentz, 1, bases, pieces, depth, even=True, numbers=numbers)


def recognise(step: Step) -> Kink | None:
    name, operands = step.name, step.operands
    if len(step.results) != 1 or not step.results[0].players:
        return None
    pair = functools.partial(_side_by_side, step.results[0].aval.shape)
    sign = -1 if name in ("min", "reduce_min") else 1
    if name == "abs":
        return Kink(step, Orthant, 1, operands, lambda t: pair(t, -t), 2, even=True)
    if name in ("max", "min"):
        return Kink(step, Orthant, sign, operands, lambda a, b: _masked(sign * pair(a, b)), 2)
    if name in ("reduce_max", "reduce_min"):
        axes = tuple(step.equation.params["axes"])
        depth = math.prod(operands[0].aval.shape[k] for k in axes)
        return Kink(
            step, Orthant, sign, operands, lambda t: _masked(sign * _columns(t, axes)), depth
        )
    if name == "hypot" and all(v.players for v in operands):  # beside a constant it is smooth
        return Kink(step, Lorentz, 1, operands, lambda a, b: pair(0, a, b), 3, even=True)
    with contextlib.suppress(RecursionError):  # thousands of terms, added up one by one
        if exponent(step) == 0.5 and (parts := squares(operands[0])):
            return _norm(step, parts)
    return None
