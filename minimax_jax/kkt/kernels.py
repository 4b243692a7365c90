"""LU and Cholesky kernels that are quick, and safe, under `vmap`.

Two batched LAPACK calls that run side by side can deadlock jaxlib 0.10's CPU thread pool, and a
caller may always run two solves side by side. So on the CPU a batch of large matrices is factorised
one by one, and the LU and inverse roots of small ones never reach LAPACK at all.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics import batch_last, one_at_a_time_on_cpu, varying
from ..reductions import column_sums

T = TypeVar("T")

SMALL_ORDER = 32  # up to it, a whole batch at once is quicker than LAPACK on each matrix
LARGE_ORDER = 192  # below, saving arithmetic is not worth the kernels that it takes to compile
_TINY = 16  # rows and columns; a batch of such products is far quicker as sums than through BLAS
_BLOCKS = 3  # along each side of a Gram matrix; finer ones lose more speed than they save
_FEW_ROWS = 3  # each takes a kernel of its own


@functools.partial(jax.jit, static_argnums=(0, 1))
def _by_platform(ways: tuple[Callable[..., T], ...], rows: int, *args: Array) -> T:
    """The `ways` are for a small matrix on the CPU, for a large one, and for other devices."""
    on_cpu = ways[0] if rows <= SMALL_ORDER else jax.custom_batching.sequential_vmap(ways[1])
    return lax.platform_dependent(*args, cpu=on_cpu, default=ways[2])


# Factors are stored transposed, in LAPACK's own memory order, so that solves need no copy.
def _library_lu(matrix: Array) -> tuple[Array, Array]:
    lu, _, permutation = lax.linalg.lu(matrix.T)
    return lu.T, permutation


def _lu_on_cpu(matrix: Array) -> tuple[Array, Array]:
    """JAX 0.10 copies the permutation for each swap, which takes half as long as the LU."""
    lu, swaps, _ = lax.linalg.lu(matrix.T)
    get = functools.partial(lax.dynamic_slice_in_dim, slice_size=1, allow_negative_indices=False)
    put = functools.partial(lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)

    def swap(k: Array, order: Array) -> Array:
        other = get(swaps, k)[0]
        first, second = lax.optimization_barrier((get(order, k), get(order, other)))
        return put(put(order, second, k), first, other)

    start = varying(jnp.arange(swaps.size, dtype=swaps.dtype))
    return lu.T, lax.fori_loop(jnp.int32(0), jnp.int32(swaps.size), swap, start)


def _library_lu_solve(lu: Array, permutation: Array, rhs: Array) -> Array:
    solve = lax.linalg.triangular_solve
    half = solve(lu.T, rhs[permutation, None], left_side=True, lower=True, unit_diagonal=True)
    return solve(lu.T, half, left_side=True, lower=False)[:, 0]


@one_at_a_time_on_cpu
def cholesky(matrix: Array) -> Array:
    """Lᵀ, where L Lᵀ is the symmetric `matrix`; NaN if that is not positive definite."""
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False).T


@one_at_a_time_on_cpu
def forward_substitute(factor: Array, rows: Array) -> Array:
    """L⁻¹ applied to each of `rows`."""
    return lax.linalg.triangular_solve(factor.T, rows.T, left_side=True, lower=True).T


@one_at_a_time_on_cpu
def back_substitute(factor: Array, rhs: Array) -> Array:
    """L⁻ᵀ rhs."""
    solve = lax.linalg.triangular_solve
    return solve(factor.T, rhs[:, None], left_side=True, lower=True, transpose_a=True)[:, 0]


def _library_inverse_root(matrix: Array) -> Array:
    factor = lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    units = varying(jnp.eye(len(matrix), dtype=matrix.dtype)).T
    return lax.linalg.triangular_solve(factor, units, lower=True, transpose_a=True).T


@batch_last
def _small_inverse_root(matrix: Array) -> Array:
    """Cholesky's row operations turn [matrix, I] into [Lᵀ, L⁻¹]."""
    rows, columns = (lax.broadcasted_iota(jnp.int32, matrix.shape, axis) for axis in (0, 1))

    def reduce(k: Array, both: Array) -> Array:
        row = lax.fori_loop(jnp.int32(0), k, lambda j, v: v - both[j, k][None] * both[j], both[k])
        return lax.dynamic_update_index_in_dim(both, row * lax.rsqrt(row[k])[None], k, 0)

    start = varying(jnp.concatenate([matrix, (rows == columns).astype(matrix.dtype)], 1))
    return lax.fori_loop(jnp.int32(0), jnp.int32(len(matrix)), reduce, start)[:, len(matrix) :]


_INVERSE_ROOTS = (
    lambda _, matrix: _small_inverse_root(matrix),
    lambda due, matrix: lax.cond(due, _library_inverse_root, lambda same: same, matrix),
    lambda _, matrix: _library_inverse_root(matrix),
)


def inverse_root(matrix: Array, due: Array) -> Array:
    """Cholesky's L⁻¹, if that is `due`. A batch multiplies far sooner than it substitutes."""
    return _by_platform(_INVERSE_ROOTS, len(matrix), *varying((due, matrix)))


@one_at_a_time_on_cpu
def pseudoinverse(matrix: Array) -> Array:
    return jnp.linalg.pinv(matrix)


def _entry(vectors: Array, index: Array, axis: int) -> Array:
    """Each batch member's own `index` along `axis`, which is kept with length 1."""
    index = jnp.expand_dims(index, tuple(range(axis + 1)))
    return jnp.take_along_axis(vectors, index, axis, mode="promise_in_bounds")


