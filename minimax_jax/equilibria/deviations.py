"""Rewrite a game's losses as the function of Nikaido and Isoda.

With a second copy x̄ of the variables, loss i reads player i from x and all others from x̄. The sum
is convex in x if each loss is in its own variables, and its gradient at x̄ = x is the game's F. So
the game looks like a saddle function, whose second player just follows the first.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..trace.graph import Graph, Step, Value, ancestors
from ..trace.primitives import Kind
from .ownership import Owner, owners_of

_COPIES = (
    4  # of the array steps that mix players; more take longer to compile than one batch wastes
)

Loss = tuple[Value, int]  # and which of its entries


def _traced_back(value: Value, entry: int) -> Loss:
    """Look through the stacking of losses that were computed one by one."""
    step = value.step
    if step and step.name in ("concatenate", "stack") and len(value.shape) == 1:
        for part in step.operands:
            if entry < (size := math.prod(part.shape)):
                return _traced_back(part, entry)
            entry -= size
    if step and step.kind in Kind.REARRANGES and step.operands[0].shape in ((), (1,)):
        return _traced_back(step.operands[0], 0)
    return value, entry


def _chosen(owner: Owner, players: Any, own: Array, held: Array) -> Array:
    """What each of the `players` reads of a value."""
    mask = np.equal.outer(players, np.broadcast_to(owner, own.shape) if np.ndim(owner) else owner)
    mask = np.expand_dims(mask, tuple(range(mask.ndim, np.ndim(players) + own.ndim)))
    shape = *np.shape(players), *own.shape
    return lax.select(*(jnp.broadcast_to(v, shape) for v in (mask, own, held)))


def _entry(index: int, v: Array) -> Array:
    return v.ravel()[index] if v.ndim else v


class _Doubling:
    def __init__(self, graph: Graph, leaves: Sequence[int]) -> None:
        """Each player has so many `leaves`. Any after those belong to nobody."""
        self.graph, self.count = graph, len(leaves)
        variables = [value for value in graph.inputs if value.players]
        players = np.repeat(np.arange(self.count), leaves).tolist()
        self.owners = owners_of(graph, dict(zip(variables, players, strict=False)), self.count)
        self.held = {value: Value(value.aval, frozenset([1])) for value in variables}
        after = graph.inputs.index(variables[-1]) + 1
        graph.inputs[after:after] = self.held.values()
        for step in [s for s in graph.steps if s.results and s.result in self.owners]:
            self._repeat(step, self.held)

    def _repeat(self, step: Step, copies: dict[Value, Value]) -> None:
        operands = [copies.get(value, value) for value in step.operands]
        copies.update(zip(step.results, self.graph.repeat(step, operands).results, strict=True))

    def mixing(self, values: Sequence[Value]) -> list[Step]:
        return ancestors(values, lambda value: value.players and value not in self.owners)

    def _read_by(self, players: Any, values: Sequence[Value]) -> dict[Value, Value]:
        """Of the values that have owners, those that the others are made of."""
        read = [*values, *(value for step in self.mixing(values) for value in step.operands)]
        found = {}
        for value in dict.fromkeys(value for value in read if value in self.owners):
            owner, held = self.owners[value], self.held[value]
            if isinstance(owner, int) and isinstance(players, int):
                found[value] = value if owner == players else held
            else:
                choice = functools.partial(_chosen, owner, players)
                (found[value],) = self.graph.emit(None, choice, value, held)
        return found

    def one_by_one(self, player: int, loss: Loss) -> Value:
        value, entry = loss
        copies = self._read_by(player, [value])
        for step in self.mixing([value]):
            self._repeat(step, copies)
        pick = functools.partial(_entry, entry)
        return self.graph.emit(None, pick, copies.get(value, value))[0]

    def in_one_batch(self) -> Value:
        graph = self.graph
        rows = self._read_by(np.arange(self.count), graph.outputs)

        def batched(step: Step, *arrays: Any) -> list[Any]:
            operands, count = arrays[: len(step.operands)], len(step.operands)
            constants = dict(zip(step.slots, arrays[count:], strict=True))
            axes = [0 if value in rows else None for value in step.operands]
            return jax.vmap(lambda *own: step.apply(own, constants), axes)(*operands)  # type: ignore[arg-type]

        def diagonal(*outputs: Array) -> Array:
            pairs = zip(outputs, graph.outputs, strict=True)
            full = (jnp.broadcast_to(v, (self.count, *old.shape)) for v, old in pairs)
            table = jnp.hstack([v.reshape(self.count, -1) for v in full])
            return table.ravel()[:: self.count + 1]

        for step in self.mixing(graph.outputs):
            given = (
                *(rows.get(v, v) for v in step.operands),
                *(graph.constants[k] for k in step.slots),
            )
            results = graph.emit(step, functools.partial(batched, step), *given)
            rows.update(zip(step.results, results, strict=True))
        return graph.emit(None, diagonal, *(rows.get(v, v) for v in graph.outputs))[0]


def with_deviations(graph: Graph, leaves: Sequence[int]) -> Graph:
    """The same losses, of x and then x̄. The given graph is used up."""
    entries = ((value, k) for value in graph.outputs for k in range(math.prod(value.shape)))
    losses, doubling = [_traced_back(*entry) for entry in entries], _Doubling(graph, leaves)

    def count(values: Sequence[Value]) -> int:
        """Steps on scalars compile quicker as copies than as a batch."""
        return sum(any(v.shape for v in step.results) for step in doubling.mixing(values))

    values = [value for value, _ in losses]
    if sum(count([value]) for value in values) <= _COPIES * count(values):
        graph.outputs = [doubling.one_by_one(*pair) for pair in enumerate(losses)]
    else:
        graph.outputs = [doubling.in_one_batch()]
    return graph.rewritten(lambda *_: None)
