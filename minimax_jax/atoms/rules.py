"""The table of atoms. Each rule states an operation as the least a with e·a − t in a cone.

For the non-negative cone that is the largest entry of t, for the second-order cone the norm, and
for the semidefinite cone the largest eigenvalue.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..cones.polyhedral import NonNegativeCone
from ..cones.second_order import SecondOrderCone
from ..trace.graph import Step
from . import matrices
from .facts import LARGEST_EIGENVALUE, LARGEST_EIGENVALUES, POSITIVE_EIGENVALUES
from .kink import Kink, Levels, with_masks

MOST_ARGUMENTS = 2**22  # of an atom that repeats its operand's entries; each step reads them often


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
        return with_masks(sign * _side_by_side(step, a, b))

    return Kink(step, NonNegativeCone, sign, arguments, 2)


def _largest(sign: float, step: Step) -> Kink:
    axes = tuple(step.params["axes"])
    depth = math.prod(step.operands[0].shape[k] for k in axes)
    return Kink(step, NonNegativeCone, sign, lambda t: with_masks(sign * _columns(t, axes)), depth)


def _largest_so_far(sign: float, step: Step) -> Kink | None:
    axis, shape = step.params["axis"], step.result.shape

    def arguments(t: Array) -> Array:
        source, target = (
            lax.broadcasted_iota(int, (shape[axis], *shape), k) for k in (0, axis + 1)
        )
        seen = source >= target if step.params["reverse"] else source <= target
        every = jnp.expand_dims(jnp.moveaxis(sign * t, axis, 0), axis + 1)
        return _columns(jnp.where(seen, with_masks(every), -jnp.inf), (0,))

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
    LARGEST_EIGENVALUE: matrices.largest_eigenvalue,
    LARGEST_EIGENVALUES: matrices.largest_eigenvalues,
    POSITIVE_EIGENVALUES: matrices.positive_eigenvalues,
}


def recognise(step: Step) -> Kink | None:
    """The atom, if the step is one and belongs to one player."""
    rule = RULES.get(step.name)
    kink = rule(step) if rule and len(step.result.players) == 1 and step.result.is_real else None
    return kink if kink and min(kink.shape) > 0 else None