def _eliminate(vectors: Array, pivots: Array, count: Array | int, column: Array) -> Array:
    """Apply the first `count` eliminations to a column."""

    def apply(k: Array, v: Array) -> Array:
        return v - _entry(v, pivots[k], 0) * vectors[k]

    return lax.fori_loop(jnp.int32(0), jnp.int32(count), apply, varying(column))


@batch_last
def _jordan(columns: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination with partial pivoting, in product form.

    Column k is replaced by the k-th elimination vector, whose pivot is in row `pivots[k]`. One
    matrix updates all later columns at once, which takes fewer kernels. A batch updates a column
    only when its turn comes, which moves far less memory.
    """
    index, batched = lax.broadcasted_iota(jnp.int32, columns.shape[1:], 0), columns.ndim > 2

    def replace(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        vectors, pivots, used = carry
        column = _eliminate(vectors, pivots, k, vectors[k]) if batched else vectors[k]
        pivot = lax.argmax(jnp.where(used, -1, jnp.abs(column)), 0, jnp.int32)
        chosen = index == pivot[None]
        vector = jnp.where(chosen, column - 1, column) / _entry(column, pivot, 0)
        if not batched:
            vectors -= jnp.where(index[:, None] > k, _entry(vectors, pivot, 1), 0) * vector[None]
        put = functools.partial(lax.dynamic_update_index_in_dim, index=k, axis=0)
        return put(vectors, vector), put(pivots, pivot), used | chosen

    start = varying((columns, jnp.zeros_like(index), jnp.zeros(index.shape, bool)))
    return lax.fori_loop(jnp.int32(0), jnp.int32(len(columns)), replace, start)[:2]


@batch_last
def _jordan_solve(vectors: Array, pivots: Array, rhs: Array) -> Array:
    if vectors.ndim > 2:
        # This changes no value. With it, XLA lifts the batch's transposition out of a loop.
        vectors = jnp.where(vectors == 0, 0, vectors)
    solved = _eliminate(vectors, pivots, len(rhs), rhs)
    return jnp.take_along_axis(solved, pivots, 0, mode="promise_in_bounds")


def _lu_of_two(matrix: Array) -> tuple[Array, Array]:
    """The pivot's row, the other row's multiple of it, and the second pivot, with no loop."""
    swap = jnp.abs(matrix[0, 1]) > jnp.abs(matrix[0, 0])
    (a, c), (b, d) = jnp.where(swap, matrix[:, ::-1], matrix)
    return jnp.stack([a, b, c / a, d - c / a * b]), swap


def _solve_two(factors: Array, swap: Array, rhs: Array) -> Array:
    (a, b, multiple, pivot), (first, second) = factors, jnp.where(swap, rhs[::-1], rhs)
    last = (second - multiple * first) / pivot
    return jnp.where(np.array([True, False]), (first - b * last) / a, last)


def lu(matrix: Array) -> tuple[Array, Array]:
    """Pivoted factors of a matrix that is given transposed."""
    if len(matrix) <= 2:
        return _lu_of_two(matrix) if len(matrix) == 2 else (matrix.ravel(), jnp.array(False))
    return _by_platform((_jordan, _lu_on_cpu, _library_lu), len(matrix), matrix)


def lu_solve(factors: tuple[Array, Array], rhs: Array) -> Array:
    if rhs.size <= 2:
        return _solve_two(*factors, rhs) if rhs.size == 2 else rhs / factors[0]
    return _by_platform((_jordan_solve, *[_library_lu_solve] * 2), rhs.size, *factors, rhs)


def gram(matrix: Array) -> Array:
    """matrix @ matrix.T. XLA has no symmetric product, so blocks save their mirror images."""
    if max(matrix.shape) <= _TINY:
        return _tiny_gram(matrix)
    parts = jnp.array_split(matrix, _BLOCKS if len(matrix) >= LARGE_ORDER else 1)
    blocks: list[list[Array]] = []
    for i, part in enumerate(parts):
        blocks.append([row[i].T for row in blocks] + [part @ other.T for other in parts[i:]])
    return jnp.block(blocks)


def products(rows: Array, matrix: Array) -> Array:
    """rows @ matrix.T. For a few rows, XLA would spend most of the time on packing the matrix."""
    if not 0 < len(rows) <= _FEW_ROWS or matrix.size <= SMALL_ORDER**2:
        return rows @ matrix.T
    return jnp.stack([matrix @ row for row in rows])


def outer_sum(left: Array, right: Array) -> Array:
    """left.T @ right. For a few rows, in a form that fuses with its neighbours."""
    if not 0 < len(left) <= _FEW_ROWS:
        return left.T @ right
    return column_sums(left[:, :, None] * right[:, None])


@batch_last
def _tiny_gram(matrix: Array) -> Array:
    products = [matrix[:, None, k] * matrix[None, :, k] for k in range(matrix.shape[1])]
    return sum(products[1:], products[0])


def diagonal(matrix: Array) -> Array:
    """Like `jnp.diagonal`, without a kernel for the indices. A vector is a diagonal matrix."""
    return matrix if matrix.ndim == 1 else matrix.ravel()[:: len(matrix) + 1]


def add_diagonal(matrix: Array, entries: Array) -> Array:
    """`matrix + jnp.diag(entries)`, in a form that fuses into vectorised code."""
    if matrix.ndim == 1:
        return matrix + entries
    rows, columns = (lax.broadcasted_iota(jnp.int32, matrix.shape, axis) for axis in (0, 1))
    return jnp.where(rows == columns, matrix + jnp.atleast_1d(entries)[None], matrix)


def diagonal_matrix(entries: Array) -> Array:
    return add_diagonal(jnp.zeros((entries.size,) * 2, entries.dtype), entries)
