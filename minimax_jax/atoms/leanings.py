"""Tell the curves that rise with the kinks inside them from those that a clip only guards.

A lifted kink may lie above its value, so a curve of it must rise from there. This goes by the rules
of disciplined convex programming, and takes data to be positive.
"""

import collections
from collections.abc import Mapping
from typing import NamedTuple

from ..trace.graph import Graph, Step, Value, exponent
from ..trace.primitives import Kind
from .facts import Facts, is_linear
from .kink import Kink
from .switches import is_square

_RISING = "exp", "exp2", "expm1", "sinh", "logaddexp", "cumlogsumexp"
_EVEN = "cosh", "rest", "straight rest", "indefinite root"


class Lean(NamedTuple):
    signs: frozenset[float] = frozenset()  # 1 if it holds a convex kink, and −1 if a concave one
    bare: bool = False  # some kink reaches it through linear steps alone
    offset: bool = False  # a constant may give it the other sign, as in (relu(t) − b)²


def _flips(step: Step, position: int) -> bool:
    """Whether a step is known to fall with this operand."""
    negative = step.kind is Kind.SCALE and any((v.number or 0) < 0 for v in step.operands)
    second = position == 1 and step.name in ("sub", "div")
    return negative ^ second or step.kind is Kind.NEGATE or (exponent(step) or 0) < 0


def _offsets(step: Step, signs: frozenset[float]) -> bool:
    """Whether it adds a constant, or clips at one, that has the other sign than its kinks."""
    if not (step.kind in Kind.TERM or step.name in ("max", "min")):
        return False
    constants = [(k, v.number) for k, v in enumerate(step.operands) if not v.players]
    terms = [(1 if n is None else n) * (-1 if _flips(step, k) else 1) for k, n in constants]
    return any(sign * term < 0 for sign in signs for term in terms)


def is_singular(step: Step) -> bool:
    """Whether it is a logarithm, a root or a reciprocal of its last moving operand."""
    quotient = step.name == "div" and step.moving == [step.operands[1]]
    return quotient or step.name in ("log", "log1p", "rsqrt") or (exponent(step) or 1) < 1


def _is_even(step: Step) -> bool:
    """Whether it rises on one side and may fall on the other."""
    power = exponent(step) if step.name != "pow" or step.operands[1].number else 2
    single = len(step.moving) == 1 and step.operands[0].players
    return step.name in _EVEN or is_square(step) or bool(single and (power or 0) > 1)


class Leanings(collections.defaultdict[Value, Lean]):
    def __init__(self, graph: Graph, facts: Facts, kinks: Mapping[Step, Kink]) -> None:
        super().__init__(Lean)
        self._facts = facts
        for step in graph.steps:
            if step.moving and step.name != "stop_gradient":
                self.update(dict.fromkeys(step.results, self._after(step, kinks.get(step))))

    def _after(self, step: Step, kink: Kink | None) -> Lean:
        leans = [self[v] for v in step.operands]
        signs = frozenset(
            -s if _flips(step, k) else s for k, lean in enumerate(leans) for s in lean.signs
        )
        if kink:
            signs = frozenset([kink.sign, *(() if kink.even else signs)])
            return Lean(signs, True, _offsets(step, signs))
        if not signs or _is_even(step):
            return Lean(signs and frozenset([1]))
        if not is_linear(step) or step.name == "positive curve":
            return Lean(signs)
        offset = _offsets(step, signs) or any(lean.offset for lean in leans)
        return Lean(signs, any(lean.bare for lean in leans), offset)

    def is_rising_product(self, step: Step) -> bool:
        """Of two rising functions of one array, as in r · (r + 1)."""
        bases, leans = {self._facts[v].base for v in step.operands}, map(self.get, step.operands)
        rising = all(lean and lean.signs == {1} and not lean.offset for lean in leans)
        return step.name == "mul" and len(bases) == 1 and rising

    def may_bend(self, step: Step, operand: Value) -> bool:
        """Whether a nonlinear step may read an operand whose kinks lie beyond their values."""
        lean, positive = self[operand], self._facts[operand].positive
        if len(step.result.players) > 1:
            return False
        if step.name in _RISING or (step.name == "pow" and not step.operands[0].players):
            return lean.signs <= {1}
        if is_singular(step):  # of a convex kink, only to undo a steeper curve, as in log Σ exp
            undoes = positive and not lean.bare and not _flips(step, step.operands.index(operand))
            return lean.signs <= {-1} or (lean.signs == {1} and undoes)
        if step.kind is Kind.NONSMOOTH or step.name == "hypot":  # since it is no switch
            return len(lean.signs) < 2
        sure = positive or not lean.offset or "rest" in step.name
        return self.is_rising_product(step) or (_is_even(step) and len(lean.signs) < 2 and sure)
