"""Look for a direction along which f is concave in x or convex in y, or a constraint is concave.

The gap bound is void for such an f. The check is local, and looks only along the sets' affine hull.
The same search tells whether f curves enough for a small backward error to pin the point down.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..kkt import tangents
from ..model.constraint import Inequalities
from ..model.problem import Point, Problem
from ..numerics import embed, epsilon, finite_or_zero, loop, probe, ratio, tiny, varying, when
from ..reductions import one_pass, total

# Of the search, so that it costs little beside the solve: without a stored matrix, each calls f.
_MOST_STORED_ITERATIONS, _MOST_FREE_ITERATIONS = 300, 40
_SWEEPS = 6  # of Ruiz's scaling, to measure a small curvature; one is enough to find its sign
_FLAT_POWER = 0.4  # of ε; beside the gradient, less curvature may be rounding in a zero block
_NOISE = 4  # in units of √ε, a negative curvature of the scaled block that rounding could explain
_EXHAUSTED = 1e-8  # of the squared residual; then the probe has no direction left to show
_ROUNDED = 30  # the same in units of ε, for float32, which cannot get so far


class _Search(NamedTuple):
    iteration: Array
    residual: Array
    direction: Array
    energy: Array
    curvature: Array  # along the last direction, relative to the block's size


class Findings(NamedTuple):
    wrong: Array
    firm: Array  # whether no direction has less than the curvature that was asked for
    hessians: int
    products: Array


def _search(
    problem: Problem,
    block: Callable[[Array], Array],
    player: int,
    z: Array,
    magnitude: Array,
    least: Array | float = 0.0,
) -> Findings:
    """Conjugate gradients on the scaled, shifted block, which meet any curvature below `least`."""
    span, eps = problem.objective.spans[player], epsilon(z)
    most = _MOST_STORED_ITERATIONS if problem.linear.factorises else _MOST_FREE_ITERATIONS
    limit = min(most, 2 * (span.stop - span.start))
    negligible = eps**_FLAT_POWER * magnitude[span] / jnp.maximum(1, jnp.abs(z[span]))

    def sweep(_: Array, scale: Array) -> Array:
        sizes = jnp.hypot(*(block(scale * probe(scale, seed)) for seed in (1, 2)))
        sizes += scale * (negligible + tiny(z))
        sizes *= scale
        return scale / jnp.sqrt(sizes + eps**0.5 * jnp.min(sizes))

    sweeps = jnp.where(least > 0, _SWEEPS, 1)
    scale = lax.fori_loop(0, sweeps, sweep, varying(jnp.ones_like(negligible)))
    if problem.region.free is not None:
        scale = jnp.where(problem.region.free[span], scale, 0)

    noise, converged = _NOISE * eps**0.5, max(_EXHAUSTED, _ROUNDED * eps)
    shift = jnp.asarray(jnp.where(least > 0, -least, noise), z.dtype)

    def unfinished(search: _Search) -> Array:
        return (
            (search.curvature >= -shift) & (search.iteration < limit) & (search.energy > converged)
        )

    def along(
        project: tangents.Projection, spent: Array, suspect: Array | bool = False
    ) -> Findings:
        def step(search: _Search) -> _Search:
            product = scale * block(scale * search.direction) + shift * search.direction
            curvature, squared = one_pass([search.direction * product, search.direction**2])
            residual = project(search.residual - ratio(search.energy, curvature) * product)
            energy = total(residual**2)
            direction = residual + ratio(energy, search.energy) * search.direction
            relative = ratio(curvature, squared) - shift
            return _Search(search.iteration + 1, residual, project(direction), energy, relative)

        start = project(probe(scale, 3))
        first = _Search(jnp.int32(0), start, start, total(start**2), jnp.ones((), z.dtype))
        end = loop(unfinished, step, first)
        firm = (end.curvature >= least) & (end.energy <= converged)
        wrong = (end.curvature < -noise) | (suspect & jnp.isnan(end.energy))  # no proof otherwise
        return Findings(wrong, firm, 0, end.iteration + spent)

    def on_hull(found: Findings) -> Findings:
        return along(tangents.projection(problem, player, z, scale), found.products, found.wrong)

    if not tangents.is_costly(problem, player):
        return along(tangents.projection(problem, player, z, scale), 2 * sweeps)
    # Most functions curve the right way in all directions, and then the hull does not matter.
    everywhere = along(lambda v: v, 2 * sweeps)
    doubt = everywhere.wrong | ((least > 0) & ~everywhere.firm)
    return when(doubt, on_hull, everywhere)._replace(hessians=0)


def _constraint_curvature(
    problem: Problem, point: Point, player: int
) -> Callable[[Array], Array] | None:
    """The Hessian of the player's `Constraint`s, weighted by their multipliers."""
    if point.multipliers is None:
        return None
    region, shift = problem.region, problem.objective.spans[player].start
    terms = [
        (tangents.shifted(rows.span, shift), rows.curvature(point.z[rows.span], nu))
        for rows, nu in zip(region.rows, region.per_rows(point.multipliers.values), strict=True)
        if region.player(rows.span) == player and isinstance(rows, Inequalities) and rows.curved
    ]

    def product(v: Array) -> Array:
        return finite_or_zero(sum(embed(apply(v[span]), span, v.size) for span, apply in terms))

    return product if terms else None


def inspect(problem: Problem, point: Point, magnitude: Array, least: Array) -> Findings:
    """Search each player's block that is not zero, and the curvature of each one's constraints."""
    linear, products = problem.linear, jnp.int32(0)
    wrong, firm = jnp.array(False), jnp.array(True)
    players = [player for player in (0, 1) if not linear.structure.zero[player]]
    hessian = linear.hessian(point.z) if players else None
    for player in players:

        def block(v: Array, player: int = player) -> Array:
            return (-1) ** player * linear.own_product(hessian, player, v)

        own = _search(problem, block, player, point.z, magnitude, least)
        wrong, firm = wrong | own.wrong, firm & own.firm
        if not linear.stores_products:
            products += own.products
    for player in (0, 1):
        if curvature := _constraint_curvature(problem, point, player):
            wrong |= _search(problem, curvature, player, point.z, magnitude).wrong
    return Findings(wrong, firm & bool(players), int(linear.evaluates and bool(players)), products)
