"""Write entrywise functions of an array t as  rest(t) + Σ jump · hinge(t), with a smooth rest.

All functions of the same t share their hinges, so kinks that cancel leave one with a net weight of
zero, however they were spelled.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..numerics import probe
from ..trace.graph import Composite, Graph, Step, Value
from ..trace.primitives import Kind
from .breakpoints import are_close, breakpoints, nudged, traits_of
from .facts import Facts
from .formulas import Formula
from .trials import tried

_POSITIVE = Composite("positive curve", lambda v: v, Kind.CAST)  # which its hinges do not show


def _hinges(t: Array, places: Array, sides: Array, maximum: Any = jnp.maximum) -> Array:
    """max(side · t, side · place), less a constant that keeps it near t if the place is far."""
    edge = sides * places
    shift = jnp.where(edge > 0, edge, 0)
    return maximum(sides * t[None] - shift, edge - shift)


def _rest(formula: Formula, output: int, t: Array, *data: Any) -> Array:
    places, widths, sides, jumps, *leaves = data
    t = nudged(t, places, widths)
    past = sides * (t[None] - places) > 0
    hinges = _hinges(t, places, sides, functools.partial(jnp.where, past))
    value = formula(t, leaves)[output]
    return value - jnp.sum(jumps * hinges, 0).astype(value.dtype)


def _smooth(formula: Formula, t: Array, places: Array, widths: Array, *leaves: Any) -> Array:
    return formula(nudged(t, places, widths), leaves)[0]


def _composite(function: Any, straight: bool, shape: tuple[int, ...]) -> Composite:
    def entrywise(t: Array, *data: Any) -> Array:
        return jnp.broadcast_to(function(jnp.broadcast_to(t, shape), *data), shape)

    return Composite("straight rest" if straight else "rest", entrywise, Kind.SMOOTH)


def emit_smooth(facts: Facts, graph: Graph, at: Step, output: Value) -> list[Value]:
    """For a function without jumps. JAX's gradient could still be wrong where its branches meet."""
    formula, leaves, trial = tried([output], facts)
    t, *leaves = map(graph.bring, (facts[output].base, *leaves))

    def table(*leaves: Any) -> tuple[Array, Array, Array]:
        found = breakpoints(formula, trial.classes, len(output.shape), *leaves)
        return found.places, found.widths, found.clear.all() & ~found.jumps[0].any()

    found = graph.call(at, Composite("seams", table, detail=trial.classes), *leaves)
    function, (traits,) = functools.partial(_smooth, formula), traits_of(formula)
    return graph.call(
        at, _composite(function, traits.straight, output.shape), t, *found[:2], *leaves
    )


def with_scrambled_jumps(seed: Array, table: Step, results: Sequence[Array]) -> Sequence[Array]:
    if table.name != "jumps":
        return results
    jumps = (v * probe(v, 2 * k + seed).reshape(v.shape) for k, v in enumerate(results[3:-1]))
    return [*results[:3], *jumps, results[-1]]


class _Branch:
    """Kinked functions of one shape. They may stretch t along some axes, as tiers do."""

    def __init__(self, outputs: list[Value], facts: Facts) -> None:
        self.outputs, self.base, self.shape = outputs, facts[outputs[0]].base, outputs[0].shape
        self.formula, self.leaves, trial = tried(outputs, facts)
        self.classes, own = trial.classes, self.base.shape or (1,) * len(self.shape)
        self._whole = len(self.classes), *self.shape
        # Along these axes, all breakpoints belong to one entry of t.
        self.axes = (0, *(k + 1 for k, n in enumerate(self.shape) if n != own[k]))
        self.rows = math.prod(self._whole[k] for k in self.axes)

    def table(self, *leaves: Any) -> tuple[Array, ...]:
        found = breakpoints(self.formula, self.classes, len(self.shape), *leaves)
        return *found[:3], *found.jumps, found.clear.all()

    def by_entries(self, v: Array) -> Array:
        """With a column for each entry of t."""
        whole = jnp.broadcast_to(v, self._whole)
        return jnp.moveaxis(whole, self.axes, range(len(self.axes))).reshape(self.rows, -1)

    def restored(self, v: Array) -> Array:
        order = [*self.axes, *(k for k in range(len(self._whole)) if k not in self.axes)]
        unfolded = v.reshape([self._whole[k] for k in order])
        return jnp.moveaxis(unfolded, range(len(self.axes)), self.axes)


