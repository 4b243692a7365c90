"""Decide which constraints are active at a solution, whichever method found it."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..accuracy import accuracy
from ..cones.polyhedral import ZeroCone
from ..cones.product import Product
from ..kkt.condensing import NewtonSystem
from ..matrices import magnitudes
from ..model.constraint import ConeConstraint, Contact, Curvature, Keyed, normal
from ..model.domain import Part
from ..model.problem import Iterate, Point, Problem
from ..numerics import epsilon, finite_or_zero, loop, probe, ratio, tiny
from ..reductions import largest
from .anchor import Unknowns, exact_system, soft_positive_part


class ActiveSet(NamedTuple):
    """A solution made exactly complementary, as an `Anchor`. Bounds take no part, but pin entries.

    Its tie is project(s − ν/ρ) − s, which is zero just if s and ν are in their cones and
    complementary.
    """

    pinned: Array
    force: Array
    unknowns: Unknowns
    slacks: Keyed
    masks: Keyed  # the entries of polyhedral cones that are active, and the curved cones that are
    steps: Keyed  # the 1/ρ that turns a dual into the units of its slack
    metric: Array  # see `System`

    def problem(self, problem: Problem) -> Problem:
        kept = tuple(c for c in problem.constraints if not c.is_bound)
        cone = Product.of([c.cone for c in kept])
        return dataclasses.replace(problem, constraints=kept, cone=cone, free=~self.pinned)

    def tie(self, c: ConeConstraint, change: Array, dual: Array) -> Array:
        slack = self.slacks[c.key] + change
        return c.cone.project(slack - self.steps[c.key] * dual) - slack

    def nearby(self, problem: Problem, transposed: bool) -> tuple[Problem, NewtonSystem]:
        """Of the active constraints, with stiff penalties for those that it condenses."""
        z, auxiliary, given = self.unknowns
        face, slacks, duals, shifts = dict[int, ConeConstraint](), {}, {}, {}
        for c in self.problem(problem).constraints:
            key, step = c.key, self.steps[c.key]
            cone = dataclasses.replace(c.cone, mask=self.masks[key])
            face[key] = dataclasses.replace(c, cone=cone, inner=tuple(face[i.key] for i in c.inner))
            slacks[key], duals[key] = self.slacks[key], given[key]
            if not cone.polyhedral:
                v = slacks[key] - step * duals[key]
                slacks[key], duals[key] = (cone.spectral(_raised, s * v) for s in (1, -1))
                duals[key] /= step
            elif not c.is_row:
                shifts[key] = cone.masked(step / accuracy(z).far)
        problem = dataclasses.replace(self.problem(problem), constraints=tuple(face.values()))
        at = Iterate(z, auxiliary, problem.join(slacks, z), problem.join(duals, z))
        return problem, exact_system(problem, at, shifts, transposed=transposed, metric=self.metric)

    def sides(self, ties: Keyed, transposed: bool) -> tuple[Keyed, Keyed]:
        p = {key: jnp.where(self.masks[key], v, 0) for key, v in ties.items()}
        return p, {key: (not transposed) * -v / self.steps[key] for key, v in p.items()}

    def answer(self, problem: Problem, change: Iterate, ties: Keyed, transposed: bool) -> Keyed:
        duals = problem.split(change.dual)
        for key, slack in problem.split(change.slack).items():
            own = duals[key] - transposed * slack / self.steps[key]
            duals[key] = jnp.where(self.masks[key], own, -ties[key] / self.steps[key])
        return duals

    def scales(self, of_rows: Keyed) -> tuple[Keyed, Keyed]:
        z, auxiliary, duals = self.unknowns
        own = {
            key: lax.rsqrt(accuracy(z).far * self.steps[key]) + 0 * v for key, v in duals.items()
        }
        own |= {key: jnp.where(self.masks[key], v, own[key]) for key, v in of_rows.items()}
        return {key: jnp.sqrt(self.steps[key][0] / accuracy(z).far) for key in auxiliary}, own


def _raised(values: Array) -> Array:
    """The positive part, raised so that its product with the negative part is small and even."""
    ends = jnp.abs(jnp.stack([values.min(0), values.max(0)]))
    least = jnp.maximum(ends.min(0), epsilon(values) * ends.max(0)) + tiny(values)
    return soft_positive_part(values, least[None] ** 2 / accuracy(values).far)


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


def _response(problem: Problem, point: Point, change: Array) -> Array:
    return jnp.abs(finite_or_zero(problem.operator.through(point.duals).product(point.z, change)))


class Units(NamedTuple):
    """For each entry of F and of z."""

    magnitude: Array
    lengths: Array

    @classmethod
    def of(cls, problem: Problem, point: Point) -> "Units":
        z, (lower, upper) = point.z, problem.domain.bounds(point.z)
        # Entries at zero that can move count too, or a force of pure rounding would look large.
        sizes = jnp.maximum(jnp.abs(z), jnp.minimum(1, jnp.minimum(z - lower, upper - z)))
        magnitude = jnp.abs(point.field) + _response(problem, point, sizes * probe(z))
        if problem.operator.epigraphs and point.pricing is not None:
            magnitude += point.pricing.uncancelled

        def length_of(part: Part) -> Array:
            """Near zero, the part's width stands in for its size."""
            length = jnp.maximum(largest(z[part.span]), jnp.minimum(part.geometry.diameter(), 1))
            return jnp.full_like(z[part.span], length)

        return cls(magnitude, problem.domain.gathered(length_of, 0, z.dtype))


