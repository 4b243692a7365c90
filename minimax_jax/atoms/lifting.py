"""Decide which kinks of a program can be lifted, and run it with stand-ins for those.

A kink is lifted where it reaches the result through sums, products with weights that its own player
does not move, and other lifted kinks. Every other use of it is left as it is written. So is a term
that may only be there to cancel such a use, as `maximum(t, 0)` is in a stable softplus. That is
a guess from the spelling, so a solve also checks its result: see `audit.py`.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..trace.constants import bind_with
from ..trace.graph import Graph, Step, Value, exponent
from ..trace.primitives import Kind, jax_function
from ..unstable import jaxprs_in_params
from .breakpoints import Breakpoints, breakpoints
from .rules import Kink, recognise

Rule = Callable[[Kink, Array], Array]  # from a kink and its arguments to its stand-in

_COPIES = Kind.REARRANGES | Kind.ASSEMBLE | Kind.SCATTER | Kind.SELECT | Kind.NEGATE
_PRODUCTS = Kind.SCALE | Kind.CONTRACTS
_KEEPS_SIGN = Kind.REARRANGES | Kind.ASSEMBLE | Kind.ADD | Kind.SCALE | Kind.SUM
# These are affine more often than not, and a kink of what they return is worth lifting.
_OPAQUE = Kind.LOOP | Kind.LINEAR_MAP | Kind.COMPLEX


class _Facts(NamedTuple):
    """What is known of a value."""

    lifted: frozenset[Kink] = frozenset()  # those that reach it linearly
    loose: Breakpoints = frozenset()  # of the kinks in it that a later term may cancel
    outermost: frozenset[Kink] = frozenset()  # the lifted ones that pass through no other
    origin: Value | None = None  # what it is an entrywise function of
    bent: bool = False  # surely not piecewise affine
    direct: bool = False  # each entry is affine in one entry of the variable
    positive: bool = False  # surely not negative, and made of kinks


def _is_real(value: Value) -> bool:
    return bool(jnp.issubdtype(getattr(value.aval, "dtype", bool), jnp.floating))


def _breakpoints(kinks: Iterable[Kink]) -> Breakpoints:
    return frozenset().union(*map(breakpoints, kinks))


def _linear_operands(step: Step, facts: dict[Value, _Facts]) -> list[bool]:
    """In which operands a step is linear, as far as the owners of their kinks can tell."""
    name, operands = step.name, step.operands
    switched = any(v.players and not _is_real(v) for v in (*operands, *step.results))
    if switched or step.kind not in _COPIES | Kind.TERM | Kind.POOLS | _PRODUCTS:
        return [False] * len(operands)

    def is_linear(k: int) -> bool:
        owners = {kink.player for kink in facts[operands[k]].lifted} or operands[k].players
        others = [other for i, other in enumerate(operands) if i != k]
        return (name, k) != ("div", 1) and not any(owners & other.players for other in others)

    return [step.kind not in _PRODUCTS or is_linear(k) for k in range(len(operands))]


@dataclasses.dataclass(eq=False)
class Lifting:
    """A program's lifted kinks, inner ones first."""

    graph: Graph

    def __post_init__(self) -> None:
        self._facts: dict[Value, _Facts] = {}
        self._uses: dict[Step, list[tuple[Value, bool]]] = {}  # operands, and which are lifted
        self.found: dict[Step, Kink] = {}  # lifted or not
        self.ranks: dict[Kink, int] = {}  # how deep the lifted kinks inside each are nested
        for step in self.graph.steps:
            for value in step.operands:
                self._facts.setdefault(value, _Facts(origin=value, direct=True))
            self._facts.update(
                zip(step.results, map(self._examine(step), step.results), strict=True)
            )
        self._wanted, self._swayed = self._trace_back()
        # Data that flow through a mutable array are not in the graph.
        avals = (value.aval for value in self._facts)
        hidden = any(isinstance(aval, jax.ref.AbstractRef) for aval in avals)
        self.kinks = tuple(k for k in self.found.values() if self._is_lifted(k) and not hidden)

    def _is_lifted(self, kink: Kink) -> bool:
        return (kink.result, True) in self._wanted and kink in self._facts[kink.result].lifted

    def _origins(self, operands: Iterable[Value]) -> set[Value | None]:
        return {self._facts[v].origin for v in operands if v.players}

    def _examine(self, step: Step) -> Callable[[Value], _Facts]:
        kink = recognise(step)
        moving = [v for v in (kink.operands if kink else step.operands) if v.players]
        origins = self._origins(moving)
        entrywise = len(origins) == 1 and step.kind not in Kind.POOLS | Kind.CONTRACTS
        facts = self._of_kink(kink) if kink else self._of_other(step)

        def of(result: Value) -> _Facts:
            same = entrywise and all(v.aval.size == result.aval.size for v in moving)
            return facts._replace(origin=next(iter(origins)) if same else result)

        return of

    def _of_kink(self, kink: Kink) -> _Facts:
        name, known = kink.step.name, [self._facts[v] for v in kink.operands]
        zeros = [v.number == 0 for v in kink.operands]
        heights = [v for v in kink.operands if self._facts[v].positive]
        idle = name == "abs" or (name == "max" and any(zeros))  # on a height, as norms have them
        if idle and heights and heights[0].aval.shape == kink.result.aval.shape:
            self._uses[kink.step] = [(heights[0], True)]
            return self._facts[heights[0]]
        self.found[kink.step] = kink
        bent = any(facts.bent for facts in known)
        lifted = frozenset().union(*(facts.lifted for facts in known))
        loose = frozenset().union(*(facts.loose for facts in known))
        positive = kink.even or (name in ("max", "min") and any(zeros) and kink.sign > 0)
        positive |= name == "reduce_max" and bool(heights)
        real = all(map(_is_real, kink.operands)) and min(kink.shape) > 0
        if len(kink.result.players) > 1 or not real or (kink.even and bent):
            loose |= _breakpoints([kink, *lifted])
            return _Facts(loose=loose, bent=True, positive=positive)
        if name == "abs":  # it falls as well as rises with a kink inside it
            lifted, loose = frozenset(), loose | _breakpoints(lifted)
        self._uses[kink.step] = [(v, name != "abs") for v in kink.operands]
        self.ranks[kink] = max((self.ranks[inner] + 1 for inner in lifted), default=0)
        return _Facts(lifted | {kink}, loose, frozenset([kink]), bent=bent, positive=positive)

    def _of_other(self, step: Step) -> _Facts:
        name, known = step.name, [self._facts[v] for v in step.operands]
        linear = _linear_operands(step, self._facts)
        loose = frozenset().union(*(facts.loose for facts in known))
        moving = [k for k, value in enumerate(step.operands) if value.players]
        if name == "stop_gradient" or (name == "select_n" and moving[:1] == [0]):
            return _Facts(bent=bool(moving))  # a choice between branches is complete in itself
        if self._smooths(step, unknown_power=2):
            return _Facts(bent=True)
        bent = any(known[k].bent or not (linear[k] or step.kind in _OPAQUE) for k in moving)
        cancelled: set[Hashable] = set()
        for k in moving:
            own = _breakpoints(known[k].lifted)
            beside = frozenset().union(*(known[i].loose for i in moving if i != k))
            if not linear[k]:
                loose |= own
            elif step.kind in Kind.TERM and own & beside:
                linear[k] = False
                cancelled |= _breakpoints(known[k].outermost)
        self._uses[step] = list(zip(step.operands, linear, strict=True))
        single = step.kind in _COPIES or (len(moving) == 1 and step.kind in Kind.TERM | Kind.SCALE)
        signs = (
            f.positive or (v.number or 0) > 0 for f, v in zip(known, step.operands, strict=True)
        )
        passed = [known[k] for k in moving if linear[k]]
        return _Facts(
            frozenset().union(*(facts.lifted for facts in passed)),
            loose - cancelled,
            frozenset().union(*(facts.outermost for facts in passed)),
            bent=bent,
            direct=single and not bent and all(known[k].direct for k in moving),
            positive=step.kind in _KEEPS_SIGN and all(signs),
        )

    def _vanishes_at_its_kink(self, value: Value) -> bool:
        """Whether it is a multiple of an absolute value, a norm or a clip at zero."""
        while value.step and value.step.kind in Kind.SCALE | Kind.NEGATE | Kind.CAST:
            if len(moving := [v for v in value.step.operands if v.players]) != 1:
                break
            value = moving[0]
        kink = self.found.get(value.step) if value.step else None
        return kink is not None and (kink.even or any(v.number == 0 for v in kink.operands))

    def _smooths(self, step: Step, unknown_power: float) -> bool:
        """Whether it is a power or a product of kinks that has none itself."""
        if step.name in ("mul", "dot_general"):
            alike = step.operands[0].players == step.operands[1].players
            return alike and all(map(self._vanishes_at_its_kink, step.operands))
        power = exponent(step) or unknown_power * (step.name == "pow")
        return power > 1 and self._vanishes_at_its_kink(step.operands[0])

    def _key(self, value: Value, lifted: bool) -> tuple[Value, bool]:
        return value, lifted and value in self._facts and bool(self._facts[value].lifted)

    def _operands(self, step: Step, lifted: bool) -> list[tuple[Value, bool]]:
        uses = self._uses[step] if lifted else [(value, False) for value in step.operands]
        return [self._key(*use) for use in uses]

    def _trace_back(self) -> tuple[set[tuple[Value, bool]], set[Value]]:
        """The values that the outputs need, and those whose weight can change its sign."""
        wanted = {self._key(value, True) for value in self.graph.outputs}
        swayed: set[Value] = set()
        for step in reversed(self.graph.steps):
            for lifted in (False, True):
                if any((result, lifted) in wanted for result in step.results):
                    wanted.update(self._operands(step, lifted))
            kink, moving = self.found.get(step), sum(bool(v.players) for v in step.operands)
            weighted = (kink and kink.even) or (step.kind in _PRODUCTS and moving > 1)
            if any((r, True) in wanted and (weighted or r in swayed) for r in step.results):
                swayed.update(value for value, lifted in self._operands(step, True) if lifted)
        return wanted, swayed

    def is_steady(self, kink: Kink) -> bool:
        """Whether the data alone fix the sign of its weights."""
        return kink.result not in self._swayed

    def is_direct(self, kink: Kink) -> bool:
        """Whether it holds single entries of the variable at fixed values."""
        moving = [v for v in kink.operands if v.players]
        single = len(moving) == 1 and self._facts[moving[0]].direct
        return single and (kink.even or len(kink.operands) > 1)

    def may_cancel(self, first: Kink, second: Kink) -> bool:
        return bool(self._origins(first.operands) & self._origins(second.operands))

    @functools.cached_property
    def may_be_cancelled(self) -> bool:
        """Whether anything that is left as written, or not looked into, may have a kink."""
        closed = (s for s in self.graph.steps if any(jaxprs_in_params(s.equation.params)))
        hidden = any(v.players and self.is_plain(v) for step in closed for v in step.results)
        return bool(self.kinks) and (hidden or any(self.unlifted()))

    @functools.cached_property
    def doubted(self) -> frozenset[Kink]:
        """The kinks that may do better as written: perhaps cancelled, or of a changing sign."""
        near = self._origins(v for step in self.unlifted() for v in step.operands)
        suspects = [kink for kink in self.kinks if near & self._origins(kink.operands)]
        suspects = suspects or list(self.kinks if self.may_be_cancelled else ())
        return frozenset([*suspects, *(kink for kink in self.kinks if not self.is_steady(kink))])

    def is_plain(self, value: Value) -> bool:
        """Whether the outputs need it as it is written."""
        return (value, False) in self._wanted

    def unlifted(self) -> Iterator[Step]:
        """The steps left as written that may have a kink, unless only their powers count."""
        rough = set(self.graph.outputs)
        for step in reversed(self.graph.steps):
            if self._smooths(step, unknown_power=1):
                continue
            if not any(result in rough and result.players for result in step.results):
                continue
            rough.update(step.operands)
            chosen = step.name in ("select_n", "cond") and step.operands[0].players
            named = step.kind is Kind.NONSMOOTH or jax_function(step.equation) == "relu6"
            if (step in self.found or chosen or named) and self.is_plain(step.results[0]):
                yield step

    @functools.cached_property
    def outcome(self) -> Hashable:
        """All that a solve takes from this analysis, and so from the values of the constants."""
        if not self.kinks:
            return None
        names: dict[Step | Value, int] = {}

        def name(item: Step | Value) -> int:
            return names.setdefault(item, len(names))

        def of_step(step: Step) -> Iterator[Hashable]:
            yield name(step), *map(name, (*step.operands, *step.results))
            for lifted in (False, True):
                if any((result, lifted) in self._wanted for result in step.results):
                    yield lifted, *((name(v), use) for v, use in self._operands(step, lifted))
            if kink := self.found.get(step):
                yield tuple(map(name, kink.operands)), kink.depth, kink.numbers
                yield self._is_lifted(kink), self.ranks.get(kink), kink in self.doubted
                yield self.is_steady(kink), self.is_direct(kink)

        steps = tuple(tuple(of_step(step)) for step in self.graph.equations)
        return steps, self.may_be_cancelled

    def evaluate(self, inputs: Sequence[Any], constants: Sequence[Any], rule: Rule) -> list[Array]:
        """The program's outputs, with `rule` in place of each lifted kink."""
        given = list(zip(self.graph.inputs, inputs, strict=True))
        values = {(value, False): array for value, array in given}
        dtype = next(array.dtype for value, array in given if value.players)

        def read(key: tuple[Value, bool]) -> Any:
            if key[0].slot is not None:
                return constants[key[0].slot]
            return values[key] if key[0].literal is None else key[0].literal

        for step in self.graph.steps:
            for lifted in (False, True):
                if not any((result, lifted) in self._wanted for result in step.results):
                    continue
                operands = list(map(read, self._operands(step, lifted)))
                if lifted and step in self.found:
                    kink, aval = self.found[step], step.results[0].aval
                    arguments = kink.arguments(*(jnp.asarray(v, dtype) for v in operands))
                    least = kink.sign * rule(kink, arguments)
                    results = [least.astype(aval.dtype).reshape(aval.shape)]
                elif lifted and step.name in ("abs", "max"):
                    results = operands
                else:
                    results = bind_with(step.equation, operands, [constants[k] for k in step.slots])
                values.update(zip(((r, lifted) for r in step.results), results, strict=True))
        return [read(self._key(value, True)) for value in self.graph.outputs]
