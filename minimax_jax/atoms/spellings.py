"""Respell steps so that equal kinks look alike, and each reads as few arrays as it can."""

import collections
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..trace.graph import Graph, Step, Value, ancestors, between, exponent
from ..trace.primitives import Kind, is_aligned_broadcast
from . import pools
from .facts import Facts, is_affine
from .loops import SHIELDED
from .switches import Switches, idle_operand, is_square, unscaled

Results = Sequence[Value] | None


def _source(value: Value) -> Value:
    """What it is a copy of."""
    while (step := value.step) and len(step.operands) == 1:
        copies = step.kind is Kind.CAST and step.operands[0].aval.dtype == value.aval.dtype
        if not (copies or (not step.composite and is_aligned_broadcast(step.equation))):
            break
        value = step.operands[0]
    return value


def _identity(value: Value) -> Value | float:
    return _source(value) if value.number is None else value.number


def _shields_moved(graph: Graph, step: Step) -> Results:
    """Past an affine step, which makes no NaN, so that it meets its like outside the branch."""
    shields = [v.step for v in step.moving if v.step and v.made_by("shielded")]
    chosen = {shield.operands[1] for shield in shields}
    if len(shields) < len(step.moving) or len(chosen) > 1 or any(v.shape for v in chosen):
        return None
    if step.composite or not is_affine(step) or not all(v.is_real for v in step.results):
        return None
    bare = {shield.result: shield.operands[0] for shield in shields}
    results = graph.emit(step, lambda *v: step.apply(v), *(bare.get(v, v) for v in step.operands))
    return [graph.call(step, SHIELDED, value, *chosen)[0] for value in results]


def _comparison(graph: Graph, step: Step) -> Results:
    """Of a square with a constant, as one of sizes, whose breakpoints are zeros of lines."""
    k = int(not step.operands[0].players)
    power, bound = step.operands[k].step, step.operands[1 - k]
    if not (power and exponent(power) == 2 and power.result.is_real and (bound.number or 0) > 0):
        return None

    def compare(t: Array, square: Array) -> Array:
        size = jnp.broadcast_to(jnp.abs(t), power.result.shape)
        return step.apply([size, jnp.sqrt(square)][:: 1 - 2 * k])[0]  # type: ignore[no-any-return]

    return graph.emit(step, compare, power.operands[0], bound)


def _clamp(graph: Graph, step: Step) -> Results:
    return graph.emit(step, lambda low, v, high: lax.min(lax.max(v, low), high), *step.operands)


def _select(facts: Facts, graph: Graph, step: Step) -> Results:
    if len(step.operands) != 3 or not step.operands[0].is_of(bool) or not step.result.is_real:
        return None
    chosen, otherwise, value = step.operands
    for stopped, live in ((otherwise, value), (value, otherwise)):
        if (stop := _source(stopped).made_by("stop_gradient")) and stop.operands[0] is live:
            keeps = [chosen] if live is value else graph.emit(step, jnp.logical_not, chosen)
            return graph.call(step, SHIELDED, live, *keeps)
    if test := _source(chosen).made_by("gt", "ge", "lt", "le"):
        sides, cases = list(map(_identity, test.operands)), [_identity(value), _identity(otherwise)]
        # A line that meets a number has a breakpoint, which other choices may share.
        free = all(v.number is None for v in test.operands)
        free |= any(facts[v].bent for v in test.moving)
        if free and cases in (sides, sides[::-1]):
            larger = (cases == sides) == (test.name in ("gt", "ge"))
            return graph.emit(step, lax.max if larger else lax.min, value, otherwise)
    return None


def _broadcast(graph: Graph, step: Step) -> Results:
    """First to the same rank, as NumPy's rules do it, and then entry by entry."""
    shape, kept = step.result.shape, step.params["broadcast_dimensions"]
    added = [k for k in range(len(shape)) if k not in kept]
    if is_aligned_broadcast(step.equation) or list(kept) != sorted(kept):
        return None
    return graph.emit(
        step, lambda v: jnp.broadcast_to(lax.expand_dims(v, added), shape), *step.operands
    )


