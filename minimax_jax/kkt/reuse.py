"""Make a stale Jacobian and its factors serve further steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..model.operator import Operator
from ..model.problem import Iterate, Problem
from ..numerics import embed, ratio, select, varying, when, zeros_from
from ..reductions import norm
from ..settings import INEXACT, MEMORY
from . import kernels
from .condensing import NewtonSystem
from .solver import Factors, KKTSolver
from .system import System


class Kept(NamedTuple):
    """Factors that later steps with the same Jacobian may reuse."""

    factors: Factors
    shift: Array  # that they were made with; zero if they must not be used

    @classmethod
    def none(cls, problem: Problem, solver: KKTSolver, z: Array) -> "Kept | None":
        """Room for factors, or None where a barrier would outdate them at once."""
        if problem.cone.has_barrier or not solver.factorises:
            return None
        zeros = jnp.zeros(problem.cone.shape, z.dtype)
        system = NewtonSystem(problem, Iterate(z, {}, zeros, zeros), 0.0, {}).reduced
        return cls(zeros_from(lambda: solver.factor(solver.jacobian(z), system)), 0 * z[0])


def factor_if(
    due: Array, solver: KKTSolver, jacobian: Any, system: System, kept: Kept | None, shift: Array
) -> tuple[Factors, Kept | None]:
    """New factors if they are `due` or none are `kept`."""
    if kept is None:
        return solver.factor(jacobian, system), None
    kept = when(due, lambda _: Kept(solver.factor(jacobian, system), shift), kept)
    return kept.factors, kept


class Secants(NamedTuple):
    """Updates of rank one to the signed Jacobian H, from the gradients seen since.

    The corrected matrix is H + Σ uᵢvᵢᵀ/dᵢ. Woodbury's identity solves with it from H's factors.
    If H is symmetric, v = u (SR1). Otherwise v is the step, as in Broyden's method.
    """

    used: Array
    vectors: Array  # a row u for each update, and zeros after them
    divisors: Array
    steps: Array | None  # the v, unless they are the u

    @classmethod
    def none(cls, operator: Operator, steps: int, z: Array) -> "Secants | None":
        """Room for what so many `steps` can teach, or None if the updates do not apply."""
        if operator.epigraphs:
            return None
        divisors = jnp.ones(min(steps, MEMORY), z.dtype)
        vectors = jnp.zeros((divisors.size, z.size), z.dtype)
        return cls(jnp.int32(0), vectors, divisors, None if operator.has_value else vectors)

    @property
    def _rights(self) -> Array:
        return self.vectors if self.steps is None else self.steps

    def forgotten(self) -> "Secants":
        return jax.tree.map(jnp.zeros_like, self)._replace(divisors=jnp.ones_like(self.divisors))  # type: ignore[no-any-return]

    def update(self, system: System, step: Array, defect: Array, noise: Array) -> "Secants":
        """Learn that F changed by J step + `defect`, to within `noise` in each entry."""
        vector = system.signs * defect - ratio(self._rights @ step, self.divisors) @ self.vectors
        right = vector if self.steps is None else step
        divisor, length, reach = right @ step, norm(vector), norm(right)
        if self.steps is None:  # an update that is nearly orthogonal to its step would be huge
            sound = jnp.abs(divisor) > (INEXACT * jnp.abs(vector) + noise) @ jnp.abs(step)
        else:
            sound = (length > norm(noise)) & (divisor > 0)
        updated = Secants(
            self.used + 1,
            self.vectors.at[self.used].set(ratio(vector, length)),
            self.divisors.at[self.used].set(ratio(ratio(divisor, length), reach)),
            None if self.steps is None else self.steps.at[self.used].set(ratio(step, reach)),
        )
        return select(sound & (self.used < len(self.divisors)), updated, self)

    def correct(self, solve: Callable[..., Any], system: System) -> Callable[..., Any]:
        """Turn a solver for a system that holds H into one for the corrected system."""
        span = slice(0, system.signs.size)
        vectors, rights = (embed(v, span, system.size) for v in (self.vectors, self._rights))
        signs = embed(system.signs, span, system.size)
        solved = lax.fori_loop(
            jnp.int32(0),
            self.used,
            lambda i, rows: rows.at[i].set(solve(False, signs * vectors[i])[0]),
            varying(jnp.zeros_like(vectors)),
        )
        capacitance = kernels.lu(kernels.add_diagonal(solved @ rights.T, self.divisors))

        def corrected(rough: Array | bool, rhs: Array) -> tuple[Array, Array | int]:
            plain, products = solve(False, rhs)
            return plain - kernels.lu_solve(capacitance, rights @ plain) @ solved, products

        return corrected
