"""Read a value as a sum of squares, whose root is a Euclidean norm."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..trace.graph import Step, Value, exponent
from ..trace.interpreter import bind
from ..trace.primitives import Kind


class Squares(NamedTuple):
    """The squares of `layers(base)`, summed over the `depth` entries of its first axis."""

    base: Value
    depth: int
    layers: Callable[[Array], Array]
    numbers: tuple[float, ...] = ()  # those of the program that are built into `layers`

    @classmethod
    def of(cls, base: Value) -> "Squares":
        return cls(base, 1, lambda t: t[None])

    def then(self, apply: Callable[[Array], Array]) -> "Squares":
        return self._replace(layers=lambda t: apply(self.layers(t)))

    def resting_on(self, number: float) -> "Squares":
        return self._replace(numbers=(*self.numbers, number))

    def times(self, factor: float) -> "Squares":
        return self.then(lambda v: factor * v).resting_on(factor)

    def summed(self, shape: tuple[int, ...], axes: tuple[int, ...], kept: list[int]) -> "Squares":
        depth = self.depth * math.prod(shape[k] for k in axes)
        order, rest = [0, *(k + 1 for k in (*axes, *kept))], [shape[k] for k in kept]
        return self.then(lambda v: v.transpose(order).reshape(depth, *rest))._replace(depth=depth)


def _scaled(step: Step) -> list[Squares]:
    for inner, scale in (step.operands, step.operands[::-1])[: 1 + (step.name == "mul")]:
        factor = scale.number or 0
        if factor > 0 and inner.aval.shape == step.results[0].aval.shape:
            root = factor ** (0.5 if step.name == "mul" else -0.5)
            return [part.times(root) for part in squares(inner)]
    return []


def squares(value: Value) -> list[Squares]:
    """The parts of the sum, or none if it is not written as one."""
    if (step := value.step) is None or not value.players:
        return []
    name, first, given = step.name, step.operands[0], step.equation.params
    shape = first.aval.shape
    if exponent(step) == 2 and shape == value.aval.shape:
        absolute = first.step and first.step.name == "abs"
        return [Squares.of(first.step.operands[0] if first.step and absolute else first)]
    if name == "dot_general" and first is step.operands[1]:
        (axes, other_axes), (batch, other_batch) = given["dimension_numbers"]
        alike = (*axes, *batch) == (*other_axes, *other_batch)
        if alike and len(axes) + len(batch) == len(shape):
            return [Squares.of(first).summed(shape, axes, list(batch))]
    if name == "reduce_sum":
        kept = [k for k in range(len(shape)) if k not in given["axes"]]
        return [part.summed(shape, given["axes"], kept) for part in squares(first)]
    if name == "add":
        terms = [term for term in step.operands if term.number != 0]  # as Python's `sum` starts
        parts = [squares(term) if term.aval.shape == value.aval.shape else [] for term in terms]
        return [part for term in parts for part in term] if all(parts) else []
    if step.kind in Kind.RESHAPE | Kind.BROADCAST | Kind.SLICE and len(step.operands) == 1:
        each = jax.vmap(lambda layer: bind(step.equation, [layer])[0])
        return [part.then(each) for part in squares(first)]
    if name == "select_n" and first.number is not None:  # as in `jnp.std`
        chosen = squares(step.operands[1 + int(first.number)])
        return [part.resting_on(first.number) for part in chosen]
    if name == "convert_element_type" and jnp.issubdtype(value.aval.dtype, jnp.floating):
        return squares(first)
    return _scaled(step) if name in ("mul", "div") else []
