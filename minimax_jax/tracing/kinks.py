"""Recognise the operations that have a kink, each as the kink of a cone at stacked pieces."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..cones import KinkCone, Lorentz, Orthant
from .graph import Step, Value

_Part = tuple[Value, tuple[int, ...], float]  # factor · Σ value² over some axes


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

    @property
    def result(self) -> Value:
        return self.step.results[0]

    @property
    def shape(self) -> tuple[int, int]:
        return self.depth, math.prod(self.result.aval.shape)

    @property
    def player(self) -> int:
        return min(self.result.players)


def number(value: Value) -> float | None:
    """The number that fills an array, if the program itself states it."""
    while value.step and value.step.name in ("convert_element_type", "broadcast_in_dim", "pvary"):
        if not jnp.issubdtype(value.aval.dtype, jnp.floating):
            return None
        value = value.step.operands[0]
    literal = value.literal
    return float(literal) if literal is not None and np.shape(literal) == () else None


def exponent(step: Step) -> float | None:
    """The power to which a step raises its first operand, if that is all it does."""
    if step.name == "pow":
        return number(step.operands[1])
    if step.name == "mul" and step.operands[0] is step.operands[1]:
        return 2
    return {"square": 2, "sqrt": 0.5}.get(step.name, step.equation.params.get("y"))


def _squares(value: Value) -> list[_Part] | None:
    """The value as a sum of squares, if it is written as one."""
    if (step := value.step) is None:
        return None
    name, first, given = (
        step.name,
        step.operands[0] if step.operands else value,
        step.equation.params,
    )
    if exponent(step) == 2:
        return [
            (first.step.operands[0] if first.step and first.step.name == "abs" else first, (), 1)
        ]
    if name == "dot_general" and first is step.operands[1]:
        contracted, batch = given["dimension_numbers"]
        whole = sorted((*contracted[0], *batch[0])) == list(range(first.aval.ndim))
        alike = contracted[0] == contracted[1] and list(batch[0]) == list(batch[1])
        return [(first, tuple(contracted[0]), 1)] if whole and alike and len(batch[0]) < 2 else None
    if name == "reduce_sum" and (parts := _squares(first)):
        kept = [[k for k in range(t.aval.ndim) if k not in axes] for t, axes, _ in parts]
        if all(len(axes) == first.aval.ndim for axes in kept):
            pairs = zip(parts, kept, strict=True)
            return [(t, (*a, *(k[i] for i in given["axes"])), c) for (t, a, c), k in pairs]
    if name == "add" and all(v.aval.shape == value.aval.shape for v in step.operands):
        left, right = map(_squares, step.operands)
        return left + right if left and right else None
    if name in ("mul", "div"):
        for inner, scale in (step.operands, step.operands[::-1])[: 1 + (name == "mul")]:
            factor = number(scale) or 0
            if factor > 0 and inner.aval.shape == value.aval.shape and (parts := _squares(inner)):
                return [(t, a, c * factor if name == "mul" else c / factor) for t, a, c in parts]
    if name in ("broadcast_in_dim", "reshape") and first.aval.size == value.aval.size:
        return _squares(first) if given.get("dimensions") is None else None  # as `keepdims` adds
    return None


def _columns(t: Array, axes: tuple[int, ...]) -> Array:
    moved = jnp.moveaxis(t, axes, tuple(range(len(axes))))
    return moved.reshape(math.prod(moved.shape[: len(axes)]), -1)


def _side_by_side(shape: tuple[int, ...], *operands: Any) -> Array:
    return jnp.stack([jnp.broadcast_to(operand, shape).ravel() for operand in operands])


def _norm(step: Step, parts: list[_Part]) -> Kink:
    def pieces(*operands: Array) -> Array:
        rows = [c**0.5 * _columns(t, a) for t, (_, a, c) in zip(operands, parts, strict=True)]
        return jnp.concatenate([jnp.zeros_like(rows[0][:1]), *rows])

    depth = 1 + sum(math.prod(t.aval.shape[k] for k in axes) for t, axes, _ in parts)
    return Kink(step, Lorentz, 1, tuple(t for t, _, _ in parts), pieces, depth, even=True)


def recognise(step: Step) -> Kink | None:
    name, operands = step.name, step.operands
    if len(step.results) != 1 or not step.results[0].players:
        return None
    pair = functools.partial(_side_by_side, step.results[0].aval.shape)
    sign = -1 if name in ("min", "reduce_min") else 1
    if name == "abs":
        return Kink(step, Orthant, 1, operands, lambda t: pair(t, -t), 2, even=True)
    if name in ("max", "min"):
        return Kink(step, Orthant, sign, operands, lambda a, b: sign * pair(a, b), 2)
    if name in ("reduce_max", "reduce_min"):
        axes = tuple(step.equation.params["axes"])
        depth = math.prod(operands[0].aval.shape[k] for k in axes)
        return Kink(step, Orthant, sign, operands, lambda t: sign * _columns(t, axes), depth)
    if name == "hypot":
        return Kink(step, Lorentz, 1, operands, lambda a, b: pair(0, a, b), 3, even=True)
    with contextlib.suppress(RecursionError):  # thousands of terms, added up one by one
        if exponent(step) == 0.5 and (parts := _squares(operands[0])):
            return _norm(step, parts)
    return None
