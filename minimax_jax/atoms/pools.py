"""Read maxima by segments or by windows as maxima along an axis, with a mask for each result."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..trace.graph import Graph, Step, Value
from .rules import MOST_ARGUMENTS

NAMES = "scatter-max", "scatter-min", "reduce_window_max", "reduce_window_min"


def _pooled(step: Step, total: Callable[[Array], Array], entries: Array) -> Array:
    """The extreme of those entries that `total` would add up."""
    members = jax.jacrev(total)(jnp.ones(entries.shape, entries.dtype)) > 0
    axes = tuple(range(len(step.result.shape), members.ndim))
    extreme, idle = (jnp.max, -jnp.inf) if step.name.endswith("max") else (jnp.min, jnp.inf)
    return extreme(jnp.where(members, jnp.broadcast_to(entries, members.shape), idle), axes)


def along_an_axis(graph: Graph, step: Step) -> list[Value] | None:
    given, shape, last = step.params, step.result.shape, step.operands[-1]
    if not (step.result.is_real and 0 < math.prod(shape + last.shape) <= MOST_ARGUMENTS):
        return None

    def windows(entries: Array) -> Array:
        return _pooled(step, lambda v: lax.reduce_window(v, 0.0, lax.add, **given), entries)

    def segments(first: Array, places: Array, entries: Array) -> Array:
        def total(v: Array) -> Array:
            zeros = jnp.zeros(shape, v.dtype)
            return lax.scatter_add(zeros, places, v, given["dimension_numbers"], mode=given["mode"])

        pair = lax.max if step.name.endswith("max") else lax.min
        return pair(first, _pooled(step, total, entries))

    if len(step.operands) == 1:
        return graph.emit(step, windows, last)
    return None if step.operands[1].players else graph.emit(step, segments, *step.operands)
