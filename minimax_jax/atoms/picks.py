"""Move entrywise functions past picks, sorts and reshapes, where that shows their kinks."""

import collections
import math
from collections.abc import Callable, Hashable, Sequence

import jax.numpy as jnp
from jax import lax

from ..trace.graph import Graph, Step, Value, exponent
from ..trace.primitives import Kind
from .facts import Facts, is_affine
from .switches import Switches


def _picks(step: Step) -> bool:
    """Whether each entry of its result is one of its first operand."""
    indexes = step.name in ("dynamic_slice", "gather") and step.moving == [step.operands[0]]
    return indexes or (step.kind in Kind.REARRANGES and len(step.operands) == 1)


def _is_uniform(step: Step) -> bool:
    """Whether it reads one array, and otherwise scalars."""
    return len(step.moving) == 1 and all(v.players or not v.shape for v in step.operands)


def trail(value: Value, follows: Callable[[Step], bool]) -> tuple[Value, list[Step]]:
    """What it comes from by such steps, and those in their order."""
    steps: list[Step] = []
    while value.step and value.players and follows(value.step):
        steps.insert(0, value.step)
        value = value.step.moving[0]
    return value, steps


def replayed(graph: Graph, at: Step, steps: Sequence[Step], value: Value) -> Value:
    for step in steps:
        operands = (value if v.players else v for v in step.operands)
        (value,) = graph.emit(at, lambda *v, step=step: step.apply(v), *operands)
    return value


def by_wholes(graph: Graph, facts: Facts) -> Graph:
    """Read `abs(t[0])` as `abs(t)[0]` if that is there too, so that their weights meet."""
    switches = Switches(graph, facts)
    crowds = collections.Counter(facts[step.result].base for step in switches)

    def key(step: Step, array: Value) -> Hashable:
        return step.name, array, *(v.number for v in step.operands if not v.players)

    kinks = [
        step
        for step in switches
        if step.name in ("abs", "max", "min") and _is_uniform(step)
        if None not in (v.number for v in step.operands if not v.players)
    ]
    wholes = {key(step, *step.moving): step.result for step in kinks}
    alone = {step for step in kinks if crowds[facts[step.result].base] == 1}

    def rewrite(new: Graph, step: Step, old: Step) -> list[Value] | None:
        if old not in alone:
            return None
        array, picks = trail(old.moving[0], _picks)
        if not picks or (whole := wholes.get(key(old, array))) is None:
            return None
        return [replayed(new, step, trail(step.moving[0], _picks)[1], new.bring(whole))]

    return graph.rewritten(rewrite) if len(kinks) > 1 else graph


def _shifts(step: Step) -> bool:
    """Whether it is an affine function of one array, entry by entry."""
    affine = step.kind in Kind.TERM | Kind.SCALE | Kind.NEGATE and is_affine(step)
    return affine and [v.shape for v in step.moving] == [step.result.shape]


def before_shifts(graph: Graph, facts: Facts) -> Graph:
    """Read `(u − b)[:, None]` as `u[:, None] − b[:, None]`, so that its kinks meet those of u."""
    bases = {facts[step.result].base for step in Switches(graph, facts)}

    def rewrite(new: Graph, step: Step, old: Step) -> list[Value] | None:
        first = old.operands[0]
        if step.kind not in Kind.RESHAPE | Kind.BROADCAST or len(step.operands) > 1:
            return None
        same = math.prod(first.shape) == math.prod(old.result.shape)
        if not (same and {old.result, facts[first].base} <= bases):
            return None

        def reshaped(value: Value) -> Value:
            whole = new.emit(step, lambda v: jnp.broadcast_to(v, first.shape), value)[0]
            return replayed(new, step, [step], whole)

        root, shifts = trail(step.operands[0], _shifts)
        value = reshaped(root)
        for shift in shifts:
            operands = (
                value if v.players else reshaped(v) if v.shape else v for v in shift.operands
            )
            (value,) = new.emit(step, lambda *v, shift=shift: shift.apply(v), *operands)
        return [value]

    return graph.rewritten(rewrite) if len(bases) > 1 else graph


def direction(step: Step) -> int:
    """1 if it shifts or stretches all entries alike, −1 if it also mirrors them, and else 0."""
    first, last = step.operands[0], step.operands[-1]
    if not _is_uniform(step) or step.kind not in Kind.TERM | Kind.NEGATE | Kind.SCALE:
        return 0
    if step.kind is Kind.SCALE:
        factor = last.number if first.players or step.name == "div" else first.number
        return int(math.copysign(1, factor)) if factor else 0
    return -1 if step.kind is not Kind.ADD and last.players else 1


def before_sorts(graph: Graph, facts: Facts) -> Graph:
    """Read `relu(sort(t)[-k:])` as `sort(relu(t))[-k:]`, and so for other rising functions."""

    def rewrite(new: Graph, step: Step, _: Step) -> list[Value] | None:
        power = (exponent(step) or 0) > 1
        if not (_is_uniform(step) and (power or step.name in ("max", "min", "exp"))):
            return None
        ordered, path = trail(step.moving[0], lambda s: _picks(s) or bool(direction(s)))
        sort = ordered.made_by("sort")
        if not sort or len(sort.operands) > 1 or math.prod(step.result.shape) == 1:
            return None
        shifts, axis = [s for s in path if not _picks(s)], sort.params["dimension"]
        keys = replayed(new, step, shifts, sort.operands[0])
        if power and not facts[keys].positive:
            return None
        (ordered,) = new.emit(sort, lambda v: lax.sort(v, axis), replayed(new, step, [step], keys))
        if math.prod(map(direction, shifts)) < 0:
            (ordered,) = new.emit(sort, lambda v: jnp.flip(v, axis), ordered)
        return [replayed(new, step, list(filter(_picks, path)), ordered)]

    return graph.rewritten(rewrite)
