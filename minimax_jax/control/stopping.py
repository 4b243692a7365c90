"""The stopping rule.

With `tol`, a point converges if its residual is at most that. Without, its backward error must
reach the target while the steps come to rest, or be acceptable once progress has stopped; and the
restricted gap, which is what that error is worth, must be small beside the value.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..accuracy import accuracy, sizes
from ..device import CACHED
from ..model.certificate import Certificate
from ..model.problem import Point, Problem
from ..numerics import epsilon, finite_or_zero, probe, ratio, tiny
from ..reductions import largest, one_pass, total
from ..settings import NEGLIGIBLE


class Measure(NamedTuple):
    """How good a point is."""

    gap: Array  # with an allowance for rounding; infinite outside a bounded set
    residual: Array
    backward: Array  # the relative change of z or of f's terms that would make the point exact
    restricted_gap: Array  # what could be gained within the point's own size
    shortfall: Array  # what must reach the target accuracy; infinite if the rest of the rule fails
    allowed_gap: Array
    allowed_residual: Array


def sensitivity(problem: Problem, point: Point, seed: Array | int, span: Array | None) -> Array:
    """About |J| · sizes(z), entry by entry, from one more gradient, or two with a `span`.

    A bound may be a pole of f, so a derivative speaks only for the room between it and z. That room
    vanishes at a bound of zero, and all of F may vanish with it. So if f is known to vary by
    `span`, the rest of the entry's size counts by a secant into the set, which is finite at a pole.
    """
    z, level = point.z, accuracy(point.z)
    operator, (lower, upper) = problem.operator.through(point.duals), problem.domain.enclosure(z)
    room = jnp.minimum(sizes(z), jnp.abs(z) + jnp.minimum(z - lower, upper - z))

    def change(move: Array) -> Array:
        nearby, move = z, move * probe(z, seed)
        for candidate in (z - move, z + move):  # reversed or dropped, to stay within the bounds
            nearby = jnp.where((lower < candidate) & (candidate < upper), candidate, nearby)
        return finite_or_zero(jnp.abs(operator.field(nearby) - point.field))

    if span is None:
        return change(level.acceptable * room) / level.acceptable
    length = jnp.minimum(upper - lower, 1)
    moves = jnp.stack([level.acceptable * room, length * (sizes(z) - room)])
    # One copy of f to compile. A general f may be too large to batch, or refuse it. Batching
    # pays only where it shares the reading of one large array.
    known = problem.structure
    shares = known.affine and known.heaviest >= max(NEGLIGIBLE * known.work, CACHED)
    tangent, secant = jax.vmap(change)(moves) if shares else lax.map(change, moves)
    # A steep wall or a prohibitive price inflates it, so it counts only up to f's span, and to 1.
    secant = jnp.minimum(secant, ratio(level.floor * span, length))
    return tangent / level.acceptable + jnp.clip(level.floor, epsilon(z) * secant, secant)


def carried_over(sensitivity: Array, origin: Point, point: Point) -> Array:
    """A lower bound at `point`, from the sensitivity of a quadratic f at `origin`.

    A probe's terms may cancel by chance, so the largest of several is the better measure.
    """
    return sensitivity / jnp.maximum(largest(sizes(origin.z) / sizes(point.z)), 1)


def _forces(point: Point) -> Array:
    return jnp.abs(point.field) + (0 if point.pricing is None else point.pricing.uncancelled)


def magnitude(problem: Problem, point: Point, sensitivity: Array) -> Array:
    """The size of the terms that make up each entry of F + u."""
    size, floor = _forces(point) + sensitivity, accuracy(point.z).floor
    if not problem.domain.exact:  # where f is constant, nothing else gives them a scale
        size += floor**2
    # The terms of an idle variable vanish with its error, so it needs its neighbours' scale.
    return size + floor * problem.operator.largest_per_block(size)


def _excuses(problem: Problem, point: Point, sensitivity: Array) -> tuple[Array, Array]:
    """Each entry's part of the rounding in the value, and the size of its terms."""
    level, forces = accuracy(point.z), _forces(point)
    # Curvature moves the value only by the square of a rounding error.
    slopes = forces + (1 if all(problem.structure.zero) else level.rounding) * sensitivity
    return slopes * level.rounding * sizes(point.z), forces + sensitivity


