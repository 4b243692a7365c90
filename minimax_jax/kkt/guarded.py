"""Eliminate a player while that is accurate, and otherwise factorise the whole system.

Elimination is several times cheaper than LU. But where little stands on the diagonal, as for free
Lagrange multipliers, it squares the condition number of the coupling.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..numerics import join, probe, when, zeros_from
from ..reductions import norm
from . import bordered
from .dense import Eliminated, Reduction, square, whole_matrix
from .system import System

_LARGEST_ERROR = 0.01  # of a solve, relative; a smaller one hardly changes the step


class Factors(NamedTuple):
    reduction: Reduction
    inaccurate: Array
    whole: bordered.Pivoted  # zeros unless the reduction is inaccurate


@dataclasses.dataclass(frozen=True)
class Guarded(Eliminated):
    def _matrix(self, hessian: Any) -> Array:
        kept, coupling, eliminated = self._blocks(hessian)
        kept, eliminated = square(kept), square(eliminated)
        rows = self._in_order(kept, coupling), self._in_order(coupling.T, eliminated)
        return jnp.concatenate(self._in_order(*map(jnp.hstack, rows)))

    def factor(self, hessian: Any, system: System) -> tuple[Any, int]:
        reduction, _ = super().factor(hessian, dataclasses.replace(system, inexact=False))
        # Try to recover known entries from their own right-hand side.
        size = system.signs.size
        known = system.mask(probe(system.signs))
        multipliers = probe(system.row_signs)  # which show whether the rows' shift is too large
        rhs = system.product(lambda v: self.product(hessian, v), join([known, multipliers], known))
        error = super().solve(hessian, system, reduction, rhs)[0][:size] - known
        inaccurate = norm(error) > _LARGEST_ERROR * norm(known)

        def whole() -> bordered.Pivoted:
            return bordered.pivoted(whole_matrix(self._matrix(hessian), system), system.damping)

        fallback = when(inaccurate, lambda _: whole(), zeros_from(whole))
        return Factors(reduction, inaccurate, fallback), 0

    def solve(self, hessian: Any, system: System, factors: Any, rhs: Array) -> tuple[Array, int]:
        solution, _ = super().solve(hessian, system, factors.reduction, rhs)
        return when(factors.inaccurate, lambda _: factors.whole.solve(rhs), solution), 0

    def factorizations(self, factors: Any) -> Array | int:
        return super().factorizations(factors.reduction) + jnp.int32(factors.inaccurate)

    def row_scale(self, factors: Any) -> Array:
        return super().row_scale(factors.reduction)
