"""Where a kink lies, in terms that other spellings of the same breakpoint share.

A breakpoint is an earlier value and the number that it equals. So `relu(t - 1)`, `clip(t, -1, 1)`
and `minimum(abs(t), 1)` all have the breakpoint (t, 1).
"""

from collections.abc import Hashable

from ..trace.graph import Value
from ..trace.primitives import Kind
from .rules import Kink

Breakpoints = frozenset[Hashable]


def _earlier(value: Value, levels: set[float]) -> tuple[Value, set[float]] | None:
    """The value's one moving operand, and its levels at which the value has these."""
    step = value.step
    moving = [v for v in step.operands if v.players] if step else []
    if step is None or len(moving) != 1:
        return None
    name, first = step.name, moving[0] is step.operands[0]
    c = step.operands[-1 if first else 0].number
    if step.kind in Kind.CAST | Kind.RESHAPE | Kind.BROADCAST or name in ("max", "min"):
        return moving[0], levels
    if name in ("neg", "abs"):
        return moving[0], {-a for a in levels} | (levels if name == "abs" else set())
    if name in ("add", "sub") and c is not None:
        return moving[0], {a - c if name == "add" else c + (a if first else -a) for a in levels}
    if (name == "mul" or (name == "div" and first)) and (c or levels == {0}):
        return moving[0], {a and c and (a / c if name == "mul" else a * c) or 0 for a in levels}
    return None


def breakpoints(kink: Kink) -> Breakpoints:
    value, *others = sorted(kink.operands, key=lambda v: not v.players)
    if kink.step.name not in ("abs", "max", "min"):
        return frozenset([frozenset(kink.operands)])
    if (level := others[0].number if others else 0) is None:
        return frozenset([(frozenset(kink.operands), 0)])
    levels = {level}
    while earlier := _earlier(value, levels):
        value, levels = earlier
    if value.step and value.step.name == "sub":
        return frozenset((frozenset(value.step.operands), a) for a in levels)
    return frozenset((value, a) for a in levels)
