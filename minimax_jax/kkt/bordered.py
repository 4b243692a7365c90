"""Factorise a symmetric quasi-definite matrix [[corner, rowsᵀ], [rows, last]].

The corner belongs to the variables and the rest to the multipliers. The matrix is equilibrated, and
its diagonal is shifted at the level of rounding, so that redundant constraints and flat directions
give no zero pivot.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..accuracy import accuracy
from ..numerics import epsilon, if_any, join, select
from ..reductions import largest, total
from ..settings import NEGLIGIBLE, SHIFT_GROWTH, SWEEPS
from ..waits import retrying
from . import kernels
from .coupling import Unformed


class Matrix(NamedTuple):
    corner: Array  # a vector if it is diagonal, which only `cholesky` accepts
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
        refined = stiff and len(matrix) <= kernels.SMALL_ORDER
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

        return self.scale * lax.fori_loop(0, 2, refine, 0 * rhs)  # which squares the residual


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


def _row_scale(matrix: Matrix, scale: Array) -> Array:
    """What gives the rows unit length, once the variables have `scale`."""
    rows = matrix.rows * scale[None]
    return _inverse_root(total(rows * rows) + jnp.abs(kernels.diagonal(matrix.last)))


def _equilibrate(matrix: Matrix, scale: Array, damping: float) -> tuple[Matrix, Array]:
    """Apply `scale` to the variables, scale the rows to match, and shift the diagonal."""
    rows, row_scale, eps = matrix.rows * scale[None], _row_scale(matrix, scale), epsilon(scale)
    corner = matrix.corner
    corner = scale**2 * corner if corner.ndim == 1 else scale[:, None] * corner * scale[None]
    last = row_scale[:, None] * matrix.last * row_scale[None]
    # The rows' pivots carry the rounding of the whole elimination.
    row_shift = (eps * accuracy(scale).target) ** 0.5
    scaled = matrix._replace(
        corner=kernels.add_diagonal(corner, max(damping, 2 * eps) * matrix.signs),
        rows=row_scale[:, None] * rows,
        last=kernels.add_diagonal(last, max(damping, row_shift) * matrix.last_signs),
    )
    return scaled, join([scale, row_scale], scale)


def _whole(matrix: Matrix) -> Array:
    corner, rows, last = matrix[:3]
    return jnp.block([[corner, rows.T], [rows, last]]) if last.size else corner


def pivoted(matrix: Matrix, damping: float, definite: bool = False) -> Pivoted:
    """LU factors of the whole matrix. A `definite` corner is scaled by its diagonal alone."""
    if definite:
        scale = _inverse_root(jnp.abs(kernels.diagonal(matrix.corner)))
        scaled, scale = _equilibrate(matrix, scale, damping)
        return Pivoted.of(scale, _whole(scaled), matrix.stiff)
    # Ruiz's scaling. It takes in the rows, or a free variable's tiny diagonal would be a pivot.
    whole, signs = _whole(matrix), join([matrix.signs, matrix.last_signs], matrix.signs)
    scale = jnp.ones_like(signs)
    for _ in range(SWEEPS):
        scale *= _inverse_root(scale * (jnp.abs(whole) * scale[None]).max(1))
    if matrix.last.size:  # a short row on stiff variables would still be lost beside the shift
        scale = scale[: len(matrix.corner)]
        scale = join([scale, _row_scale(matrix, scale)], scale)
    shift = max(damping, 2 * epsilon(scale)) * signs
    whole = kernels.add_diagonal(scale[:, None] * whole * scale[None], shift)
    return Pivoted.of(scale, whole, matrix.stiff)


def _shifted_cholesky(matrix: Array) -> tuple[Array, Array]:
    """The factor of a matrix with a unit diagonal, and the attempts that it took."""

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, shift, _ = carry
        # Flat, or XLA would give the loop's matrix a memory order that needs copies.
        factor = kernels.cholesky(kernels.add_diagonal(matrix, shift)).ravel()
        return count + 1, SHIFT_GROWTH * shift, factor

    def broke_down(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[0] == 0) | (jnp.isnan(carry[2][-1]) & (carry[1] < SHIFT_GROWTH))

    first = jnp.int32(0), jnp.asarray(accuracy(matrix).rounding, matrix.dtype), matrix.ravel()
    attempts, _, factor = retrying(broke_down, attempt, first)
    return factor.reshape(matrix.shape), attempts


def _mixed_precision_cholesky(whole: Callable[[Any], Array], shares: Array) -> tuple[Array, Array]:
    """As `_shifted_cholesky` of `whole(dtype)`, but in float32, at half the cost, if that will do.

    Rounding leaves a residual that must be small beside the barriers, which have these `shares` of
    the diagonal. It also leaves an error that must be small beside each pivot.
    """
    size, eps = shares.size, float(jnp.finfo(jnp.float32).eps)
    hopeful = largest(1 / jnp.maximum(shares, 0)) < (NEGLIGIBLE / eps) ** 2
    rough = if_any(
        hopeful,
        lambda: kernels.cholesky(whole(jnp.float32)).ravel(),
        lambda: jnp.zeros(size**2, jnp.float32),
    )
    error = largest(rough[:: size + 1] ** -2) * size**0.5 * eps
    enough = hopeful & ~jnp.isnan(rough[-1]) & (error < NEGLIGIBLE)

    def accepted() -> tuple[Array, Array]:
        return rough.astype(shares.dtype).reshape(size, size), jnp.int32(0)

    def repeated() -> tuple[Array, Array]:
        return select(enough, accepted(), _shifted_cholesky(whole(shares.dtype)))

    factor, attempts = if_any(~enough, repeated, accepted)
    return factor, hopeful + attempts


def cholesky(matrix: Matrix, damping: float, columns: Unformed | None = None) -> Definite:
    """Cholesky factors of a definite corner, at half the cost of LU, then LU for the multipliers.

    The corner may be singular along a direction that only a row rules out, as in a game of value
    0. Substituting ν = ν' + M z, with M half the scaled rows, adds rowsᵀ rows to it.

    A diagonal corner may come with `columns` whose Gram matrix belongs to it. Solutions are then
    right only to a few digits.
    """
    sign, size = matrix.signs[0], len(matrix.corner)
    own = sign * kernels.diagonal(matrix.corner)
    diagonal = own if columns is None else own + columns.squared_lengths()
    scaled, scale = _equilibrate(matrix, _inverse_root(jnp.abs(diagonal)), damping)
    corner, rows, last = (sign * block for block in scaled[:3])
    mixing = rows / 2
    mixed_rows = rows + last @ mixing
    pairs = mixing, rows + mixed_rows
    if columns is None:
        factor, attempts = _shifted_cholesky(corner + kernels.outer_sum(*pairs))
    else:

        def whole(dtype: Any) -> Array:
            scaled = scale[:size, None] * columns.coupling * columns.scale[None]
            gram = kernels.gram(scaled.astype(dtype)) + kernels.outer_sum(*pairs)
            return kernels.add_diagonal(gram, corner).astype(dtype)

        factor, attempts = _mixed_precision_cholesky(whole, own / jnp.abs(diagonal))
    half = kernels.forward_substitute(factor, mixed_rows) if rows.size else rows
    return Definite(scale, sign, mixing, factor, half, kernels.lu(last - half @ half.T), attempts)
