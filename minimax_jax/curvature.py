"""Look for a direction along which f is concave in x or convex in y, or a constraint is concave.

The gap bound is void for such an f. The check is local, and looks only along the sets' affine hull.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .linalg import kernels
from .linalg.system import RowBlock
from .numerics import embed, epsilon, finite_or_zero, loop, probe, ratio, tiny
from .problem import Point, Problem
from .sets.constraints import Equalities, Inequalities

_MOST_STORED_ITERATIONS, _MOST_FREE_ITERATIONS = 300, 40


class _Search(NamedTuple):
    iteration: Array
    residual: Array
    direction: Array
    energy: Array
    found: Array


def _shifted(span: slice, origin: int) -> slice:
    return slice(span.start - origin, span.stop - origin)


def _tangent_projection(
    problem: Problem, player: int, z: Array, scale: Array
) -> Callable[[Array], Array]:
    """The projection on the directions v for which `scale * v` keeps the player's equalities."""
    region, span = problem.region, problem.objective.spans[player]
    equalities = [
        RowBlock(
            _shifted(rows.span, span.start),
            1.0,
            rows.rows(z[rows.span]),
            jnp.zeros(rows.count, z.dtype),
        )
        for rows in region.rows
        if isinstance(rows, Equalities) and region.player(rows.span) == player
    ]
    if equalities and not region.exact:
        matrix = jnp.concatenate([embed(e.matrix(scale), e.span, scale.size) for e in equalities])
        matrix *= scale[None]
        matrix = ratio(matrix, jnp.linalg.norm(matrix, axis=1, keepdims=True))
        inverse = kernels.pseudoinverse(matrix)
        return lambda v: v - inverse @ (matrix @ v)

    def project(v: Array) -> Array:  # simplices: rows of ones that do not overlap
        for rows in equalities:
            means = ratio(rows.apply(scale * v), rows.apply(scale**2))
            v -= scale * embed(rows.transpose(means, v), rows.span, v.size)
        return v

    return project


def _search(
    problem: Problem, block: Callable[[Array], Array], player: int, z: Array, magnitude: Array
) -> tuple[Array, Array]:
    """Conjugate gradients on the scaled and shifted block, which meet any negative curvature."""
    span, eps = problem.objective.spans[player], epsilon(z)
    most = _MOST_STORED_ITERATIONS if problem.linear.factorises else _MOST_FREE_ITERATIONS
    limit = min(most, 2 * (span.stop - span.start))
    # Curvature that is negligible beside the gradient may be rounding in a block that is zero.
    negligible = eps**0.4 * magnitude[span] / jnp.maximum(1, jnp.abs(z[span]))
    sizes = jnp.hypot(block(probe(z[span], 1)), block(probe(z[span], 2)))
    sizes += negligible + tiny(z) + eps**0.5 * jnp.min(sizes)
    scale = 1 / jnp.sqrt(sizes)
    if problem.region.free is not None:
        scale = jnp.where(problem.region.free[span], scale, 0)
    project = _tangent_projection(problem, player, z, scale)

    def step(search: _Search) -> _Search:
        product = scale * block(scale * search.direction) + 4 * eps**0.5 * search.direction
        curvature = search.direction @ product
        residual = project(search.residual - ratio(search.energy, curvature) * product)
        energy = residual @ residual
        direction = residual + ratio(energy, search.energy) * search.direction
        return _Search(search.iteration + 1, residual, project(direction), energy, curvature < 0)

    def unfinished(search: _Search) -> Array:
        return ~search.found & (search.iteration < limit) & (search.energy > max(1e-8, 30 * eps))

    start = project(probe(scale, 3))
    end = loop(
        unfinished, step, _Search(jnp.int32(0), start, start, start @ start, jnp.array(False))
    )
    return end.found, end.iteration + 2


def _constraint_curvature(
    problem: Problem, point: Point, player: int
) -> Callable[[Array], Array] | None:
    """The Hessian of the player's `Constraint`s, weighted by their multipliers."""
    terms, start, shift = [], 0, problem.objective.spans[player].start
    for rows in problem.region.rows:
        own = problem.region.player(rows.span) == player
        if own and isinstance(rows, Inequalities) and rows.curved and point.multipliers is not None:
            nu = point.multipliers.values[start : start + rows.count]
            terms.append((_shifted(rows.span, shift), rows.curvature(point.z[rows.span], nu)))
        start += rows.count

    def product(v: Array) -> Array:
        return finite_or_zero(sum(embed(apply(v[span]), span, v.size) for span, apply in terms))

    return product if terms else None


def has_wrong_curvature(
    problem: Problem, point: Point, magnitude: Array
) -> tuple[Array, int, Array]:
    """The verdict at a point, and the Hessians and Hessian-vector products that it took."""
    linear, found, products = problem.linear, jnp.array(False), jnp.int32(0)
    players = [player for player in (0, 1) if not linear.structure.zero[player]]
    hessian = linear.hessian(point.z) if players else None
    for player in players:

        def block(v: Array, player: int = player) -> Array:
            return (-1) ** player * linear.own_product(hessian, player, v)

        wrong, iterations = _search(problem, block, player, point.z, magnitude)
        found |= wrong
        if not linear.factorises:
            products += iterations
    for player in (0, 1):
        if curvature := _constraint_curvature(problem, point, player):
            found |= _search(problem, curvature, player, point.z, magnitude)[0]
    return found, int(linear.evaluates and bool(players)), products
