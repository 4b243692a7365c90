"""Decide which kinks of a program are lifted, and run it with stand-ins for those.

A kink is lifted if all its paths to the result lead through sums, products with weights that its
own player does not move, other lifted kinks, and curves that rise with it.
The choice only affects whether a solve succeeds. What makes its gap true is in `proof.py`.
"""

import collections
import functools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from jax import Array

from ..trace.graph import Environment, Graph, Step, Value, ancestors
from ..trace.primitives import Kind
from ..unstable import jaxprs_in_params
from .chains import flattened
from .facts import PRODUCTS, SPECTRAL, Facts, is_linear
from .kink import Kink
from .leanings import Leanings, is_singular
from .loops import kinds_within, opened
from .picks import before_shifts, by_wholes
from .piecewise import by_jumps
from .rules import recognise
from .softness import LogSumExp, Rule, log_sum_exps
from .sorting import by_partial_sums
from .spectra import by_eigenvalues
from .spellings import by_differences, by_entries, respelled
from .squares import with_norms
from .switches import Need, Switches, is_square

_DEEPEST = 12  # nesting of kinks. Each level compiles the whole function again

_SINGULAR = "log", "xlogy", "sqrt", "rsqrt", "pow", "div"
_EXTREMES = "reduce_max", "reduce_min"


def _canonical(graph: Graph, facts: Facts) -> Graph:
    graph = flattened(respelled(opened(graph, respelled), facts))
    graph = by_eigenvalues(graph, facts)
    respellings = with_norms, by_partial_sums, by_differences, by_entries, by_wholes, before_shifts
    for rewrite in (*respellings, by_jumps):
        graph = rewrite(graph, facts)
    return graph


