"""Read weighted sums of sorted entries as sums of the k largest, or of the k smallest."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..accuracy import accuracy
from ..trace.graph import Composite, Environment, Graph, Step, Value, ancestors
from ..trace.primitives import Kind
from .facts import PRODUCTS, Facts, is_affine
from .picks import before_sorts
from .rules import MOST_ARGUMENTS
from .switches import Switches
from .trials import outside_any_trace

Results = Sequence[Value] | None

INNER_RUNS = "inner runs"  # as in a median. Weights that rise and fall leave some sums unlifted


def _ascending(graph: Graph, at: Step, value: Value, axis: int) -> Value:
    """One sort serves an array and its negative, so that their weights meet."""
    if negation := value.made_by("neg"):
        inner = _ascending(graph, at, negation.operands[0], axis)
        return graph.emit(at, lambda v: -jnp.flip(v, axis), inner)[0]
    return graph.emit(at, lambda v: lax.sort(v, axis), value)[0]


def _values(graph: Graph, step: Step) -> Value:
    """The first result of a `sort` or a `top_k`, by a sort of the values alone."""
    keys = step.operands[0]
    axis = step.params.get("dimension", step.params.get("axis", len(keys.shape) - 1))
    ordered = _ascending(graph, step, keys, axis)
    if step.name == "sort":
        return ordered
    count = step.params["k"]
    return graph.emit(
        step, lambda v: lax.slice_in_dim(jnp.flip(v, axis), 0, count, 1, axis), ordered
    )[0]


def _picked(graph: Graph, at: Step, vector: Value, index: Value) -> Value | None:
    """`vector[index]`, if the index comes from that vector's own order."""
    if (step := index.step) is None:
        return None
    first, last = step.operands[0], step.operands[-1]
    if step.name == "select_n" and first.made_by("lt"):  # which wraps negative indices round
        return _picked(graph, at, vector, step.operands[1])
    if step.kind is Kind.CAST:
        return _picked(graph, at, vector, first)
    if step.kind in Kind.REARRANGES or (step.name == "dynamic_slice" and step.moving == [first]):
        inner, rest = _picked(graph, at, vector, first), step.operands[1:]
        return inner and graph.emit(at, lambda *v: step.apply(v), inner, *rest)[0]
    keys, flipped, reversed_keys = _unmirrored(first, vector)
    places, negative, reversed_places = _unmirrored(last)
    sorts = step.name == "sort" and not negative and places.made_by("iota") is not None
    if keys is not vector or reversed_keys != (sorts and reversed_places):
        return None
    if step.name in ("argmax", "argmin"):
        return graph.emit(at, jnp.max if flipped == (step.name == "argmin") else jnp.min, vector)[0]
    if not (sorts or step.name == "top_k") or index is not step.results[-1]:
        return None
    values = _values(graph, step)
    return graph.emit(at, jnp.negative, values)[0] if flipped else values


def _unmirrored(value: Value, origin: Value | None = None) -> tuple[Value, bool, bool]:
    """What it mirrors, back to `origin` at most, and whether its sign and its order differ."""
    negated = backwards = False
    while value is not origin and (step := value.made_by("neg", "rev")):
        value = step.operands[0]
        negated, backwards = negated ^ (step.name == "neg"), backwards ^ (step.name == "rev")
    return value, negated, backwards


def by_sorts(graph: Graph) -> Graph:
    def rewrite(new: Graph, step: Step, _: Step) -> Results:
        first, last = step.operands[0], step.operands[-1]
        if not (first.is_real and first.players):
            return None
        if step.name == "top_k" or (step.name == "sort" and step.params["num_keys"] == 1):
            return [_values(new, step)]
        sizes = step.params.get("slice_sizes")
        if step.name in ("gather", "dynamic_slice") and sizes == (1,) and last.players:
            picked = _picked(new, step, first, last)
            shape = step.result.shape
            return new.emit(step, lambda v: v.reshape(shape), picked) if picked else None
        return None

    return graph.rewritten(rewrite)


def _is_fixed(value: Value) -> bool:
    """Whether the program alone states it."""
    sources = [value, *(v for step in ancestors([value]) for v in step.operands)]
    return all(v.step or v.literal is not None for v in sources) and not value.players


