"""Collect what the sets and the atoms lower themselves to, and make a problem of it."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array

from ..cones.base import Cone
from ..matrices import Matrix
from ..trace.layout import Layout, PyTree
from .claims import Claim, intersection, overlapping
from .constraint import ConeConstraint, Keyed
from .domain import Domain, Part
from .geometry import Idle, Space
from .operator import Operator
from .problem import Audit, Problem
from .recover import Recover
from .variable import Variable


class Builder:
    def __init__(self, layouts: Sequence[Layout] = (), hidden: Sequence[int] = ()) -> None:
        """Each block has one of the user's `layouts`, and then so many `hidden` entries."""
        extended = list(map(Layout.extended, layouts, hidden))
        starts = list(itertools.accumulate((layout.size for layout in extended), initial=0))
        self.blocks = list(map(Variable, extended, starts))
        self.variables = list(map(Variable, layouts, starts))
        self.key, self._taken = itertools.count().__next__, [v.span.stop for v in self.variables]
        self.settlers: list[Callable[[Array], Array]] = []
        self.claims: list[Claim] = []
        self.audits: list[Audit] = []

    def hide(self, variable: Variable, count: int) -> Variable | None:
        """Some of the hidden entries of the variable's block, if any are needed and left."""
        for k, block in enumerate(self.blocks):
            if count and block.start <= variable.start < self._taken[k] < block.span.stop:
                start, self._taken[k] = self._taken[k], self._taken[k] + count
                return Variable(Layout.of(np.empty(count), block.layout.dtype), start)
        return None

    def constrain(
        self, variable: Variable, function: Callable[..., Array], cone: Cone, **facts: Any
    ) -> ConeConstraint:
        """A constraint on `function(z, auxiliary)`. It counts once it is claimed."""
        return ConeConstraint(self.key(), variable.span, function, cone, **facts)

    def linear(
        self, variable: Variable, matrix: Matrix, limits: Array, cone: Any
    ) -> ConeConstraint:
        """The rows `matrix @ z[variable.span] − limits`, in a cone of this type."""

        def excess(z: Array, _: Keyed) -> Array:
            return matrix @ z[variable.span] - limits

        return self.constrain(variable, excess, cone((1, limits.size)), matrix=matrix)

    def claim(self, variable: Variable, *facts: Any, **named: Any) -> Claim:
        self.claims.append(Claim(variable, *facts, **named))
        return self.claims[-1]

    def finish(self, operator: Operator, readers: Sequence[PyTree]) -> tuple[Problem, Recover]:
        """`readers` has a pytree for each block, of functions of its `Multipliers`."""
        groups = overlapping([claim for claim in self.claims if claim.variable.size])
        parts = list(map(intersection, groups))
        pairs = zip(self.variables, self.blocks, strict=True)
        hidden = (slice(own.span.stop, block.span.stop) for own, block in pairs)
        parts += [Part(span, Idle()) for span in hidden if span.stop > span.start]
        edges = sorted(
            {e for s in (*operator.spans, *(p.span for p in parts)) for e in (s.start, s.stop)}
        )
        given = {part.span.start: part for part in parts}
        spans = (slice(*ends) for ends in itertools.pairwise(edges))
        domain = Domain(tuple(given.get(span.start, Part(span, Space())) for span in spans))
        problem = Problem.of(operator, domain, tuple(self.audits))
        return dataclasses.replace(problem, settlers=tuple(self.settlers)), Recover(groups, readers)