def _rows(graph: Graph, at: Step, value: Value) -> list[Value] | None:
    """The rows of a stack of conditions or of their counts, as values of their own."""

    def emit(function: Callable[..., Array], *operands: Value) -> Value:
        return graph.emit(at, function, *operands)[0]

    if not value.players:
        return [emit(lambda v, k=k: v[k], value) for k in range(value.shape[0])]  # type: ignore[misc]
    if (step := value.step) is None or value.is_real or not value.shape:
        return None
    first = step.operands[0]
    if step.name == "stack" and step.params["axis"] == 0:
        return list(step.operands)
    if step.kind in Kind.BROADCAST | Kind.RESHAPE and value.shape == (1, *first.shape):
        return [first]
    parts = [_rows(graph, at, v) if v.shape[1:] == value.shape[1:] else None for v in step.operands]
    if len(value.shape) != len(first.shape) or not all(parts):
        return None
    rows = [row for part in parts for row in part or ()]
    if step.name == "concatenate":
        return rows
    if step.kind is Kind.CAST:
        return [emit(lambda v: v.astype(value.aval.dtype), row) for row in rows]
    if step.name == "cumsum" and step.params["axis"] == 0 and not step.params["reverse"]:
        return list(itertools.accumulate(rows, functools.partial(emit, jnp.add)))
    return None


def _argmax(graph: Graph, step: Step) -> Results:
    """As `jnp.select` and `jnp.piecewise` use it, to find the condition that counts."""
    stack = step.operands[0]
    if tuple(step.params["axes"]) != (0,) or not (rows := _rows(graph, step, stack)):
        return None

    def first_largest(best: Array, *others: Array) -> Array:
        index = jnp.zeros(best.shape, step.result.aval.dtype)
        for k, row in enumerate(others, 1):
            index, best = jnp.where(row > best, k, index), jnp.maximum(row, best)
        return index

    return graph.emit(step, first_largest, *rows)


def _interpolation(graph: Graph, step: Step) -> Results:
    """As a sum of ramps: one between each two knots, and one beyond each end."""

    def ramps(t: Array, *data: Array) -> Array:
        knots, values = (jnp.asarray(v, t.dtype) for v in data)
        reach, infinite = 1 + jnp.abs(knots).max(), jnp.full(1, jnp.inf, t.dtype)
        ends = jnp.stack([knots[0] - reach, knots[-1] + reach])
        beyond = jax.vmap(lambda end: step.apply([jnp.full_like(t, end), *data])[0].ravel()[0])(
            ends
        )
        starts = jnp.concatenate([ends[:1], knots, ends[1:]])
        widths, rises = (
            jnp.diff(starts),
            jnp.diff(jnp.concatenate([beyond[:1], values, beyond[1:]])),
        )
        low, high = jnp.concatenate([-infinite, knots]), jnp.concatenate([knots, infinite])
        slopes = jnp.where(widths == 0, 0, rises / jnp.where(widths == 0, 1, widths))
        rows = low, high, jnp.maximum(low, knots[0]), slopes, jnp.where(widths == 0, rises, 0)
        low, high, anchors, slopes, steps = (jnp.expand_dims(v, tuple(range(t.ndim))) for v in rows)
        t = t[..., None]
        return values[0] + jnp.sum(
            slopes * (jnp.clip(t, low, high) - anchors) + steps * (t >= high), -1
        )

    first = step.operands[0]
    plain = len(step.operands) == 3 and step.moving == [first] and 0 not in first.shape
    if not plain or step.result.aval.dtype != first.aval.dtype:
        return None
    return graph.emit(step, ramps, *step.operands)


def _inner_axes(step: Step) -> tuple[int, ...] | None:
    """Those that a `dot_general` sums, if it is no more than a sum of an entrywise product."""
    (axes, other_axes), (batch, other_batch) = step.params["dimension_numbers"]
    whole = (*batch, *axes) == (*other_batch, *other_axes) and list(batch) == sorted(batch)
    whole &= all(len(v.shape) == len(batch) + len(axes) for v in step.operands)
    return tuple(axes) if whole else None


