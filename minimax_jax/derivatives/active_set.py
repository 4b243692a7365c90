"""Decide which constraints are active at a solution, whichever method found it."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..accuracy import accuracy
from ..cones.polyhedral import ZeroCone
from ..cones.product import Product
from ..matrices import magnitudes
from ..model.constraint import ConeConstraint, Contact, Curvature, Keyed, normal
from ..model.domain import Domain, Part
from ..model.problem import Point, Problem
from ..numerics import epsilon, finite_or_zero, loop, probe, ratio, tiny
from ..reductions import largest


class ActiveSet(NamedTuple):
    """A solution made exactly complementary. Bounds take no part: they pin entries instead."""

    pinned: Array
    force: Array  # that holds those: positive at a lower bound, negative at an upper one
    auxiliary: Keyed
    slacks: Keyed
    duals: Keyed
    masks: Keyed  # the entries of polyhedral cones that are active, and the curved cones that are
    steps: Keyed  # the 1/ρ that turns a dual into the units of its slack

    def problem(self, problem: Problem) -> Problem:
        """Without its bounds, and with the pinned entries fixed."""
        kept = tuple(c for c in problem.constraints if not c.is_bound)
        cone = Product.of([c.cone for c in kept])
        return dataclasses.replace(problem, constraints=kept, cone=cone, free=~self.pinned)


def _split(c: ConeConstraint, slack: Array, dual: Array, step: Array) -> tuple[Array, Array, Array]:
    """A constraint is active if its dual is relatively larger than its slack."""
    cone, whole = c.cone, dataclasses.replace(c.cone, mask=None)
    if isinstance(cone, ZeroCone):
        return 0 * slack, dual, jnp.ones(cone.shape, bool)
    v = cone.masked(cone.project(slack) - step * dual, whole.identity(slack))
    if not cone.polyhedral:
        inside = whole.project(v)
        return whole.deepest(inside), (inside - v) / step, whole.margin(v)[None] < 0
    active = v < 0
    if c.epigraph:  # its variable rests on its largest argument, even if it costs nothing
        least = jnp.argmin(cone.masked(slack, jnp.inf), 0, keepdims=True)
        active |= cone.masked(jnp.arange(len(v))[:, None] == least, False)
    slack, dual = jnp.maximum(slack, tiny(v)), jnp.maximum(dual, tiny(v))
    return jnp.where(active, 0, slack), jnp.where(active, dual, 0), active


def find_active_set(problem: Problem, point: Point) -> ActiveSet:
    z, eps, domain = point.z, epsilon(point.z), problem.domain
    operator, (lower, upper) = problem.operator.through(point.duals), domain.bounds(z)

    def response(change: Array) -> Array:
        return jnp.abs(finite_or_zero(operator.product(z, change)))

    # Entries at zero that can move count too, or a force of pure rounding would look large.
    sizes = jnp.maximum(jnp.abs(z), jnp.minimum(1, jnp.minimum(z - lower, upper - z)))
    magnitude = jnp.abs(point.field) + response(sizes * probe(z))
    if operator.epigraphs and point.pricing is not None:
        magnitude += point.pricing.uncancelled

    def length_of(part: Part) -> Array:
        """Near zero, the part's width stands in for its size."""
        length = jnp.maximum(largest(z[part.span]), jnp.minimum(part.geometry.diameter(), 1))
        return jnp.full_like(z[part.span], length)

    lengths, given = domain.gathered(length_of, 0, z.dtype), problem.duals(point)[0]
    contact = Contact(problem.epigraphs, z, given)
    found = ActiveSet(z, z, contact.auxiliary, {}, {}, {}, {})

    def classify(c: ConeConstraint, dual: Array) -> None:
        typical = jnp.maximum(largest(magnitude[c.span]), eps * largest(magnitude))
        step = ratio(largest(lengths[c.span]) * c.lengths(z, 1 + 0 * z) ** 2, typical)[None]
        step = found.steps[c.key] = jnp.where(step > 0, step, 1)
        parts = _split(c, -c(z, contact.auxiliary), dual, step)
        found.slacks[c.key], found.duals[c.key], found.masks[c.key] = parts

    outer = [c for c in problem.constraints if not (c.is_bound or c.epigraph)]
    for c in outer:
        classify(c, given[c.key])
    force, costs = normal(outer, z, contact.auxiliary, found.duals)
    if problem.epigraphs:
        force += contact.push(costs).force
        costs = contact.push(costs | operator.lifted(z, contact.auxiliary)[2]).costs
    for c in problem.epigraphs:
        classify(c, jnp.maximum(costs[c.key], 0)[None] * contact.slopes[c.key])

    force += point.field
    distance = jnp.where(force > 0, z - lower, upper - z)
    evidence = jnp.abs(force) * lengths / (domain.pool(magnitude)[0] * distance)
    near = ~(evidence < 1) & jnp.isfinite(distance)
    # An entry that a barrier within f, such as an entropy, keeps just off its bound is not pinned:
    # going the rest of the way would change the field by more than the force that is left.
    pinned = near & (jnp.abs(force) >= response(jnp.where(near, distance * probe(z) / 2, 0)))
    if problem.free is not None:
        pinned |= ~problem.free
    flat = all(c.is_row and c.curvature is Curvature.NONE for c in outer) and not problem.epigraphs
    if flat and all(problem.structure.zero):
        pinned = _balanced(problem, pinned, found.masks, evidence)
    return found._replace(pinned=pinned, force=force)


def _balanced(problem: Problem, pinned: Array, active: Keyed, evidence: Array) -> Array:
    """Reverse the closest calls until both players can move in equally many directions.

    The unique solution of a bilinear problem has such an active set. On any other, the optimality
    condition is singular.
    """
    signs = problem.operator.entry_signs

    def holding(c: ConeConstraint) -> Array:
        """A row whose entries are all pinned holds nothing more."""
        loose = (~pinned[c.span]).astype(signs.dtype)
        return active[c.key][0] & (c.matrix is None or magnitudes(c.matrix) @ loose > 0)

    held = sum(problem.operator.sign_of(c.span) * jnp.sum(holding(c)) for c in problem.rows)
    certainty = jnp.maximum(evidence, 1 / evidence)
    # An error in the solution can explain weaker evidence than this.
    doubtful = problem.mask(certainty < accuracy(evidence).far).astype(bool)

    def candidates(pinned: Array) -> Array:
        surplus = jnp.sum(jnp.where(pinned, 0, signs)) - held
        return doubtful & (jnp.where(pinned, -signs, signs) * surplus > 0)

    def reverse_one(pinned: Array) -> Array:
        closest = jnp.argmin(jnp.where(candidates(pinned), certainty, jnp.inf))
        return pinned ^ (jnp.arange(pinned.size) == closest)

    return loop(lambda pinned: jnp.any(candidates(pinned)), reverse_one, pinned)


def pinned_values(domain: Domain, z: Array, active: ActiveSet) -> Array:
    """Where the sets' parameters put the pinned entries; zero for the others."""
    lower, upper = domain.bounds(z)
    values = jnp.where((active.force > 0) | jnp.isinf(upper), lower, upper)
    for part in domain.parts:
        if part.fixed is not None:
            corner = part.geometry.support(z[part.span], active.force[part.span])[0]
            values = values.at[part.span].set(jnp.where(part.fixed, corner, values[part.span]))
    return jnp.where(active.pinned, values, 0)
