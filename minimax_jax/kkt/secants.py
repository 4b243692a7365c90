"""Correct a stale Hessian by the gradients seen since, with symmetric rank-one (SR1) updates.

The corrected matrix is H + Σ uᵢuᵢᵀ/dᵢ. Woodbury's identity solves with it from the factors for H.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..numerics import embed, ratio, select, varying
from ..reductions import norm
from . import kernels
from .system import Solve

MOST_UPDATES = 12  # each one costs a solve at every step
_LEAST_COSINE = 1e-3  # an update that is nearly orthogonal to its step would be huge


class Secants(NamedTuple):
    used: Array
    vectors: Array  # a row u for each update, and zeros after them
    divisors: Array

    @classmethod
    def none(cls, capacity: int, z: Array) -> "Secants":
        return cls(
            jnp.int32(0), jnp.zeros((capacity, z.size), z.dtype), jnp.ones(capacity, z.dtype)
        )

    def update(self, step: Array, defect: Array, noise: Array) -> "Secants":
        """Learn that the gradient changed by H step + `defect`, to within `noise` in each entry."""
        vector = defect - ratio(self.vectors @ step, self.divisors) @ self.vectors
        divisor, length = vector @ step, norm(vector)
        sound = jnp.abs(divisor) > _LEAST_COSINE * jnp.abs(vector) @ jnp.abs(
            step
        ) + noise @ jnp.abs(step)
        updated = Secants(
            self.used + 1,
            self.vectors.at[self.used].set(ratio(vector, length)),
            self.divisors.at[self.used].set(ratio(ratio(divisor, length), length)),
        )
        return select(sound & (self.used < len(self.divisors)), updated, self)

    def correct(self, solve: Solve, unknowns: int) -> Solve:
        """Turn a solver for a system that holds H into one for the corrected system."""
        vectors = embed(self.vectors, slice(0, self.vectors.shape[1]), unknowns)
        solved = lax.fori_loop(
            jnp.int32(0),
            self.used,
            lambda i, rows: rows.at[i].set(solve(vectors[i])[0]),
            varying(jnp.zeros_like(vectors)),
        )
        capacitance = kernels.lu(kernels.add_diagonal(vectors @ solved.T, self.divisors))

        def corrected(rhs: Array) -> tuple[Array, Array | int]:
            plain, products = solve(rhs)
            return plain - kernels.lu_solve(capacitance, vectors @ plain) @ solved, products

        return corrected
