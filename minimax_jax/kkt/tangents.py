"""Project on the directions v for which `scale * v` keeps one block's equalities."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..accuracy import accuracy
from ..cones.polyhedral import ZeroCone
from ..matrices import row_lengths
from ..model.constraint import ConeConstraint
from ..model.problem import Problem
from ..numerics import embed, join, ratio
from ..reductions import norm
from ..settings import KRYLOV_ITERATIONS
from . import kernels
from .lanczos import minres
from .solver import KKTSolver
from .sparse import Sparse
from .system import LinearMap, Rows, System

_MOST_DENSE = 2**20  # entries of sparse rows made dense; their pseudoinverse takes under a second


def _equalities(problem: Problem, span: slice) -> list[ConeConstraint]:
    own = (c for c in problem.constraints if span.start <= c.span.start < span.stop)
    return [c for c in own if isinstance(c.cone, ZeroCone)]


def _must_stay_sparse(problem: Problem, span: slice) -> bool:
    general = [c for c in _equalities(problem, span) if not c.disjoint]
    entries = sum(c.cone.size for c in general) * (span.stop - span.start)
    return entries > _MOST_DENSE and not all(isinstance(c.matrix, Array) for c in general)


def is_costly(problem: Problem, solver: KKTSolver, span: slice) -> bool:
    """Whether the projections may cost more than the solve did."""
    general = not all(c.disjoint for c in _equalities(problem, span))
    return (general and isinstance(solver, Sparse)) or _must_stay_sparse(problem, span)


def _rows(problem: Problem, c: ConeConstraint, z: Array) -> Rows:
    def values(part: Array) -> Array:
        return c(embed(part, c.span, z.size), {})[0]

    jacobian = jax.linearize(values, z[c.span])[1] if c.matrix is None else c.matrix
    return Rows(c.span, problem.operator.sign_of(c.span), jacobian, jnp.zeros(c.cone.size, z.dtype))


def _by_host(solver: KKTSolver, rows: dict[str, Rows], scale: Array) -> LinearMap:
    weights = ratio(1.0, scale)
    system = System(solver.operator.entry_signs, weights**2, rows, {}, weights > 0)
    solve = functools.partial(solver.solve, None, system, solver.factor(None, system), False)

    def project(_: Array, v: Array) -> Array:
        return weights * solve(embed(weights * v, slice(0, v.size), system.size))[0][: v.size]

    # The host's solve stops at about the accuracy that is asked of a projection, so do it twice.
    return lambda v: lax.fori_loop(0, 2, project, v)


def _by_sparse_solves(
    general: list[Rows], lengths: Array, scale: Array, keep_sums: LinearMap, direct: Any
) -> LinearMap:
    """NaN if a solve is inaccurate: a direction that leaves the hull would prove nothing."""
    level = accuracy(scale)

    def misses(v: Array) -> Array:
        return ratio(join([rows.apply(scale * keep_sums(v)) for rows in general], v), lengths)

    def iterative(v: Array) -> Array:
        missed, pull = jax.vjp(misses, v)
        forces, _ = minres(lambda nu: misses(*pull(nu)), missed, level.target, KRYLOV_ITERATIONS)
        return keep_sums(v) - pull(forces)[0]

    def project(v: Array) -> Array:
        along = (direct or iterative)(v)
        return jnp.where(norm(misses(along)) <= level.acceptable * norm(v), along, jnp.nan)

    return project


def projection(
    problem: Problem, solver: KKTSolver, span: slice, z: Array, scale: Array
) -> LinearMap:
    """On the entries `span`, which `scale` belongs to."""
    scale = embed(scale, span, z.size)
    rows = {c: _rows(problem, c, z) for c in _equalities(problem, span)}
    sums: dict[ConeConstraint, Array] = {}  # rows of ones that do not overlap, and their lengths
    for c in rows:
        if c.disjoint and all(other.span.stop <= c.span.start for other in sums):
            sums[c] = rows[c].apply(scale**2)

    def keep_sums(v: Array) -> Array:
        for c, length in sums.items():
            means = ratio(rows[c].apply(scale * v), length)
            v -= scale * embed(rows[c].transpose(means, v), c.span, v.size)
        return v

    project: LinearMap = keep_sums
    general = {c: own for c, own in rows.items() if c not in sums}
    if general and _must_stay_sparse(problem, span):
        named = {f"rows {c.key}": own for c, own in rows.items()}
        direct = _by_host(solver, named, scale) if isinstance(solver, Sparse) else None
        lengths = join([c.lengths(z, scale) for c in general], z)
        project = _by_sparse_solves(list(general.values()), lengths, scale, keep_sums, direct)
    elif general:
        matrix = jnp.concatenate([embed(r.matrix(z), r.span, z.size) for r in general.values()])
        matrix *= scale[None]
        matrix = jax.vmap(keep_sums)(ratio(matrix, row_lengths(matrix)[:, None]))[:, span]
        # A row that the sums imply leaves only rounding, which must not count as a constraint.
        matrix = jnp.where(row_lengths(matrix)[:, None] < accuracy(z).target, 0, matrix)
        inverse = kernels.pseudoinverse(matrix)
        return lambda v: keep_sums(embed(v - inverse @ (matrix @ v), span, z.size))[span]
    return lambda v: project(embed(v, span, z.size))[span]
