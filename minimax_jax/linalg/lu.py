"""Equilibrated LU factors of a symmetric quasi-definite matrix."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..numerics import epsilon, ratio


class Factors(NamedTuple):
    lu: Array
    permutation: Array
    scale: Array


def _one_at_a_time_on_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under `vmap`, loop over the batch on the CPU.

    Two batched LAPACK calls that run side by side can deadlock jaxlib 0.10's thread pool, and a
    caller may always run two solves side by side.
    """
    sequential = jax.custom_batching.sequential_vmap(function)
    return jax.jit(lambda *args: lax.platform_dependent(*args, cpu=sequential, default=function))


@_one_at_a_time_on_cpu
def _decompose(matrix: Array) -> tuple[Array, Array]:
    lu, _, permutation = lax.linalg.lu(matrix)
    return lu.T, permutation  # LAPACK's own memory order, so that solves need no copy


@_one_at_a_time_on_cpu
def _substitute(lu: Array, permuted: Array) -> Array:
    solve = lax.linalg.triangular_solve
    half = solve(lu.T, permuted[:, None], left_side=True, lower=True, unit_diagonal=True)
    return solve(lu.T, half, left_side=True, lower=False)[:, 0]


def _decompose_small(matrix: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination with partial pivoting, in plain array operations.

    Row k of the result holds the k-th elimination vector, and `pivots[k]` the row that it uses.
    """
    index = jnp.arange(matrix.shape[0], dtype=jnp.int32)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, order = carry
        column = columns[k]
        sizes = jnp.where(order < 0, jnp.abs(column), -1)
        pivot = jnp.min(jnp.where(sizes == sizes.max(), index, index.size - 1))
        chosen = index == pivot
        vector = jnp.where(chosen, column - 1, column) / jnp.sum(jnp.where(chosen, column, 0))
        row = jnp.sum(jnp.where(chosen[None], columns, 0), axis=1)
        updated = jnp.where((index > k)[:, None], columns - row[:, None] * vector[None], columns)
        return jnp.where((index == k)[:, None], vector[None], updated), jnp.where(chosen, k, order)

    return lax.fori_loop(
        jnp.int32(0), jnp.int32(index.size), eliminate, (matrix.T, jnp.full_like(index, -1))
    )


def _substitute_small(vectors: Array, order: Array, rhs: Array) -> Array:
    def apply(k: Array, v: Array) -> Array:
        return v - jnp.sum(jnp.where(order == k, v, 0)) * vectors[k]

    v = lax.fori_loop(0, rhs.size, apply, rhs)
    return jnp.sum(jnp.where(order[None] == jnp.arange(rhs.size)[:, None], v[None], 0), axis=1)


def factor(matrix: Array, signs: Array, variables: int, damping: float) -> Factors:
    """Factorise a matrix whose first `variables` unknowns are variables and the rest multipliers.

    `signs` are those of the diagonal. A shift in that direction, at the level of rounding unless
    `damping` is larger, keeps redundant constraints and flat directions from giving zero pivots.
    """
    sizes = jnp.abs(matrix)
    head = sizes[:variables, :variables]
    scale = _inverse_root(head.max(1, initial=0))
    # A second sweep of Ruiz's scaling, so that one huge entry does not shrink its neighbours.
    scale *= _inverse_root(scale * (head * scale[None]).max(1, initial=0))
    rows = jnp.square(sizes[variables:, :variables] * scale[None]).max(1, initial=0)
    scale = jnp.concatenate([scale, _inverse_root(rows + jnp.diagonal(sizes)[variables:])])
    eps = epsilon(matrix)
    is_variable = jnp.arange(signs.size) < variables
    shift = signs * jnp.where(is_variable, max(damping, 2 * eps), max(damping, eps**0.85))
    scaled = scale[:, None] * matrix * scale[None] + jnp.diag(shift)
    return Factors(*(_decompose_small if signs.size <= 32 else _decompose)(scaled), scale)


def _inverse_root(sizes: Array) -> Array:
    return jnp.where(sizes > 0, ratio(1.0, jnp.sqrt(sizes)), 1)


def solve(factors: Factors, rhs: Array) -> Array:
    if not rhs.size:
        return rhs
    if rhs.size <= 32:
        return factors.scale * _substitute_small(
            factors.lu, factors.permutation, factors.scale * rhs
        )
    permuted = (factors.scale * rhs).at[factors.permutation].get(mode="promise_in_bounds")
    return factors.scale * _substitute(factors.lu, permuted)
