"""Project on the directions v for which `scale * v` keeps one player's equalities."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..accuracy import accuracy
from ..matrices import Entries, Matrix, row_lengths
from ..model.constraint import Dual, Equalities
from ..model.problem import Problem
from ..numerics import embed, epsilon, join, ratio
from ..reductions import norm
from . import kernels
from .matrix_free import MOST_ITERATIONS, minres
from .sparse import Sparse, factorise
from .system import RowBlock, System

Projection = Callable[[Array], Array]

_MOST_DENSE = 2**20  # entries of sparse rows made dense; their pseudoinverse takes under a second
_LEFT_OVER = 100  # in units of ε, what rounding leaves of a unit row that cancels


def shifted(span: slice, origin: int) -> slice:
    return slice(span.start - origin, span.stop - origin)


def _equalities(problem: Problem, player: int) -> list[Equalities]:
    region = problem.region
    return [r for r in region.rows if isinstance(r, Equalities) and region.player(r.span) == player]


def _matrices(problem: Problem, player: int) -> list[Matrix]:
    return [rows.matrix for rows in _equalities(problem, player) if rows.matrix is not None]


def _must_stay_sparse(problem: Problem, player: int) -> bool:
    matrices = _matrices(problem, player)
    entries = sum(matrix.shape[0] for matrix in matrices) * problem.objective.layouts[player].size
    return entries > _MOST_DENSE and any(isinstance(matrix, Entries) for matrix in matrices)


def is_costly(problem: Problem, player: int) -> bool:
    """Whether the projections may cost more than the solve did."""
    sparse = isinstance(problem.linear, Sparse) and bool(_matrices(problem, player))
    return sparse or _must_stay_sparse(problem, player)


def _by_host(problem: Problem, player: int, z: Array, scale: Array) -> Projection:
    span, terms = problem.objective.spans[player], []
    for rows in _equalities(problem, player):
        none = Dual(z[:0], z[:0], jnp.zeros(rows.count, z.dtype))
        terms.append((rows.span, rows.linearise(z[rows.span], none)))
    weights = embed(ratio(1.0, scale), span, z.size)
    factors = factorise(System.assemble(problem.objective, weights**2, terms, weights > 0))

    def project(_: Array, v: Array) -> Array:
        rhs = embed((-1) ** player * weights[span] * v, span, factors.scale.size)
        return weights[span] * factors.solve(rhs)[span]

    # The host's solve stops at about the accuracy that is asked of a projection, so do it twice.
    return lambda v: lax.fori_loop(0, 2, project, v)


def _by_sparse_solves(
    blocks: list[RowBlock], scale: Array, keep_sums: Projection, direct: Projection | None
) -> Projection:
    """NaN if a solve is inaccurate: a direction that leaves the hull would prove nothing."""
    lengths = [row_lengths(block.entries(scale) * scale[None, block.span]) for block in blocks]
    level = accuracy(scale)

    def misses(v: Array) -> Array:
        v = scale * keep_sums(v)
        return join([ratio(b.apply(v), n) for b, n in zip(blocks, lengths, strict=True)], v)

    def iterative(v: Array) -> Array:
        missed, pull = jax.vjp(misses, v)
        forces, _ = minres(lambda nu: misses(*pull(nu)), missed, level.target, MOST_ITERATIONS)
        return keep_sums(v) - pull(forces)[0]

    def project(v: Array) -> Array:
        along = (direct or iterative)(v)
        return jnp.where(norm(misses(along)) <= level.acceptable * norm(v), along, jnp.nan)

    return project


def projection(problem: Problem, player: int, z: Array, scale: Array) -> Projection:
    sums: list[RowBlock] = []  # of simplices: rows of ones that do not overlap
    others: list[RowBlock] = []
    for rows in _equalities(problem, player):
        own = shifted(rows.span, problem.objective.spans[player].start)
        zeros = jnp.zeros(rows.count, z.dtype)
        block = RowBlock(own, 1.0, rows.rows(z[rows.span]), zeros, rows.patterns.rows)
        apart = rows.matrix is None and all(other.span.stop <= own.start for other in sums)
        (sums if apart else others).append(block)

    lengths = [block.apply(scale**2) for block in sums]

    def keep_sums(v: Array) -> Array:
        for block, length in zip(sums, lengths, strict=True):
            means = ratio(block.apply(scale * v), length)
            v -= scale * embed(block.transpose(means, v), block.span, v.size)
        return v

    if not others:
        return keep_sums
    if _must_stay_sparse(problem, player):
        direct = _by_host(problem, player, z, scale) if isinstance(problem.linear, Sparse) else None
        return _by_sparse_solves(others, scale, keep_sums, direct)
    matrix = jnp.concatenate([embed(b.matrix(scale), b.span, scale.size) for b in others])
    matrix *= scale[None]
    matrix = jax.vmap(keep_sums)(ratio(matrix, jnp.linalg.norm(matrix, axis=1, keepdims=True)))
    # A row that the sums imply leaves only rounding, which must not count as a constraint.
    implied = jnp.linalg.norm(matrix, axis=1, keepdims=True) < _LEFT_OVER * epsilon(z)
    matrix = jnp.where(implied, 0, matrix)
    inverse = kernels.pseudoinverse(matrix)
    return lambda v: keep_sums(v - inverse @ (matrix @ v))
