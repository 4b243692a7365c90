"""Prove that a function rises with the results of some of its steps, along every path from them.

Each value carries two arrays, positive in the entries that may rise and that may fall.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..accuracy import accuracy
from ..trace.graph import Environment, Graph, Step, Value, ancestors, exponent
from ..trace.layout import PyTree
from ..trace.program import Traced
from .facts import PRODUCTS, Facts, is_linear
from .switches import is_square

_ENTRYWISE = "max min exp exp2 expm1 log log1p logaddexp logistic tanh sinh".split()  # noqa: SIM905
_POOLING = "reduce_max", "reduce_min", "cummax", "cummin", "cumlogsumexp", "sort", "top_k"


def _is_shift(value: Value, facts: Facts) -> bool:
    """That of a log-sum-exp, which any constant could replace."""
    stop = value.made_by("stop_gradient")
    return bool(stop and facts[stop.operands[0]].base.made_by("reduce_max"))


def _rises(step: Step, facts: Facts) -> bool:
    power, positive = exponent(step) or 0, all(facts[v].positive for v in step.moving)
    if step.name == "abs" or is_square(step) or power > 0:
        return positive or power % 2 != 0
    sorts_others = step.name == "sort" and len(step.operands) > 1
    return step.name in (*_ENTRYWISE, *_POOLING) and not sorts_others


def _weighted(step: Step, place: int, operands: Sequence[Any], v: Array) -> tuple[Array, Array]:
    """What the positive weights make of v, and the negative ones."""

    def part(sign: int, value: Value, weights: Array) -> Array:
        if not value.is_real:
            return weights
        # A weight that a variable sets may be zero, and come out just beyond.
        doubt = bool(value.players) * accuracy(v).point * jnp.abs(weights).max(initial=1)
        absent = jnp.inf if step.name == "div" else 0
        return jnp.where(sign * weights > doubt, 1, absent).astype(value.aval.dtype)

    def passed(sign: int) -> Array:
        pairs = enumerate(zip(step.operands, operands, strict=True))
        return step.apply([v if k == place else part(sign, *pair) for k, pair in pairs])[0]  # type: ignore[no-any-return]

    return passed(1), passed(-1)


def _passed(step: Step, place: int, operands: Sequence[Any], v: Array) -> list[tuple[Array, Any]]:
    """For each result, what v in this operand adds with its own sign and with the other."""
    if not is_linear(step) or is_square(step):
        shapes = [result.shape for result in step.results]
        entrywise = step.name not in (*_POOLING, "dot_general")
        return [(jnp.broadcast_to(v if entrywise else v.sum(), shape), 0) for shape in shapes]
    if step.kind in PRODUCTS:
        return [_weighted(step, place, operands, v)]

    def apply(own: Array) -> list[Array]:
        return step.apply([*operands[:place], own, *operands[place + 1 :]])

    return [(jnp.maximum(t, 0), jnp.maximum(-t, 0)) for t in jax.jvp(apply, [v], [v])[1]]


def _against(graph: Graph, known: Environment, name: str, player: int) -> Array:
    facts, flows = Facts(), dict[Value, Array]()
    for step in ancestors(graph.outputs, lambda value: not _is_shift(value, facts)):
        carrying = {k: flows[v] for k, v in enumerate(step.operands) if v in flows}
        plain = is_linear(step) and (step.kind not in PRODUCTS or len(carrying) == 1)
        if carrying and not (plain or _rises(step, facts)):
            raise ValueError(
                f"A function must rise with the result of {name} over this u_set, but it passes "
                f"that to {step.name}. Sums, weights, maxima and rising functions will do; write "
                "maximum(worst, 0) ** 2 for a square."
            )
        if step.name == name and step.result.players == {player}:
            ones = jnp.ones(step.result.shape, step.result.aval.dtype)
            flows[step.result] = jnp.stack([ones, 0 * ones])
        for place, (up, down) in carrying.items():
            operands = [known[v] for v in step.operands]
            pairs = zip(*(_passed(step, place, operands, v) for v in (up, down)), strict=True)
            for result, (of_up, of_down) in zip(step.results, pairs, strict=True):
                both = jnp.stack([of_up[0] + of_down[1], of_up[1] + of_down[0]])
                both = jnp.minimum(both + flows.get(result, 0), 1)
                flows[result] = both.astype(result.aval.dtype if result.is_real else both.dtype)
    wrong = [flows[v][1 - player].any() for v in graph.outputs if v in flows]
    return jnp.array(wrong, bool).any()


def may_fall(function: Traced, variables: Sequence[PyTree], name: str) -> Array:
    """Whether it may fall with a step of this name that reads x, or rise with one that reads y.

    Weights that a variable sets are judged at these `variables`.
    """
    graph = Graph(function.program.jaxpr, function.program.players)

    def unread(step: Step, _: Any) -> list[Array] | None:
        moves = step.name == name and step.moving
        return [jnp.zeros(step.result.shape, step.result.aval.dtype)] if moves else None

    known = Environment(zip(graph.inputs, function.inputs(variables), strict=True))
    known.run(ancestors(graph.outputs), unread)
    return _against(graph, known, name, 0) | _against(graph, known, name, 1)