def _leaders(places: Array, widths: Array) -> Array:
    """For each breakpoint, the first in its column that it coincides with."""
    order = jnp.argsort(jnp.where(widths > 0, places, jnp.inf), 0)
    places, widths = (jnp.take_along_axis(v, order, 0) for v in (places, widths))
    follows = are_close(places[:-1], widths[:-1], places[1:], widths[1:])
    starts = lax.cummax(lax.broadcasted_iota(order.dtype, order.shape, 0).at[1:].multiply(~follows))
    return jnp.take_along_axis(jnp.take_along_axis(order, starts, 0), jnp.argsort(order, 0), 0)


class Family:
    """The kinked functions of one array, in lists of those that have one base and one shape."""

    def __init__(self, outputs: Sequence[list[Value]], facts: Facts) -> None:
        self._branches = [_Branch(own, facts) for own in outputs]
        self._facts, self._emitted = facts, list[Any]()

    def _spread(self, v: Array, leaders: Array) -> list[Array]:
        """For each branch, the entries of v at its breakpoints' leaders."""
        ends = list(itertools.accumulate(branch.rows for branch in self._branches))
        parts = jnp.split(jnp.take_along_axis(v, leaders, 0), ends[:-1])
        return [branch.restored(part) for branch, part in zip(self._branches, parts, strict=True)]

    def _pooled(self, *tables: Array) -> tuple[Array, ...]:
        """From each branch's places, widths and sides."""
        places, widths, sides = (
            jnp.concatenate(list(map(_Branch.by_entries, self._branches, tables[k::3])))
            for k in range(3)
        )
        leaders = _leaders(lax.stop_gradient(places), widths)
        return places, sides, leaders, *self._spread(sides, leaders), jnp.array(True)

    def _shared(self, graph: Graph, at: Step, tables: list[list[Value]]) -> Any:
        """The sides and the hinges of each branch."""
        first, *others = self._branches
        t = graph.bring(first.base)
        if not others and len(first.axes) == 1:  # `breakpoints` has merged all that coincide
            places, _, sides = tables[0][:3]
            own = graph.emit(
                at, lambda t, *v: _hinges(jnp.broadcast_to(t, first.shape), *v), t, places, sides
            )
            return [sides], own

        def hinges(t: Array, places: Array, sides: Array, leaders: Array) -> list[Array]:
            return self._spread(_hinges(t.ravel(), places, sides), leaders)

        operands = (value for table in tables for value in table[:3])
        pooled = graph.call(at, Composite("leaders", self._pooled), *operands)
        return pooled[3:-1], graph.emit(at, hinges, t, *pooled[:3])

    def emit(self, graph: Graph, at: Step, output: Value) -> list[Value]:
        if not self._emitted:
            leaves = [list(map(graph.bring, branch.leaves)) for branch in self._branches]
            tables = [
                graph.call(at, Composite("jumps", branch.table, detail=branch.classes), *own)
                for branch, own in zip(self._branches, leaves, strict=True)
            ]
            shared = self._shared(graph, at, tables)
            self._emitted = list(zip(self._branches, leaves, tables, *shared, strict=True))
        branch, own, table, sides, hinges = next(v for v in self._emitted if output in v[0].outputs)
        k, t = branch.outputs.index(output), graph.bring(branch.base)
        function, traits = functools.partial(_rest, branch.formula, k), traits_of(branch.formula)[k]
        rest = _composite(function, traits.straight, branch.shape)
        (smooth,) = graph.call(at, rest, t, *table[:2], sides, table[3 + k], *own)

        def whole(smooth: Array, jumps: Array, hinges: Array) -> Array:
            return smooth + jnp.sum(jumps * hinges, 0).astype(smooth.dtype)

        found = graph.emit(at, whole, smooth, table[3 + k], hinges)
        marked = self._facts[output].positive and not traits.straight
        return graph.call(at, _POSITIVE, *found) if marked else found
