"""Differentiate at a point of the central path, in place of the solution.

That point solves the problem with the barrier −μ log det(slack) for each cone. The determinant is
the product of the eigenvalues: an inequality's slack, or t² − ‖v‖² in a second-order cone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..accuracy import accuracy, sizes
from ..cones.polyhedral import ZeroCone
from ..control.monitor import Monitor
from ..ipm.centring import centre
from ..kkt.condensing import NewtonSystem
from ..model.constraint import ConeConstraint, Keyed
from ..model.problem import Iterate, Point, Problem
from ..numerics import embed, ratio, tiny
from .active_set import ActiveSet, Units, find_active_set
from .anchor import Unknowns, exact_system, soft_positive_part


class CentralPoint(NamedTuple):
    """An `Anchor` whose duals are its barriers' gradients. Bounds have duals too."""

    pinned: Array
    force: Array
    unknowns: Unknowns
    slacks: Keyed
    steps: Keyed  # as in `ActiveSet`
    weights: Keyed  # of the barriers
    yields: Keyed  # about 1/(ρ + W), and zero for an equality
    metric: Array  # see `System`

    def problem(self, problem: Problem) -> Problem:
        return problem

    def tie(self, c: ConeConstraint, change: Array, dual: Array) -> Array:
        if isinstance(c.cone, ZeroCone):
            return c.cone.masked(-change, -self.steps[c.key] * dual)
        central = self.weights[c.key] * c.cone.central_dual(self.slacks[c.key] + change)
        return self.yields[c.key] * (central - dual)

    def nearby(self, problem: Problem, transposed: bool) -> tuple[Problem, NewtonSystem]:
        z, auxiliary, duals = self.unknowns
        at = Iterate(z, auxiliary, problem.join(self.slacks, z), problem.join(duals, z))
        return problem, exact_system(problem, at, {}, transposed=transposed, metric=self.metric)

    def sides(self, ties: Keyed, transposed: bool) -> tuple[Keyed, Keyed]:
        if transposed:
            return ties, jax.tree.map(jnp.zeros_like, ties)
        p = {key: jnp.where(self.yields[key] == 0, v, 0) for key, v in ties.items()}
        return p, {key: -ratio(v, self.yields[key]) for key, v in ties.items()}

    def answer(self, problem: Problem, change: Iterate, ties: Keyed, transposed: bool) -> Keyed:
        slacks, duals = problem.split(change.slack), problem.split(change.dual)
        for c in problem.constraints:
            key = c.key
            if transposed and not isinstance(c.cone, ZeroCone):
                duals[key] = -slacks[key] / self.yields[key]
            duals[key] = c.cone.masked(duals[key], -ties[key] / self.steps[key])
        return duals

    def scales(self, of_rows: Keyed) -> tuple[Keyed, Keyed]:
        _, auxiliary, duals = self.unknowns
        own = {key: lax.rsqrt(self.steps[key]) + 0 * v for key, v in duals.items()}
        own |= {key: jnp.where(self.yields[key] == 0, v, own[key]) for key, v in of_rows.items()}
        return {key: jnp.sqrt(self.steps[key][0]) for key in auxiliary}, own


def _softened(c: ConeConstraint, v: Array, product: Array) -> Array:
    """The s whose product with s − v is `product`·e."""
    return c.cone.masked(c.cone.spectral(lambda values: soft_positive_part(values, product), v))


def _product(c: ConeConstraint, z: Array, dual: Array, smoothing: Array) -> Array:
    """For each column's slack and dual. Rounding would lose a slack that is too small."""
    level = accuracy(z).target if c.cone.polyhedral else accuracy(z).acceptable
    least = level * jnp.abs(c.cone.trace(dual)) * c.response(z, sizes(z))
    return jnp.maximum(c.cone.multiplicity * smoothing, least + tiny(z))[None]


def _start(
    problem: Problem, active: ActiveSet, units: Units, smoothing: Array
) -> tuple[Iterate, Keyed, Keyed]:
    """The solution, with each slack and dual moved onto the path. Also the products and steps."""
    (z, auxiliary, given), domain = active.unknowns, problem.domain
    slacks, duals, products, steps = dict(active.slacks), dict(given), Keyed(), dict(active.steps)
    (lower, upper), margins = domain.bounds(z), {1: 0 * z, -1: 0 * z}
    bounds = [c for c in problem.constraints if c.is_bound]
    for c in bounds:
        steps[c.key] = ratio(units.lengths, domain.pool(units.magnitude)[0])[None, c.span]
        slacks[c.key], duals[c.key] = -c(z, {}), jnp.maximum(c.side * active.force, 0)[None, c.span]
    for c in problem.constraints:
        key, step = c.key, steps[c.key]
        products[key] = _product(c, z, duals[key], smoothing)
        if not isinstance(c.cone, ZeroCone):
            v = slacks[key] - step * duals[key]
            slacks[key], dual = (_softened(c, s * v, step * products[key]) for s in (1, -1))
            duals[key] = dual / step
    for c in bounds:
        margins[c.side] += embed(slacks[c.key][0], c.span, z.size)
    # Of an entry's two bounds, the nearer one moves it.
    near, half = z - lower < upper - z, (upper - lower) / 2
    moved = jnp.where(
        near, lower + jnp.minimum(margins[1], half), upper - jnp.minimum(margins[-1], half)
    )
    z = domain.restore(z + problem.mask(jnp.where(jnp.isfinite(moved), moved - z, 0)))
    for c in bounds:
        slacks[c.key] = c.cone.masked(jnp.maximum(-c(z, {}), tiny(z)))
        duals[c.key] = products[c.key] * c.cone.inverse(slacks[c.key])
    return Iterate(z, auxiliary, problem.join(slacks, z), problem.join(duals, z)), products, steps


def find_central_point(
    monitor: Monitor, point: Point, smoothing: Array, solved: Array
) -> tuple[CentralPoint, Array]:
    """Near a `solved` point. Also returns whether it was found."""
    problem, units = monitor.problem, Units.of(monitor.problem, point)
    # Barriers that outweigh F set the scale of the duals themselves.
    lengths = jnp.where(units.lengths > 0, units.lengths, 1)
    units = Units(units.magnitude + smoothing / lengths, lengths)
    active = find_active_set(problem, point, units)
    at, products, steps = _start(problem, active, units, smoothing)
    target = {c.key: products[c.key] * c.cone.identity(at.z) for c in problem.constraints}
    at, found = centre(monitor, at, problem.join(target, at.z), lengths, solved)

    slacks, duals, weights, yields = problem.split(at.slack), problem.split(at.dual), {}, {}
    for c in problem.constraints:
        key, slack, dual = c.key, slacks[c.key], duals[c.key]
        weights[key] = slack * dual
        if not c.cone.polyhedral:
            weights[key] = ratio(weights[key].sum(0), c.cone.trace(c.cone.identity(slack)))[None]
            slack, dual = (c.cone.trace(v)[None] for v in (slack, dual))
        yields[key] = c.cone.masked(
            steps[key] * ratio(slack, slack + steps[key] * dual), steps[key]
        )
        yields[key] *= not isinstance(c.cone, ZeroCone)
    pinned, unknowns = problem.mask(jnp.ones_like(at.z)) == 0, (at.z, at.auxiliary, duals)
    ties = slacks, steps, weights, yields
    return CentralPoint(pinned, active.force, unknowns, *ties, active.metric), found
