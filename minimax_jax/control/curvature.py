"""Look for a direction along which a block of F is not monotone, or a constraint is concave.

That would void the gap bound. The check is local, and looks only along the sets' affine hull.
The same search tells whether F curves enough for a small backward error to pin the point down.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..accuracy import accuracy
from ..kkt import tangents
from ..kkt.krylov import equilibrate
from ..kkt.solver import KKTSolver
from ..kkt.system import LinearMap
from ..model.constraint import Curvature
from ..model.problem import Point, Problem
from ..numerics import finite_or_zero, loop, probe, ratio, tiny, when
from ..reductions import one_pass, total
from ..settings import SEARCH_STEPS, SOLVED, STORED_SEARCH_STEPS, SWEEPS


class _Search(NamedTuple):
    iteration: Array
    residual: Array
    direction: Array
    energy: Array
    curvature: Array  # along the last direction, relative to the block's size


class Inspection(NamedTuple):
    wrong: Array
    firm: Array  # whether no direction has less than the curvature that was asked for
    jacobians: int
    products: Array


def _search(
    problem: Problem,
    solver: KKTSolver,
    block: LinearMap,
    span: slice,
    z: Array,
    magnitude: Array,
    least: Array | float = 0.0,
) -> Inspection:
    """Conjugate gradients on the scaled, shifted block, which meet any curvature below `least`."""
    most = STORED_SEARCH_STEPS if solver.factorises else SEARCH_STEPS
    level, limit = accuracy(z), min(most, 2 * (span.stop - span.start))
    # Beside the gradient, less curvature may be rounding in a zero block.
    negligible = magnitude[span] / level.far / jnp.maximum(1, jnp.abs(z[span]))
    sweeps = jnp.where(least > 0, 2 * SWEEPS, 1)  # one is enough to find a curvature's sign
    scale = equilibrate(block, negligible + tiny(z), sweeps, redraw=False)
    if problem.free is not None:
        scale = jnp.where(problem.free[span], scale, 0)

    noise, converged = level.rounding**0.5, max(SOLVED, level.noise)
    shift = jnp.asarray(jnp.where(least > 0, -least, noise), z.dtype)

    def unfinished(search: _Search) -> Array:
        return (
            (search.curvature >= -shift) & (search.iteration < limit) & (search.energy > converged)
        )

    def along(project: LinearMap, spent: Array, suspect: Array | bool = False) -> Inspection:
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
        return Inspection(wrong, firm, 0, end.iteration + spent)

    def on_hull(found: Inspection) -> Inspection:
        return along(
            tangents.projection(problem, solver, span, z, scale), found.products, found.wrong
        )

    if not tangents.is_costly(problem, solver, span):
        return along(tangents.projection(problem, solver, span, z, scale), 2 * sweeps)
    # Most functions curve the right way in all directions, and then the hull does not matter.
    everywhere = along(lambda v: v, 2 * sweeps)
    doubt = everywhere.wrong | ((least > 0) & ~everywhere.firm)
    return when(doubt, on_hull, everywhere)._replace(jacobians=0)


def _of_constraints(problem: Problem, point: Point, span: slice) -> LinearMap | None:
    """The Hessian of a block's curved rows, weighted by their duals."""
    z, own = point.z, (c for c in problem.priced if span.start <= c.span.start < span.stop)
    if not (rows := [c for c in own if c.is_row and c.curvature is Curvature.DENSE]):
        return None

    def weighted(part: Array) -> Array:
        whole = z.at[span].set(part)
        return sum((point.duals[c.key][0] @ c.tight(whole)[0] for c in rows), 0 * z[0])

    product = jax.linearize(jax.grad(weighted), z[span])[1]
    return lambda v: finite_or_zero(product(v))


def inspect(
    problem: Problem, solver: KKTSolver, point: Point, magnitude: Array, least: Array
) -> Inspection:
    """Search each block of the Jacobian that is not zero, and the curvature of its constraints."""
    solver, z = solver.on(problem.operator.through(point.duals)), point.z
    wrong, firm, products = jnp.array(False), jnp.array(True), jnp.int32(0)
    curved = not all(problem.structure.zero)
    jacobian = solver.jacobian(z) if curved else None
    for k, span in enumerate(problem.operator.spans):
        if not problem.structure.zero[k]:
            block = functools.partial(solver.block_product, jacobian, k)
            own = _search(problem, solver, block, span, z, magnitude, least)
            wrong, firm = wrong | own.wrong, firm & own.firm
            products += own.products * (not solver.stores_products)
        if rows := _of_constraints(problem, point, span):
            wrong |= _search(problem, solver, rows, span, z, magnitude).wrong
    return Inspection(wrong, firm & curved, int(solver.evaluates and curved), products)
