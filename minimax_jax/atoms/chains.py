"""Flatten a chain of pairwise maxima, as a Python loop leaves it, into one maximum."""

from collections.abc import Iterator, Sequence

import jax.numpy as jnp
from jax import Array, lax

from ..trace.graph import Graph, Step, Value, ancestors

_SHORTEST = 3  # links. Fewer cost little as they are, and may be pieces of an entrywise function


def _link(step: Step, value: Value) -> Step | None:
    alike = value.players and value.shape == step.result.shape
    return value.made_by(step.name) if alike else None


class _Chains:
    def __init__(self, graph: Graph) -> None:
        self._uses, self._order = graph.uses(), {step: k for k, step in enumerate(graph.steps)}
        self._taken: set[Step] = set()

    def _is_private(self, step: Step) -> bool:
        return len(self._uses[step.result]) == 1

    def _leaves(self, step: Step, values: Sequence[Value]) -> Iterator[Value]:
        """The arguments, with those of the maxima that nothing else reads in their place."""
        stack = list(values)
        while stack:
            if (inner := _link(step, value := stack.pop())) and self._is_private(inner):
                stack += inner.operands
            else:
                yield value

    def _running(self, last: Step) -> list[tuple[Step, list[Value]]]:
        """The links whose results are read, from the first, each with the arguments it adds."""
        links, step = [], last
        while True:
            leaves = list(self._leaves(step, step.operands))
            earlier = [s for v in leaves if (s := _link(step, v)) and s not in self._taken]
            links.append((step, [v for v in leaves if not earlier or v is not earlier[0].result]))
            if not earlier:
                return links[::-1]
            step = earlier[0]

    def _feeds_itself(self, links: list[tuple[Step, list[Value]]]) -> bool:
        start, leaves = self._order[links[0][0]], [v for _, own in links for v in own]
        read = ancestors(leaves, lambda v: self._order.get(v.step, -1) >= start)  # type: ignore[arg-type]
        return not {step for step, _ in links}.isdisjoint(read)

    def ending_in(self, last: Step) -> list[tuple[Step, list[Value]]]:
        reader, *others = self._uses[last.result]
        if not others and reader and reader.name == last.name and _link(reader, last.result):
            return []
        links = [] if last in self._taken else self._running(last)
        self._taken.update(step for step, _ in links)
        if len(links) > 1 and self._feeds_itself(links):
            return []
        return links if sum(len(own) for _, own in links) > _SHORTEST else []


def flattened(graph: Graph) -> Graph:
    chains, places = _Chains(graph), dict[Step, tuple[list[Value], int, bool]]()
    for last in reversed(graph.steps):
        if last.name in ("max", "min") and last.moving and last.result.is_real:
            links, leaves = chains.ending_in(last), list[Value]()
            for step, own in links:
                leaves += own
                places[step] = leaves, len(leaves) - 1, len(links) > 1
    totals: dict[int, Value] = {}

    def rewrite(new: Graph, step: Step, old: Step) -> Sequence[Value] | None:
        if old not in places:
            return None
        leaves, place, running = places[old]

        def total(*arrays: Array) -> Array:
            stack = jnp.stack([jnp.broadcast_to(v, step.result.shape) for v in arrays])
            if running:
                return (lax.cummax if step.name == "max" else lax.cummin)(stack)
            return getattr(stack, step.name)(0)

        if id(leaves) not in totals:
            (totals[id(leaves)],) = new.emit(step, total, *map(new.bring, leaves))
        found = totals[id(leaves)]
        return new.emit(step, lambda v: v[place], found) if running else [found]

    # The arguments of a running maximum are copied as they are, and may hold chains of their own.
    return flattened(graph.rewritten(rewrite)) if places else graph
