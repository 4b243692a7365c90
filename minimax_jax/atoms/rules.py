"""The table of atoms. Each rule states an operation as the least a with e·a − t in a cone.

For the non-negative cone that is the largest entry of t, and for the second-order cone the norm.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..cones.base import Cone
from ..cones.polyhedral import NonNegativeCone
from ..cones.second_order import SecondOrderCone
from ..numerics import ratio
from ..trace.graph import Step, Value

MOST_ARGUMENTS = 2**22  # of an atom that repeats its operand's entries; each step reads them often


@dataclasses.dataclass(frozen=True, eq=False)
class Levels:
    """The sum of the k largest of t is the least Σ max(t, q) − (n − k)·q over the *level* q.

    Each level is a hidden entry of its player's variable, since no single cone bounds it.
    """

    counts: tuple[int, ...]  # the k
    sign: float
    shape: tuple[int, int]  # n, and how many such vectors there are

    @property
    def size(self) -> int:
        return len(self.counts) * self.shape[1]

    def _others(self, like: Array) -> Array:
        """n − k, for each k."""
        return jnp.asarray([[self.shape[0] - k] for k in self.counts], like.dtype)

    def _grid(self, columns: Array) -> Array:
        return columns.reshape(len(self.counts), *self.shape)

    def best(self, t: Array) -> Array:
        ordered = jnp.sort(self.sign * lax.stop_gradient(t).reshape(self.shape), 0)
        places = self.shape[0] - np.array(self.counts)
        return ((ordered[places] + ordered[places - 1]) / 2).ravel()

    def arguments(self, t: Array, q: Array) -> Array:
        pair = self.sign * t.reshape(1, *self.shape), q.reshape(len(self.counts), 1, -1)
        return _masked(jnp.stack(jnp.broadcast_arrays(*pair)).reshape(2, -1))

    def total(self, a: Array, q: Array) -> Array:
        return self._grid(a).sum(1) - self._others(q) * q.reshape(len(self.counts), -1)

    def balanced(self, slope: Array) -> Array:
        """The nearby slopes that give t a total weight of k, so that no force is left on q."""
        on_t, on_q = map(self._grid, slope)
        others = self._others(slope)[..., None]
        spare = jnp.maximum(1 - ratio(others, on_q.sum(1, keepdims=True)), 0) * on_q
        excess = (
            jnp.maximum(1 - ratio(self.shape[0] - others, on_t.sum(1, keepdims=True)), 0) * on_t
        )
        moved = (spare - excess).ravel()
        return slope + jnp.stack([moved, -moved])


@dataclasses.dataclass(frozen=True, eq=False)
class Kink:
    """A step whose result is sign · a, with a column of arguments t for each of its entries."""

    step: Step
    cone: type[Cone]
    sign: float
    arguments: Callable[..., Array]  # of the step's operands
    depth: int  # the arguments in a column
    even: bool = False  # an absolute value or a norm, which does not just rise with its operand
    levels: Levels | None = None  # if so, the result is their total, and not a itself

    @property
    def result(self) -> Value:
        return self.step.result

    @property
    def shape(self) -> tuple[int, int]:
        return self.depth, math.prod(self.result.shape) * (
            self.levels.shape[0] if self.levels else 1
        )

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
    return jnp.stack([jnp.broadcast_to(v, step.result.shape).ravel() for v in operands])


def _norm(step: Step) -> Kink:
    def arguments(layers: Array) -> Array:
        rows = _columns(layers, (0,))
        return jnp.concatenate([jnp.zeros_like(rows[:1]), rows])

    return Kink(step, SecondOrderCone, 1, arguments, 1 + step.operands[0].shape[0], even=True)


def _hypotenuse(step: Step) -> Kink:
    return Kink(step, SecondOrderCone, 1, functools.partial(_side_by_side, step, 0), 3, even=True)


def _absolute(step: Step) -> Kink:
    stack = functools.partial(_side_by_side, step)
    if step.operands[0].is_real:
        return Kink(step, NonNegativeCone, 1, lambda t: stack(t, -t), 2, even=True)
    return Kink(step, SecondOrderCone, 1, lambda t: stack(0, t.real, t.imag), 3, even=True)


def _larger(sign: float, step: Step) -> Kink:
    def arguments(a: Array, b: Array) -> Array:
        return _masked(sign * _side_by_side(step, a, b))

    return Kink(step, NonNegativeCone, sign, arguments, 2)


def _largest(sign: float, step: Step) -> Kink:
    axes = tuple(step.params["axes"])
    depth = math.prod(step.operands[0].shape[k] for k in axes)
    return Kink(step, NonNegativeCone, sign, lambda t: _masked(sign * _columns(t, axes)), depth)


def _largest_so_far(sign: float, step: Step) -> Kink | None:
    axis, shape = step.params["axis"], step.result.shape

    def arguments(t: Array) -> Array:
        source, target = (
            lax.broadcasted_iota(int, (shape[axis], *shape), k) for k in (0, axis + 1)
        )
        seen = source >= target if step.params["reverse"] else source <= target
        every = jnp.expand_dims(jnp.moveaxis(sign * t, axis, 0), axis + 1)
        return _columns(jnp.where(seen, _masked(every), -jnp.inf), (0,))

    fits = shape[axis] * math.prod(shape) <= MOST_ARGUMENTS
    return Kink(step, NonNegativeCone, sign, arguments, shape[axis]) if fits else None


def _sums_of_largest(step: Step) -> Kink:
    (counts, sign), (size, *rest) = step.composite.detail, step.operands[0].shape  # type: ignore[misc, union-attr]
    levels = Levels(counts, sign, (size, math.prod(rest)))
    return Kink(step, NonNegativeCone, sign, levels.arguments, 2, levels=levels)


RULES: dict[str, Callable[[Step], Kink | None]] = {
    "abs": _absolute,
    "max": functools.partial(_larger, 1),
    "min": functools.partial(_larger, -1),
    "reduce_max": functools.partial(_largest, 1),
    "reduce_min": functools.partial(_largest, -1),
    "cummax": functools.partial(_largest_so_far, 1),
    "cummin": functools.partial(_largest_so_far, -1),
    "hypot": _hypotenuse,
    "norm": _norm,
    "largest": _sums_of_largest,
}


def recognise(step: Step) -> Kink | None:
    """The atom, if the step is one and belongs to one player."""
    rule = RULES.get(step.name)
    kink = rule(step) if rule and len(step.result.players) == 1 and step.result.is_real else None
    return kink if kink and min(kink.shape) > 0 else None
