"""The sets of a variable that the multipliers of some worst cases have joined."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from ..model.builder import Builder
from ..model.problem import Point, Problem
from ..model.variable import Variable
from ..sets.base import Set, lower_sets
from ..trace.layout import PyTree
from ..trace.program import Traced


class OnWhole(Set):
    """A constraint that reads all of the variable, wherever it stands among the sets."""

    _fields = ("constraint",)

    def __init__(self, constraint: Set) -> None:
        self.constraint = constraint

    def _lower(self, builder: Builder, variable: Variable) -> PyTree:
        whole = [own for own in builder.variables if own.start <= variable.start and own.size][-1]
        return self.constraint._lower(builder, whole)


class Extended(Set):
    """It reports only the multipliers of the user's `own` sets.

    With a set for the `multipliers`, the variable is a pair. The `others` cover all of it.
    """

    _fields = ("own", "multipliers", "others")

    def __init__(self, own: PyTree, multipliers: Set | None, others: list[Set]) -> None:
        self.own, self.multipliers, self.others = own, multipliers, others

    def _lower(self, builder: Builder, variable: Variable) -> PyTree:
        if self.multipliers is None:
            readers = lower_sets(self.own, builder, variable)
        else:
            readers, _ = lower_sets((self.own, self.multipliers), builder, variable)
        for other in self.others:
            other._lower(builder, variable)
        return readers


class Rising(Set):
    """No constraint, but an audit: what `falls` with a worst case is not convex."""

    _fields = ("falls",)

    def __init__(self, falls: Traced) -> None:
        self.falls = falls

    def _lower(self, builder: Builder, variable: Variable) -> PyTree:
        builder.audits.append(_RisingAudit(self.falls, builder.variables))
        return {}


@dataclasses.dataclass(frozen=True)
class _RisingAudit:
    falls: Traced
    variables: Sequence[Variable]

    def proves(self, problem: Problem, point: Point) -> Array:
        return jnp.array(True)

    def nonconvex(self, problem: Problem, point: Point, magnitude: Array) -> Array:
        return self.falls(*(variable.tree(point.z) for variable in self.variables))  # type: ignore[no-any-return]

    def unsound(self, problem: Problem, point: Point) -> Array:
        return jnp.array(False)
