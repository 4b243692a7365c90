"""Collect what the sets and the atoms lower themselves to, and make a problem of it."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

from jax import Array

from ..cones.base import Cone
from ..matrices import Matrix
from ..trace.layout import PyTree
from .claims import Claim, intersection, overlapping
from .constraint import ConeConstraint, Keyed
from .domain import Domain, Part
from .geometry import Space
from .operator import Operator
from .problem import Audit, Problem
from .recover import Recover
from .variable import Variable


class Builder:
    def __init__(self, cautious: Array | bool = False) -> None:
        """A `cautious` lowering does without whatever its audits doubt."""
        self.cautious, self.key = cautious, itertools.count().__next__
        self.claims: list[Claim] = []
        self.audits: list[Audit] = []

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
        edges = sorted(
            {e for s in (*operator.spans, *(p.span for p in parts)) for e in (s.start, s.stop)}
        )
        given = {part.span.start: part for part in parts}
        spans = (slice(*ends) for ends in itertools.pairwise(edges))
        domain = Domain(tuple(given.get(span.start, Part(span, Space())) for span in spans))
        return Problem.of(operator, domain, tuple(self.audits)), Recover(groups, readers)