class Lifting:
    """A program in its canonical spelling, and its lifted kinks, inner ones first."""

    def __init__(self, graph: Graph, players: frozenset[int] = frozenset([0, 1])) -> None:
        """The function is differentiated only by these `players`. To it, the others are data."""
        self.facts, hidden = Facts(), graph.has_hidden_data
        plain = hidden or not Switches(graph, self.facts)
        self.graph = graph if plain else _canonical(graph, self.facts)
        self.switches = Switches(self.graph, self.facts)
        self._own_switches = [step for step in self.switches if step.result.players & players]
        self._candidates = {} if plain else self._recognised()
        self._leans = Leanings(self.graph, self.facts, self._candidates)
        lifted = self._reachable()
        # A maximum that stays as written may cancel another of the same array, as in a log-sum-exp.
        left = {
            self._origin(s) for s in self._own_switches if s.name in _EXTREMES and s not in lifted
        }
        if rivals := [s for s in lifted if s.name in _EXTREMES and self._origin(s) in left]:
            self._candidates = {s: k for s, k in self._candidates.items() if s not in rivals}
            lifted = self._reachable()
        self.lifted = {step: kink for step, kink in self._candidates.items() if step in lifted}
        self.unlifted = [step for step in self._own_switches if step not in lifted]
        self.ranks, self._carriers = self._nesting(self.lifted)
        self._hidden = hidden

    @property
    def kinks(self) -> tuple[Kink, ...]:
        return tuple(self.lifted.values())

    def _origin(self, step: Step) -> Value:
        return self.facts[step.operands[0]].base

    def _nesting(self, kinks: Iterable[Step]) -> tuple[dict[Step, int], dict[Value, int]]:
        """How deep the kinks inside each are nested, and the same for all values that hold any."""
        ranks, depths = dict.fromkeys(kinks, 0), dict[Value, int]()
        for step in self.graph.steps:
            depth = max((depths.get(v, 0) for v in step.operands), default=0)
            if step in ranks:
                ranks[step], depth = depth, depth + 1
            depths |= dict.fromkeys(step.results if depth else (), depth)
        return ranks, depths

    def _recognised(self) -> dict[Step, Kink]:
        found = {step: kink for step in self._own_switches if (kink := recognise(step))}
        ranks = self._nesting(found)[0]
        return {
            step: kink
            for step, kink in found.items()
            if ranks[step] < _DEEPEST
            and not (kink.even and any(self.facts[v].bent for v in step.moving))
        }

    def _multiplies_itself(self, step: Step) -> bool:
        return is_square(step) or self._leans.is_rising_product(step)

    def _stops(self, step: Step, operand: Value, lifted: bool) -> frozenset[int]:
        """The players whose kinks cannot be lifted through this operand."""
        if step in self.switches:
            passes = lifted and not (step.name == "abs" and len(self._leans[operand].signs) > 1)
            passes &= step.name not in SPECTRAL  # which do not rise with each entry
        elif self.switches.need(*step.results) is Need.VALUE or step.name == "stop_gradient":
            passes = True
        elif is_linear(step) and not self._multiplies_itself(step):
            others = [v.players for v in step.operands if v is not operand]
            passes = step.kind is not Kind.LINEAR_MAP and step.result.is_real
            if passes and step.kind in PRODUCTS:
                return frozenset().union(*others) if others else operand.players
        else:
            passes = self._leans.may_bend(step, operand)
        return frozenset() if passes else operand.players

    def _reachable(self) -> set[Step]:
        """The candidates that nothing stops on their way to the result."""
        lifted, stopped = set(), collections.defaultdict[Value, frozenset[int]](frozenset)
        for step in reversed(self.graph.steps if self._candidates else ()):
            beyond = frozenset().union(*(stopped[v] for v in step.results))
            if step in self._candidates and not beyond & step.result.players:
                lifted.add(step)
            for value in step.moving:
                stopped[value] |= beyond | self._stops(step, value, step in lifted)
        return lifted

    def carries(self, value: Value) -> bool:
        """Whether it depends on a lifted kink."""
        return value in self._carriers

    @functools.cached_property
    def curves(self) -> set[Step]:
        """The other steps whose slope by a lifted kink depends on that kink's own player."""
        return {
            step
            for step in self.graph.steps
            if any(map(self.carries, step.operands))
            and self.switches.need(*step.results) > Need.VALUE
            and step not in self.lifted
            and step.name != "stop_gradient"
            and (self._multiplies_itself(step) or not is_linear(step))
        }

    @functools.cached_property
    def fenced(self) -> set[Step]:
        """The curves that a lifted kink could push out of their domains."""
        singular = filter(is_singular, self.curves)
        return {step for step in singular if -1 in self._leans[step.moving[0]].signs}

    @functools.cached_property
    def _swayed(self) -> set[Value]:
        swayed: set[Value] = set()
        for step in reversed(self.graph.steps):
            kink, weighted = self.lifted.get(step), step.kind in PRODUCTS and len(step.moving) > 1
            if weighted or (kink and kink.even) or step in self.curves or swayed & {*step.results}:
                swayed.update(step.moving)
        return swayed

    @functools.cached_property
    def is_mutual(self) -> bool:
        """Whether lifted kinks of the two players weigh each other."""
        products = (s for s in self.graph.steps if s.kind in PRODUCTS and s not in self.curves)
        return any(sum(map(self.carries, step.operands)) > 1 for step in products)

    def is_steady(self, kink: Kink) -> bool:
        """Whether the data alone fix its weights."""
        return kink.result not in self._swayed

    def is_direct(self, kink: Kink) -> bool:
        """Whether it holds single entries of the variable at fixed values."""
        moving = kink.step.moving
        single = len(moving) == 1 and self.facts[moving[0]].direct and moving[0].is_real
        return single and (kink.even or len(kink.step.operands) > 1)

    @functools.cached_property
    def _guarded(self) -> set[Value]:
        """The bases of the piecewise affine arguments of logarithms, roots and quotients."""
        found = set()
        for step in (step for step in self.graph.steps if step.name in _SINGULAR):
            argument = step.operands[-1 if step.name in ("div", "xlogy") else 0]
            base = self.facts[argument].base
            between = ancestors([argument], lambda v, base=base: v.players and v is not base)  # type: ignore[misc]
            found |= set() if any(s.kind is Kind.ANALYTIC for s in between) else {base}
        return found

    def is_guard(self, step: Step) -> bool:
        """Whether it is a comparison that keeps an argument within a function's domain."""
        return step.kind is Kind.COMPARE and self.facts[step.result].base in self._guarded

    def breaks_ties(self, lifts: bool) -> bool:
        """Whether switches are left that JAX might differentiate in ways that do not agree."""
        left = self.unlifted if lifts else self._own_switches
        calls = [s for s in self.graph.steps if s.moving and any(jaxprs_in_params(s.params))]
        kinds = {k for s in calls for j in jaxprs_in_params(s.params) for k in kinds_within(j)}
        if self._hidden or Kind.CUSTOM_VJP in kinds | {step.kind for step in calls}:
            return False  # these have no forward derivative
        # Beyond a guard's tie lies NaN, and the solver keeps its points off the bounds.
        chosen = [s for s in left if s.kind is not Kind.ANALYTIC and not self.is_guard(s)]
        alone = len(self._own_switches) == 1 and all(s.kind is Kind.NONSMOOTH for s in chosen)
        return bool(chosen) and not (alone and chosen[0].name != "sign")

    @functools.cached_property
    def tables(self) -> list[Step]:
        """The composite steps on the data alone. Each one's last result says whether it holds."""
        return [step for step in self.graph.steps if step.composite and not step.moving]

    @functools.cached_property
    def log_sum_exps(self) -> list[LogSumExp]:
        effects = any(step.equation.effects for step in self.graph.steps)
        return [] if self._hidden or effects else list(log_sum_exps(self.graph, self.switches))

    @property
    def is_as_written(self) -> bool:
        return not (self.lifted or self.tables or self.breaks_ties(True))

    @functools.cached_property
    def outcome(self) -> Hashable:
        """All that a solve takes from this analysis, and so from the values of the constants."""
        if self.is_as_written and not (self.breaks_ties(False) or self.log_sum_exps):
            return None
        roles = (
            (step in self.switches, step in self.lifted, step in self.curves)
            + (self.switches.need(*step.results), *(self.facts[v].positive for v in step.results))
            for step in self.graph.steps
        )
        return self.graph.signature(), tuple(roles)

    def tabulate(self, inputs: Sequence[Any], constants: Sequence[Any]) -> list[list[Array]]:
        """The results of the `tables`, which no loop should compute again."""
        known = Environment(zip(self.graph.inputs, inputs, strict=True), constants)
        known.run(ancestors(step.result for step in self.tables))
        return [[known[value] for value in step.results] for step in self.tables]

    def evaluate(
        self, inputs: Sequence[Any], constants: Sequence[Any], tables: Any, *rules: Rule
    ) -> list[Array]:
        known = Environment(zip(self.graph.inputs, inputs, strict=True), constants)
        for step, results in zip(self.tables, tables, strict=True):
            known.update(zip(step.results, results, strict=True))
        known.run(ancestors(self.graph.outputs, lambda value: value not in known), *rules)
        return [known[value] for value in self.graph.outputs]
