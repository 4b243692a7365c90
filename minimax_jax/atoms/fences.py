"""Keep logarithms, roots and reciprocals finite, however far a lifted kink lies from its value.

Below half of its true argument, each goes on as its Taylor polynomial of degree two.
"""

import functools
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..settings import HALF
from ..trace.graph import Step
from .softness import Rule


def _with_slope(function: Callable[[Array], Any], u: Array) -> tuple[Any, Any]:
    return jax.jvp(function, [u], [1 + 0 * lax.stop_gradient(u)])


def _continued(step: Step, operands: list[Any], true: list[Any]) -> Array:
    k, pole = step.operands.index(step.moving[0]), -1 if step.name == "log1p" else 0
    fence = pole + HALF * (lax.stop_gradient(true[k]) - pole)
    outside = (operands[k] - fence) * (fence - pole) < 0
    near, beyond = jnp.where(outside, fence, operands[k]), operands[k] - fence

    def curve(u: Array) -> Array:
        return step.apply([*operands[:k], u, *operands[k + 1 :]])[0]  # type: ignore[no-any-return]

    (_, slope), (_, bend) = _with_slope(functools.partial(_with_slope, curve), fence)
    slope, bend, beyond = (jnp.where(outside, v, 0) for v in (slope, bend, beyond))
    return curve(near) + beyond * (slope + bend * beyond / 2)


def fencing(steps: Collection[Step], tight: Callable[[Rule], Any]) -> Rule:
    """The rule for these steps. `tight` runs the function with its kinks at their values."""
    true: dict[Step, list[Any]] = {}
    tight(true.__setitem__)
    return lambda step, operands: (
        [_continued(step, operands, true[step])] if step in steps else None
    )