def weights_on(graph: Graph, sort: Step) -> np.ndarray:
    """Those that the sorted entries may have, with random numbers for what is not yet known."""
    inside, steps, stand_ins = {sort.result}, list[Step](), dict[Value, Any]()
    exits, rng = [v for v in graph.outputs if v is sort.result], np.random.default_rng(0)

    def drawn(value: Value) -> np.ndarray:
        return rng.uniform(1, 2, value.shape).astype(value.aval.dtype)

    for step in (step for step in graph.steps if inside & {*step.operands}):
        unknown = [v for v in step.operands if v not in inside and not _is_fixed(v)]
        scalars = step.kind not in PRODUCTS or not any(v.shape for v in unknown)
        if is_affine(step) and step.result.is_real and scalars and all(v.is_real for v in unknown):
            steps.append(step)
            inside.update(step.results)
            stand_ins |= {v: drawn(v) for v in unknown if v not in stand_ins}
            exits += [v for v in step.results if v in graph.outputs]
        else:
            exits += [v for v in step.operands if v in inside]
    numbers = [value.literal for value in graph.constants]

    def follow(ordered: Array) -> list[Array]:
        known = Environment([(sort.result, ordered), *stand_ins.items()], numbers)
        return [known.run(ancestors([v], lambda v: v not in known))[v] for v in exits]

    def pull(ordered: Array, *weights: Array) -> Array:
        return jax.vjp(follow, ordered)[1](list(weights))[0]

    return outside_any_trace(pull, drawn(sort.result), *map(drawn, exits))


def run_ends(weights: np.ndarray) -> list[int]:
    """The rows that differ from the one before."""
    noise = accuracy(weights).noise * np.abs(weights).max()  # type: ignore[arg-type]
    return (1 + np.flatnonzero((np.abs(np.diff(weights, axis=0)) > noise).any(1))).tolist()  # type: ignore[no-any-return]


def _largest(counts: tuple[int, ...], sign: float, t: Array) -> Array:
    return sign * jnp.cumsum(-jnp.sort(-sign * t, 0), 0)[np.array(counts) - 1]


def _as_sums(graph: Graph, step: Step, weights: np.ndarray) -> Results:
    """Within a run of equal weights only the entries' sum counts, so each may be the run's mean."""
    axis = step.params["dimension"]
    weights = np.moveaxis(weights, axis, 0).reshape(size := weights.shape[axis], -1)
    sign = -1 if weights[0].any() and not weights[-1].any() else 1  # count from the end in use
    weights = weights[::-sign]
    counts = run_ends(weights)
    if len(counts) * math.prod(step.result.shape) > MOST_ARGUMENTS:
        return None
    (t,) = graph.emit(step, lambda v: jnp.moveaxis(v, axis, 0), step.operands[0])
    extreme: Callable[..., Array] = jnp.max if sign > 0 else jnp.min
    sums = graph.emit(step, lambda v: extreme(v, 0, keepdims=True), t) if 1 in counts else []
    if others := tuple(k for k in counts if k > 1):
        function = functools.partial(_largest, others, sign)
        sums += graph.call(step, Composite("largest", function, Kind.NONSMOOTH, (others, sign)), t)
    lengths, used = np.diff([0, *counts, size]), bool(weights[-1].any())

    def entries(t: Array, *sums: Array) -> Array:
        none = jnp.zeros_like(t, shape=(1, *t.shape[1:]))
        totals = jnp.diff(jnp.concatenate([none, *sums, *[t.sum(0)[None]] * used]), axis=0)
        runs = zip(totals if used else [*totals, none[0]], lengths.tolist(), strict=True)
        means = (
            totals
            if len(totals) == size
            else jnp.concatenate(
                [jnp.broadcast_to(total / n, (n, *t.shape[1:])) for total, n in runs]
            )
        )
        return jnp.moveaxis(means[::-sign], 0, axis)

    # The runs' lengths come from the constants too, so they must show in the graph's signature.
    name = "runs" if weights[0].any() else INNER_RUNS
    marked = Composite(name, lambda v: v, Kind.CAST, (tuple(counts), sign, used))
    return graph.call(step, marked, *graph.emit(step, entries, t, *sums))


def by_partial_sums(graph: Graph, facts: Facts) -> Graph:
    if not any(s.name in ("sort", "top_k", "argmax", "argmin") for s in Switches(graph, facts)):
        return graph
    graph = before_sorts(by_sorts(graph), facts)
    sorts = (s for s in Switches(graph, facts) if s.name == "sort" and len(s.operands) == 1)
    weights = {step: weights_on(graph, step) for step in sorts if math.prod(step.result.shape)}
    return graph.rewritten(
        lambda new, step, old: _as_sums(new, step, weights[old]) if old in weights else None
    )
