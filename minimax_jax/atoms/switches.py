"""Find the steps that may make a program's gradient jump: its *switches*."""

import enum
from collections.abc import Iterator

import jax.numpy as jnp

from ..trace.graph import Graph, Step, Value, exponent
from ..trace.primitives import Kind, jax_function
from .facts import NORMS, SMOOTH_FUNCTIONS, Facts, bodies_of, is_affine

_CALLS = Kind.LOOP | Kind.CUSTOM_JVP | Kind.CUSTOM_VJP


class Need(enum.IntEnum):
    """How much of a value the program's gradient reads."""

    NOTHING = 0
    VALUE = 1
    OFF_ZERO = 2  # also its slope, except where it is zero, as under a square or a logarithm
    SLOPE = 3


def unscaled(value: Value) -> Value:
    """What it is a multiple of."""
    scales = Kind.SCALE | Kind.NEGATE | Kind.CAST
    while value.step and value.step.kind in scales and is_affine(value.step):
        value = value.step.moving[0]
    return value


def is_square(step: Step) -> bool:
    """Whether it multiplies something by a multiple of itself."""
    if step.name not in ("mul", "dot_general") or len(step.moving) < 2:
        return False
    axes = step.params.get("dimension_numbers", ())
    alike = all(tuple(left) == tuple(right) for left, right in axes)
    return alike and unscaled(step.operands[0]) is unscaled(step.operands[1])


def idle_operand(step: Step, facts: Facts) -> Value | None:
    """What an `abs`, `max` or `min` always returns, as in JAX's norms."""
    first, last = step.operands[0], step.operands[-1]
    for kept, other in ((first, last), (last, first)):
        if kept.shape == step.result.shape and step.name in ("abs", "max", "min"):
            clipped = step.name == "abs" or (step.name == "max" and other.number == 0)
            limit = {"max": -jnp.inf, "min": jnp.inf}.get(step.name, jnp.nan)
            if (clipped and facts[kept].positive) or other.number == limit:
                return kept
    return None


class Switches:
    def __init__(self, graph: Graph, facts: Facts) -> None:
        self._facts, self._needs = facts, dict.fromkeys(graph.outputs, Need.SLOPE)
        found = []
        for step in reversed(graph.steps):
            if (need := self.need(*step.results)) and step.moving:
                found += [step] * self._switches(step, need)
                passed = self._passed(step, need)
                self._needs.update({v: max(passed, self.need(v)) for v in step.moving})
        self._steps = dict.fromkeys(reversed(found))

    def __iter__(self) -> Iterator[Step]:
        return iter(self._steps)

    def __contains__(self, step: object) -> bool:
        return step in self._steps

    def __len__(self) -> int:
        return len(self._steps)

    def need(self, *values: Value) -> Need:
        return max((self._needs.get(v, Need.NOTHING) for v in values), default=Need.NOTHING)

    def _jumps(self, step: Step) -> bool:
        """Whether its very value does."""
        if step.kind in Kind.SMOOTH | Kind.LOGIC | _CALLS:
            return False
        if step.kind is Kind.COMPARE:
            return step.operands[0] is not step.operands[1]  # as in a test for NaN
        discrete = any(self.need(v) and not v.is_of(jnp.inexact) for v in step.results)
        return discrete or step.name in ("sign", "floor", "ceil", "round")

    def _vanishes(self, step: Step) -> bool:
        """Whether it is zero wherever it has a kink."""
        clipped = step.name in ("max", "min") and any(v.number == 0 for v in step.operands)
        return clipped or step.name in ("abs", *NORMS) or self._facts.is_sharp_root(step)

    def _switches(self, step: Step, need: Need) -> bool:
        smooth = jax_function(step.site) in SMOOTH_FUNCTIONS
        if smooth or not any(v.is_of(jnp.inexact) for v in step.moving):
            return False
        if self._jumps(step):
            return True
        if need is Need.OFF_ZERO and self._vanishes(step):
            return False
        if step.name == "hypot":  # beside a constant it is smooth
            return need > Need.VALUE and len(step.moving) > 1
        if step.kind in _CALLS:
            own = step.kind is Kind.CUSTOM_JVP and jax_function(step.equation)
            return not own and any(inner_switches(step))
        if step.kind is Kind.NONSMOOTH and idle_operand(step, self._facts):
            return False
        unknown = step.kind in Kind.OTHER | Kind.CALL and step.name != "stop_gradient"
        rough = unknown or step.kind is Kind.NONSMOOTH or self._facts.is_sharp_root(step)
        return rough and need > Need.VALUE

    def _passed(self, step: Step, need: Need) -> Need:
        """On to its operands."""
        if need is Need.VALUE or step.name == "stop_gradient" or self._jumps(step):
            return Need.VALUE
        if (exponent(step) or 0) > 1 or is_square(step) or step.name == "log":
            return Need.OFF_ZERO
        copies = step.kind in Kind.REARRANGES | Kind.SCALE | Kind.NEGATE and is_affine(step)
        copies |= step.name in ("abs", "concatenate", *NORMS)
        return need if copies else Need.SLOPE


def inner_switches(step: Step) -> Iterator[Step]:
    """Those of the programs that a step calls."""
    for body in bodies_of(step):
        yield from Switches(body, Facts())
