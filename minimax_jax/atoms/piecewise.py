"""Find the entrywise functions of one array that hold switches, and tell smooth from kinked."""

import collections
import functools
import math
from collections.abc import Iterator
from typing import Any

from ..trace.graph import Graph, Step, Value
from ..trace.primitives import Kind
from .breakpoints import Traits, traits_of
from .facts import Facts, is_affine
from .formulas import formula_of
from .hinges import Family, emit_smooth
from .leanings import is_singular
from .switches import Need, Switches
from .trials import tried


class _Regions:
    """A *region* is all entrywise functions of one base, and its *exits* are those used outside."""

    def __init__(self, graph: Graph, facts: Facts) -> None:
        self._facts, switches = facts, Switches(graph, facts)
        self._switched: dict[Value, set[Step]] = {}  # the switches since its base
        self.exits: dict[Value, list[Value]] = collections.defaultdict(list)
        self._flattened: set[Value] = set()  # by a logarithm or a root, as in log Σ exp |t|
        for step in reversed(graph.steps):
            if is_singular(step) or (is_affine(step) and self._flattened & {*step.results}):
                self._flattened.update(step.moving)
        leaving = []
        for step in graph.steps:
            if step.moving and facts[step.result].base is not step.result:
                inner = (self._switched.get(v, ()) for v in step.moving)
                self._switched[step.result] = set([step] * (step in switches)).union(*inner)
            else:
                leaving += step.moving
        for value in dict.fromkeys([*leaving, *graph.outputs]):
            sloped = switches.need(value) > Need.VALUE and 0 not in value.shape
            if self._switched.get(value) and sloped and value.is_real and facts[value].base.is_real:
                self.exits[facts[value].base].append(value)

    def _parts(self, value: Value) -> list[Value]:
        """What it is a linear combination of, as far as that holds switches."""
        linear = value.step and is_affine(value.step) and value.step.moving
        return [v for v in linear or () if self._switched.get(v)]

    def _terms(self, base: Value, whole: set[Value]) -> Iterator[Value]:
        """The exits, and the parts of all that are not to stay `whole`."""
        seen, stack = set(), self.exits[base][::-1]
        while stack:
            if (value := stack.pop()) not in seen:
                seen.add(value)
                yield value
                stack += () if value in whole else self._parts(value)

    def is_lone(self, value: Value) -> bool:
        """Whether it is a kink that can be lifted as it stands."""
        return self._switched[value] == {value.made_by("abs", "max", "min")}

    def _is_undone(self, value: Value) -> bool:
        """Whether a curve of one kink must stay a curve, for a concave one to keep it convex."""
        single = [step.name in ("abs", "max", "min") for step in self._switched[value]] == [True]
        return single and value in self._flattened

    def sorted_out(self, base: Value) -> tuple[list[Value], dict[Value, Traits]]:
        """The largest smooth terms, and the smallest kinked ones whose jumps can be told."""
        terms = list(self._terms(base, set()))
        if len(ends := [v for v in terms if not self._parts(v)]) == 1 and self.is_lone(ends[0]):
            (traits,) = traits_of(formula_of(ends, self._facts)[0])
            return [], dict.fromkeys(ends * traits.traceable, traits)
        formula, _, trial = tried(terms, self._facts)
        rows = zip(terms, traits_of(formula), trial.clear, strict=True)
        clear = {v: own for v, own, is_clear in rows if is_clear and own.traceable and own.roots}
        smooth = {
            v for v, kinked in zip(terms, trial.kinked, strict=True) if v in clear and not kinked
        }
        found = [v for v in self._terms(base, smooth) if v in clear]
        ends = [v for v in found if not (v in smooth or self._parts(v) or clear[v].guarded)]
        return [v for v in found if v in smooth], {v: clear[v] for v in ends}

    def are_a_family(self, kinked: dict[Value, Traits]) -> bool:
        """Whether they do better with shared hinges than as they are."""
        if len(kinked) == 1:  # A clip may lie far out, where its jump dwarfs the slopes that count.
            ((value, own),) = kinked.items()
            return not (self.is_lone(value) or own.clipped or self._is_undone(value))
        return not all(self.is_lone(v) and self._facts[self._facts[v].base].curved for v in kinked)


def _unshaped(value: Value) -> Value:
    """The earliest value with the same entries in the same order."""
    while (step := value.step) and step.kind in Kind.RESHAPE | Kind.BROADCAST:
        order = step.params.get("dimensions" if step.name == "reshape" else "broadcast_dimensions")
        same = math.prod(step.operands[0].shape) == math.prod(value.shape)
        if not same or list(order or ()) != sorted(order or ()):
            break
        value = step.operands[0]
    return value


def by_jumps(graph: Graph, facts: Facts) -> Graph:
    regions, emitters = _Regions(graph, facts), dict[Value, Any]()
    kinked: dict[Value, dict[Value, Traits]] = collections.defaultdict(dict)
    for base in regions.exits:
        smooth, own = regions.sorted_out(base)
        emitters |= dict.fromkeys(smooth, functools.partial(emit_smooth, facts))
        kinked[_unshaped(base)] |= own
    for members in filter(regions.are_a_family, kinked.values()):
        branches = collections.defaultdict(list)
        for value in members:
            branches[facts[value].base, value.shape].append(value)
        emitters |= dict.fromkeys(members, Family(list(branches.values()), facts).emit)

    def rewrite(new: Graph, step: Step, old: Step) -> list[Value] | None:
        return emitters[old.result](new, step, old.result) if old.result in emitters else None

    return graph.rewritten(rewrite) if emitters else graph