def _metric(point: Point, units: Units) -> Array:
    """An entry that f does not read has the forces of its rows, or else a share of others'."""
    forces = units.magnitude + (0 if point.pricing is None else point.pricing.uncancelled)
    forces = jnp.maximum(forces, accuracy(forces).floor * largest(forces))
    return ratio(jnp.where(forces > 0, forces, 1), units.lengths)


def find_active_set(problem: Problem, point: Point, units: Units) -> ActiveSet:
    z, eps, domain, (magnitude, lengths) = point.z, epsilon(point.z), problem.domain, units
    operator, (lower, upper) = problem.operator.through(point.duals), domain.bounds(z)
    given, duals = problem.duals(point)[0], Keyed()
    contact = Contact(problem.epigraphs, z, given)
    found = ActiveSet(z, z, (z, contact.auxiliary, duals), {}, {}, {}, _metric(point, units))

    def classify(c: ConeConstraint, dual: Array) -> None:
        typical = jnp.maximum(largest(magnitude[c.span]), eps * largest(magnitude))
        step = ratio(largest(lengths[c.span]) * c.lengths(z, 1 + 0 * z) ** 2, typical)[None]
        step = found.steps[c.key] = jnp.where(step > 0, step, 1)
        parts = _split(c, -c(z, contact.auxiliary), dual, step)
        found.slacks[c.key], duals[c.key], found.masks[c.key] = parts

    outer = [c for c in problem.constraints if not (c.is_bound or c.epigraph)]
    for c in outer:
        classify(c, given[c.key])
    force, costs = normal(outer, z, contact.auxiliary, duals)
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
    rest = jnp.where(near, distance * probe(z) / 2, 0)
    pinned = near & (jnp.abs(force) >= _response(problem, point, rest))
    if problem.free is not None:
        pinned |= ~problem.free
    flat = all(c.is_row and c.curvature is Curvature.NONE for c in outer) and not problem.epigraphs
    if flat and all(problem.structure.zero):
        pinned = _balanced(problem, pinned, found.masks, evidence)
    return found._replace(pinned=pinned, force=force)


def _balanced(problem: Problem, pinned: Array, active: Keyed, evidence: Array) -> Array:
    """Reverse the closest calls until both players can move in equally many directions.

    The unique solution of a bilinear problem has such an active set. On any other, the optimality
    condition is singular. If the close calls are too few to explain that, the problem is
    degenerate, and they stand.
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
        helping = doubtful & (jnp.where(pinned, -signs, signs) * surplus > 0)
        return helping & (jnp.sum(helping) >= jnp.abs(surplus))

    def reverse_one(pinned: Array) -> Array:
        closest = jnp.argmin(jnp.where(candidates(pinned), certainty, jnp.inf))
        return pinned ^ (jnp.arange(pinned.size) == closest)

    return loop(lambda pinned: jnp.any(candidates(pinned)), reverse_one, pinned)