def is_tight(point: Point, magnitude: Array) -> Array:
    """Whether the slopes of its epigraphs' duals are subgradients, to the acceptable accuracy."""
    assert point.pricing is not None
    return point.pricing.excess <= accuracy(point.z).acceptable * total(magnitude * sizes(point.z))


def measure(
    problem: Problem,
    point: Point,
    certificate: Certificate,
    magnitude: Array,
    sensitivity: Array,
    tol: Array | None,
    unit: Array,
    proved: Array | None = None,
) -> Measure:
    """Measure a point. A value far below `unit` counts as zero.

    Unless its certificate is `proved`, that counts only if the point is tight.
    """
    domain, z, level, violation = problem.domain, point.z, accuracy(point.z), point.violation
    bounded = domain.bounded_entries(z)
    rounding = jnp.where(bounded, jnp.abs(point.field) * certificate.reach + magnitude * abs(z), 0)
    scale = magnitude * (certificate.reach + jnp.abs(z) + domain.unit(z))
    terms, pooled_scale = domain.pool(certificate.terms, scale)
    errors = ratio(jnp.maximum(terms, 0), pooled_scale)
    errors += ratio(jnp.abs(certificate.residual), magnitude)
    gains = certificate.restricted_terms(domain, point.slackness, sizes(z))
    noises, terms = _excuses(problem, point, sensitivity)
    allowance, whole_scale, restricted, noise, worst, least, most, smallest = one_pass(
        sums=[rounding, scale, gains, noises],
        maxima=[errors, -magnitude, terms, jnp.where(terms > 0, -terms, -jnp.inf)],
    )
    gap, length = certificate.parts()
    gap, restricted = gap + 2 * epsilon(z) * allowance, jnp.maximum(restricted, 0)
    residual, backward = gap + length, jnp.maximum(worst, violation)
    if point.pricing is not None:
        residual += problem.unit * point.infeasibility
    if tol is None:
        worth = level.value / level.acceptable * jnp.abs(point.value) + tiny(z) ** 2
        excused = jnp.maximum(restricted, jnp.abs(point.value)) <= level.target * unit
        # Rounding may explain the value, unless some entry's terms are lost beside another's: a
        # strongly unstable plant's early controls must not excuse its late ones.
        excused |= (jnp.abs(point.value) < noise) & (-smallest >= level.target * most)
        if (domain.exact and all(problem.structure.zero)) or not problem.operator.has_value:
            excused |= bounded.all()  # a game's value is no better defined than its gap
        shortfall = jnp.maximum(backward, jnp.where(excused, 0, restricted / worth))
        allowed = level.target / z.size * whole_scale, level.target * -least
    else:
        shortfall, allowed = jnp.where(residual <= tol, violation, jnp.inf), (tol, tol)
    if proved is not None:
        gap, shortfall = jnp.where(
            proved | is_tight(point, magnitude), jnp.stack([gap, shortfall]), jnp.inf
        )
    gap = jnp.where(bounded.all() & (violation <= level.acceptable), gap, jnp.inf)
    return Measure(gap, residual, backward, restricted, shortfall, *allowed)


def moves(problem: Problem, origins: Sequence[Point], point: Point) -> Array:
    """How far a block is from each of the `origins`, as a share of its size there."""
    split, old = problem.operator.split, jnp.stack([origin.z for origin in origins])
    parts = jax.vmap(split)(abs(point.z[None] - old)) + jax.vmap(split)(sizes(old))
    peaks = one_pass(maxima=parts)
    return ratio(*jnp.stack(peaks).reshape(2, -1, len(origins))).max(0)
