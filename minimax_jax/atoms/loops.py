"""Bring the switches in a `scan` or a `cond` out into the open, where they can be lifted.

A scan keeps only the carries that need a loop. With their values at every pass known, the rest of
its body runs on all passes at once, and a running sum or maximum is a cumulative operation.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..trace.constants import bodies, evaluate, scan_counts, take
from ..trace.graph import Composite, Graph, Step, Value, ancestors
from ..trace.primitives import Kind, jax_function, kind_of
from ..unstable import Jaxpr, jaxprs_in_params
from .facts import Facts, bodies_of, dependencies_of_a_scan
from .switches import Switches, inner_switches

Respell = Callable[[Graph, Facts], Graph]

# For each way to accumulate: what leaves a total as it is, the running totals, and the last one.
_TOTALS: dict[str, tuple[Any, Callable[..., Array], Callable[..., Array]]] = {
    "add": (0, lax.cumsum, jnp.sum),
    "max": (-jnp.inf, lax.cummax, jnp.max),
    "min": (jnp.inf, lax.cummin, jnp.min),
}


def shielded(value: Array, chosen: Array) -> Array:
    """The value, with no derivative where its branch is not chosen, since that may be NaN."""
    return jnp.where(chosen, value, lax.stop_gradient(value))


SHIELDED = Composite("shielded", shielded, Kind.CAST)


def kinds_within(jaxpr: Jaxpr) -> Iterator[Kind]:
    for equation in jaxpr.eqns:
        yield kind_of(equation)
        for inner in jaxprs_in_params(equation.params):
            yield from kinds_within(inner)


def _accumulation(body: Graph, position: int, result: Value, copies: Kind) -> str | None:
    """How the body adds to the input at `position`, if it does no more to get `result`."""
    ways, value = set(), result
    while (step := value.step) is not None:
        own = [v for v in step.operands if position in v.players]
        if len(own) != 1 or own[0].aval.dtype != result.aval.dtype or own[0].shape != result.shape:
            return None
        if step.kind not in copies:
            adds = step.kind is Kind.ADD or (step.name == "sub" and own[0] is step.operands[0])
            ways.add("add" if adds else step.name if result.is_real else None)
        value = own[0]
    return ways.pop() if len(ways) == 1 and ways <= set(_TOTALS) else None


def _totals(step: Step, respell: Respell) -> dict[int, str]:
    """The carries that need no loop, each after those that it reads."""
    (fixed, carried), reads = scan_counts(step.equation), dependencies_of_a_scan(step)
    (jaxpr,) = jaxprs_in_params(step.params)
    body = respell(Graph(jaxpr, range(len(step.operands))), Facts())
    # That of `jnp.maximum.accumulate` chooses its start again in the first pass.
    copies = Kind.CAST | Kind.SELECT if jax_function(step.site) == "accumulate" else Kind.CAST
    ways = {k: _accumulation(body, fixed + k, body.outputs[k], copies) for k in range(carried)}
    for k in range(carried):
        readers = [i for i in range(carried) if i != k and fixed + k in reads[i]]
        if any(ways[i] is None or fixed + i in reads[k] for i in readers):
            ways[k] = None
    return {k: way for k in sorted(ways, key=lambda k: len(reads[k])) if (way := ways[k])}


def _unlooped(step: Step, totals: dict[int, str], *arrays: Any) -> list[Array]:
    (fixed, carried), count, given = scan_counts(step.equation), len(step.operands), step.params
    ordered = functools.partial(jnp.flip, axis=0) if given["reverse"] else lambda v: v
    last, stacks = list(arrays[fixed : fixed + carried]), arrays[fixed + carried : count]
    first, stacks = list(last), tuple(map(ordered, stacks))

    def body(carry: Sequence[Any], entries: Sequence[Any]) -> list[Any]:
        return evaluate(given["jaxpr"], [*arrays[:fixed], *carry, *entries], arrays[count:])

    def advance(carry: list[Any], entries: Any) -> tuple[list[Any], list[Any]]:
        return body(carry, entries)[:carried], carry

    # A loop for each set of players, or a discount factor would seem to depend on the state.
    incoming: dict[int, Array] = {}
    loops: dict[frozenset[int], Any] = {}
    for k, reads in enumerate(dependencies_of_a_scan(step)):
        players = frozenset().union(*(step.operands[i].players for i in (*reads, fixed + k)))
        if k not in totals:
            if players not in loops:
                options = {name: given[name] for name in ("length", "unroll")}
                loops[players] = lax.scan(advance, first, stacks, **options)
            last[k], incoming[k] = (part[k] for part in loops[players])

    def all_passes() -> list[Array]:
        idle = {k: jnp.full_like(first[k], _TOTALS[way][0]) for k, way in totals.items()}
        axes = [0 if k in incoming else None for k in range(carried)]
        carry = [(idle | incoming)[k] for k in range(carried)]
        return jax.vmap(body, (axes, 0), axis_size=given["length"])(carry, stacks)

    for k, way in totals.items():
        terms = jnp.concatenate([jnp.asarray(first[k])[None], all_passes()[k]])
        incoming[k] = _TOTALS[way][1](terms[:-1])
        last[k] = _TOTALS[way][2](terms, 0).astype(terms.dtype)
    return [*last, *map(ordered, all_passes()[carried:])]


def _scan(respell: Respell, graph: Graph, step: Step, constants: list[Value]) -> list[Value] | None:
    (body,), totals = bodies_of(step), _totals(step, respell)
    states = [body.outputs[k] for k in range(scan_counts(step.equation)[1]) if k not in totals]
    kinds = set(kinds_within(*jaxprs_in_params(step.params)))
    # A checkpoint asks not to keep all passes in memory, and an unknown operation may not batch.
    if set(Switches(body, Facts())) <= set(ancestors(states)) or Kind.CHECKPOINT in kinds:
        return None
    try:
        unlooped = functools.partial(_unlooped, step, totals)
        return graph.emit(step, unlooped, *step.operands, *constants)
    except NotImplementedError:
        return None


def _cond(graph: Graph, step: Step, constants: list[Value]) -> list[Value] | None:
    """All branches, and a choice among their results."""
    index, *operands = step.operands
    scalars = index.players and not any(v.shape for v in step.results)
    if not bodies(step.equation) or not (scalars or any(inner_switches(step))):
        return None

    def choose(index: Array, *arrays: Any) -> list[Array]:
        supply, results = iter(arrays[len(operands) :]), []
        for k, branch in enumerate(bodies(step.equation)):
            pairs = zip(operands, arrays, strict=False)
            own = [shielded(a, index == k) if v.is_real and v.players else a for v, a in pairs]
            results.append(evaluate(branch, own, take(supply, branch)))
        return [lax.select_n(index, *cases) for cases in zip(*results, strict=True)]

    return graph.emit(step, choose, *step.operands, *constants)


def opened(graph: Graph, respell: Respell) -> Graph:
    """Level by level, until no loop or branch gives way. Bodies are read as `respell` has them."""
    changed = True
    rules: dict[str, Any] = {"scan": functools.partial(_scan, respell), "cond": _cond}

    def rewrite(new: Graph, step: Step, _: Step) -> list[Value] | None:
        nonlocal changed
        rule = rules.get(step.name)
        if rule is None or step.equation.effects or step.params.get("length") == 0:
            return None
        results = rule(new, step, [graph.constants[k] for k in step.slots])
        changed |= results is not None
        return results

    while changed and any(step.kind is Kind.LOOP for step in graph.steps):
        changed = False
        graph = graph.rewritten(rewrite)
    return graph
