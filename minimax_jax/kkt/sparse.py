"""KKT systems as lists of entries, factorised on the host."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..matrices import take
from ..model.operator import Operator
from ..numerics import epsilon, join
from ..trace.colouring import Colouring
from . import host
from .solver import Factors, Jacobian, KKTSolver
from .system import System

# The patterns of the Jacobian and of a `System`'s linear maps. Those of like size share a solver.
Colourings = dict[str, Colouring]
_Entries = tuple[Array, Array, Array]  # rows, columns and values


class Plan(NamedTuple):
    colourings: Colourings
    price: Array | None  # of a step, in products with the Jacobian, if it is dear


@dataclasses.dataclass(frozen=True)
class Sparse(KKTSolver):
    """Only the factors rest on the patterns. Products are the operator's own."""

    plan: Colourings
    constant: Array | None = None

    @classmethod
    def at(cls, operator: Operator, z: Array, plan: Colourings) -> "Sparse":
        constant = cls(operator, plan).jacobian(z).stored if operator.structure.affine else None
        return cls(operator, plan, constant)

    def jacobian(self, z: Array) -> Jacobian:
        def signed(v: Array) -> Array:
            return self.operator.entry_signs * self.operator.product(z, v)

        if self.constant is not None:
            return Jacobian(z)
        if self.operator.has_value:
            return Jacobian(z, self.plan["jacobian"].symmetric(signed, z.dtype).values)
        derivative = jax.linearize(self.operator.field, z)[1]
        return Jacobian(z, self.plan["jacobian"].jacobian(derivative, z).values)

    def _symmetric_terms(self, system: System) -> Iterator[_Entries]:
        like, first = system.signs, system.signs.size
        for name, rows in system.rows.items():
            own = rows.entries(like, self.plan.get(name))
            yield first + own.rows, rows.span.start + own.columns, rows.sign * own.values
            first += rows.compliance.size
        for name, (span, product, *_) in system.curved.items():
            own = self.plan[name].symmetric(product, like.dtype)
            yield span.start + own.rows, span.start + own.columns, like[span.start] * own.values

    def _entries(self, jacobian: Any, system: System) -> tuple[list[_Entries], bool]:
        """Also whether each stands for its mirror image too."""
        terms = list(self._symmetric_terms(system))
        if jacobian is None:
            return terms, True
        own = self.plan["jacobian"]
        values = jacobian.stored if self.constant is None else self.constant
        if self.operator.has_value:
            return [*terms, (own.rows, own.columns, values)], True
        rows, columns = own.places(self.operator.size)
        terms += [(j, i, jnp.where(i == j, 0, v)) for i, j, v in terms]
        terms.append((columns, rows, values) if system.transposed else (rows, columns, values))
        return terms, False

    def factor(self, jacobian: Any, system: System) -> Factors:
        """A `jacobian` of None is zero."""
        terms, mirrored = self._entries(jacobian, system)
        rows, columns, values = map(jnp.concatenate, zip(*terms, strict=True))
        like, diagonal = system.signs, system.diagonal
        if system.free is not None:
            free = join([system.free, jnp.ones(system.compliance.size, bool)], like)
            values = jnp.where(take(free, rows) & take(free, columns), values, 0)
            diagonal = jnp.where(system.free, diagonal, 1)
        signs = join([system.signs, -system.row_signs], like)
        diagonal = signs * join([diagonal, system.compliance], like)
        damping = jnp.asarray(max(system.damping, 2 * epsilon(like)), like.dtype)
        matrix = host.Matrix(rows, columns, values, diagonal, signs, damping, np.bool_(mirrored))
        found = host.Factorised.of(matrix)
        return Factors(found, found.scale)

    def _solve_signed(
        self, jacobian: Any, system: System, factors: Factors, rhs: Array, rough: Any
    ) -> Any:
        return factors.data.solve(rhs, rough), 0