def _product(graph: Graph, step: Step) -> Results:
    """Of two multiples of one array, as a weight on its square."""
    axes = () if step.name == "mul" else _inner_axes(step)
    if not is_square(step) or len({*step.operands}) == 1 or axes is None or not step.result.is_real:
        return _power(graph, step)
    base = unscaled(step.operands[0])
    path = ancestors(step.operands, lambda v: bool(v.players) and v is not base)
    sides, data = between([base], step.operands)

    def weighted(t: Array, *arrays: Array) -> Array:
        left, right = sides(jnp.ones_like(t), *arrays)
        return (left * right * t**2).sum(axes).astype(step.result.aval.dtype)

    plain = all(
        len(inner.moving) == len(inner.operands) or inner.kind is Kind.SCALE for inner in path
    )
    return graph.emit(step, weighted, base, *data) if plain and base.is_real else None


def _power(graph: Graph, step: Step) -> Results:
    """The square of a root has no derivative at zero as it is written."""
    root = step.operands[0].made_by("sqrt")
    same = exponent(step) == 2 and step.result.shape == step.operands[0].shape
    return root.operands if root and same else None


_RULES: dict[str, Callable[[Graph, Step], Results]] = {
    "clamp": _clamp,
    "argmax": _argmax,
    "signbit": lambda graph, step: graph.emit(step, lambda t: t < 0, *step.operands),
    **dict.fromkeys(("lt", "le", "gt", "ge"), _comparison),
    **dict.fromkeys(pools.NAMES, pools.along_an_axis),
    "_interp": _interpolation,
    **dict.fromkeys(("mul", "dot_general"), _product),
    **dict.fromkeys(("square", "integer_pow", "pow"), _power),
}


def respelled(graph: Graph, facts: Facts) -> Graph:
    rules = _RULES | {"select_n": functools.partial(_select, facts)}

    def rewrite(new: Graph, step: Step, _: Step) -> Results:
        if step.kind is Kind.NONSMOOTH and (kept := idle_operand(step, facts)):
            return [kept]
        rule = _broadcast if step.kind is Kind.BROADCAST else rules.get(step.name)
        return _shields_moved(new, step) or (rule(new, step) if rule else None)

    return graph.rewritten(rewrite)


def _pair(step: Step, facts: Facts) -> frozenset[Value] | None:
    """The two affine arrays that a step compares or subtracts."""
    if not (step.name in ("sub", "max", "min") or step.kind is Kind.COMPARE):
        return None
    known = [facts[v] for v in step.moving if v.is_real and not facts[v].curved]
    return frozenset(step.operands) if len({fact.base for fact in known}) == 2 else None


def by_differences(graph: Graph, facts: Facts) -> Graph:
    """Make the switches between two arrays u and v entrywise functions of one, u − v."""
    pairs, switches = collections.defaultdict(list), Switches(graph, facts)
    for step in graph.steps:
        pairs[_pair(step, facts)].append(step)
    leaders = {
        step: steps[0]
        for pair, steps in pairs.items()
        if pair and any(s in switches and (len(steps) > 1 or s.kind is Kind.COMPARE) for s in steps)
        for step in steps
    }

    def rewrite(new: Graph, step: Step, old: Step) -> Results:
        if old not in leaders:
            return None
        flipped = old.operands[0] is not leaders[old].operands[0]

        def respell(u: Array, v: Array) -> Any:
            difference = -(v - u) if flipped else u - v
            if step.name == "sub":
                return difference
            (result,) = step.apply([difference, jnp.zeros((), difference.dtype)])
            return result if step.kind is Kind.COMPARE else result + v

        return new.emit(step, respell, *step.operands)

    return graph.rewritten(rewrite) if leaders else graph


def by_entries(graph: Graph, facts: Facts) -> Graph:
    """Spell an inner product of two functions of one array, such as `(t > 0) @ t`, as a sum."""
    switched = {facts[step.result].base for step in Switches(graph, facts)}

    def rewrite(new: Graph, step: Step, old: Step) -> Results:
        if step.name != "dot_general" or len(step.moving) < 2 or is_square(step):
            return None
        bases, axes = {facts[v].base for v in old.operands}, _inner_axes(step)
        if axes is None or len(bases) > 1 or not bases <= switched:
            return None
        dtype = step.result.aval.dtype
        return new.emit(step, lambda u, v: (u * v).sum(axes, dtype), *step.operands)

    return graph.rewritten(rewrite)
