"""Factorise a symmetric quasi-definite matrix [[corner, rowsᵀ], [rows, last]].

The corner belongs to the variables and the rest to the multipliers. The matrix is equilibrated, and
its diagonal is shifted at the level of rounding, so that redundant constraints and flat directions
give no zero pivot.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..accuracy import accuracy
from ..numerics import epsilon, join, loop
from ..reductions import total
from . import kernels

_MOST_SHIFTS, _GROWTH = 10, 30  # together they take a shift from rounding to the size of an entry
_SWEEPS = 2  # after only one, a huge entry would still shrink its neighbours
_STIFF_SOLVES = 2  # the second squares the residual of the first


class Matrix(NamedTuple):
    corner: Array
    rows: Array
    last: Array
    signs: Array  # of the corner's diagonal
    last_signs: Array
    stiff: bool = False  # see `System`


class Pivoted(NamedTuple):
    scale: Array
    lu: tuple[Array, Array]
    matrix: Array | None  # kept if solves are to be refined

    @classmethod
    def of(cls, scale: Array, matrix: Array, stiff: bool) -> "Pivoted":
        # Gauss-Jordan leaves a residual in proportion to the scaled matrix's condition number.
        refined = stiff and len(matrix) <= kernels.SMALL
        return cls(scale, kernels.lu(matrix), matrix if refined else None)

    @property
    def attempts(self) -> int:
        return 1

    def solve(self, rhs: Array) -> Array:
        rhs, matrix = self.scale * rhs, self.matrix
        if matrix is None:
            return self.scale * kernels.lu_solve(self.lu, rhs)

        def refine(_: Array, solution: Array) -> Array:
            return solution + kernels.lu_solve(self.lu, rhs - solution @ matrix)

        return self.scale * lax.fori_loop(0, _STIFF_SOLVES, refine, 0 * rhs)


class Definite(NamedTuple):
    scale: Array
    sign: Array
    mixing: Array  # M in `cholesky`
    factor: Array
    half_solved: Array  # the rows, times L⁻ᵀ
    last: tuple[Array, Array]
    attempts: Array

    def solve(self, rhs: Array) -> Array:
        head, tail = jnp.split(self.sign * self.scale * rhs, [len(self.factor)])
        half = kernels.forward_substitute(self.factor, (head + tail @ self.mixing)[None])[0]
        multipliers = kernels.lu_solve(self.last, tail - self.half_solved @ half)
        variables = kernels.back_substitute(self.factor, half - multipliers @ self.half_solved)
        return self.scale * join([variables, multipliers + self.mixing @ variables], rhs)


def _inverse_root(sizes: Array) -> Array:
    return lax.rsqrt(jnp.where(sizes > 0, sizes, 1))


def _equilibrate(matrix: Matrix, scale: Array, damping: float) -> tuple[Matrix, Array]:
    """Apply `scale` to the variables, scale the rows to match, and shift the diagonal."""
    rows, eps = matrix.rows * scale[None], epsilon(scale)
    row_scale = _inverse_root(total(rows * rows) + jnp.abs(kernels.diagonal(matrix.last)))
    corner = scale[:, None] * matrix.corner * scale[None]
    last = row_scale[:, None] * matrix.last * row_scale[None]
    scaled = matrix._replace(
        corner=kernels.add_diagonal(corner, max(damping, 2 * eps) * matrix.signs),
        rows=row_scale[:, None] * rows,
        last=kernels.add_diagonal(last, max(damping, eps**0.85) * matrix.last_signs),
    )
    return scaled, join([scale, row_scale], scale)


def _diagonal_scale(corner: Array) -> Array:
    return _inverse_root(jnp.abs(kernels.diagonal(corner)))


def _whole(matrix: Matrix) -> Array:
    corner, rows, last = matrix[:3]
    return jnp.block([[corner, rows.T], [rows, last]]) if last.size else corner


def pivoted(matrix: Matrix, damping: float, definite: bool = False) -> Pivoted:
    """LU factors of the whole matrix. A `definite` corner is scaled by its diagonal alone."""
    if definite:
        scaled, scale = _equilibrate(matrix, _diagonal_scale(matrix.corner), damping)
        return Pivoted.of(scale, _whole(scaled), matrix.stiff)
    # Ruiz's scaling. It takes in the rows, or a free variable's tiny diagonal would be a pivot.
    whole, signs = _whole(matrix), join([matrix.signs, matrix.last_signs], matrix.signs)
    scale = jnp.ones_like(signs)
    for _ in range(_SWEEPS):
        scale *= _inverse_root(scale * (jnp.abs(whole) * scale[None]).max(1))
    shift = max(damping, 2 * epsilon(scale)) * signs
    whole = kernels.add_diagonal(scale[:, None] * whole * scale[None], shift)
    return Pivoted.of(scale, whole, matrix.stiff)


def cholesky(matrix: Matrix, damping: float) -> Definite:
    """Cholesky factors of a definite corner, at half the cost of LU, then LU for the multipliers.

    The corner may be singular along a direction that only a row rules out, as in a game of value
    0. Substituting ν = ν' + M z, with M half the scaled rows, adds rowsᵀ rows to it.
    """
    scaled, scale = _equilibrate(matrix, _diagonal_scale(matrix.corner), damping)
    sign = matrix.signs[0]
    corner, rows, last = (sign * block for block in scaled[:3])
    mixing = rows / 2
    mixed_rows = rows + last @ mixing
    corner += mixing.T @ (rows + mixed_rows)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, shift, _ = carry
        # Flat, or XLA would give the loop's matrix a memory order that needs copies.
        factor = kernels.cholesky(kernels.add_diagonal(corner, shift)).ravel()
        return count + 1, _GROWTH * shift, factor

    def broke_down(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[0] == 0) | (jnp.isnan(carry[2][-1]) & (carry[0] < _MOST_SHIFTS))

    first = jnp.int32(0), jnp.asarray(accuracy(corner).rounding, corner.dtype), corner.ravel()
    attempts, _, factor = loop(broke_down, attempt, first)
    factor = factor.reshape(corner.shape)
    half = kernels.forward_substitute(factor, mixed_rows) if rows.size else rows
    return Definite(scale, sign, mixing, factor, half, kernels.lu(last - half @ half.T), attempts)
