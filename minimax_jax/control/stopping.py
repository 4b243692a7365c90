"""The stopping rule.

With `tol`, a point converges if its residual is at most that. Without, its backward error must
reach the target while the steps come to rest, or be acceptable once progress has stopped; and the
players' stake in that error must be small beside the value.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..accuracy import accuracy, sizes
from ..certificate import Certificate, stake
from ..numerics import epsilon, finite_or_zero, probe, ratio, tiny
from ..problem import Point, Problem
from ..reductions import one_pass


class Measure(NamedTuple):
    """How good a point is."""

    gap: Array  # with an allowance for rounding; infinite outside a bounded set
    residual: Array
    breach: Array  # the part of the residual that is violation of the constraints
    backward: Array  # the relative change of z or of f's terms that would make the point exact
    stake: Array  # what the players could gain within the point's own size
    shortfall: Array  # what must reach the target accuracy; infinite if the rest of the rule fails
    allowed_gap: Array
    allowed_residual: Array


def sensitivity(problem: Problem, point: Point, seed: Array) -> Array:
    """About |J| · |z|, entry by entry, from one more gradient."""
    z, width = point.z, accuracy(point.z).acceptable
    lower, upper = problem.region.enclosure(z)
    # Stay clear of the bounds, where f may have a pole.
    room = jnp.minimum(sizes(z), jnp.abs(z) + jnp.minimum(z - lower, upper - z))
    nearby = problem.region.reflect(z, width * room * probe(z, seed))
    change = problem.around(point).objective.value_and_field(nearby)[1] - point.field
    return finite_or_zero(jnp.abs(change)) / width


def magnitude(problem: Problem, point: Point, sensitivity: Array) -> Array:
    """The size of the terms that make up each entry of F + u."""
    size, floor = jnp.abs(point.field) + sensitivity, accuracy(point.z).floor
    if point.multipliers is not None:  # where f is constant, nothing else gives them a scale
        size += point.multipliers.uncancelled + floor**2
    if point.kinks is not None:
        size += point.kinks.uncancelled
    # The terms of an idle variable vanish with its error, so it needs its neighbours' scale.
    return size + floor * problem.objective.largest_per_player(size)


def measure(
    problem: Problem,
    point: Point,
    certificate: Certificate,
    magnitude: Array,
    tol: Array | None,
    unit: Array,
) -> Measure:
    """Measure a point. A value far below `unit` counts as zero."""
    region, z, level = problem.region, point.z, accuracy(point.z)
    violation = breach = jnp.zeros((), z.dtype)
    if point.multipliers is not None:
        violation, breach = point.multipliers.violation, point.multipliers.breach
    bounded = region.bounded_entries(z)
    rounding = jnp.abs(point.field) * certificate.reach + magnitude * jnp.abs(z)
    scale = magnitude * (certificate.reach + jnp.abs(z) + region.unit(z))
    terms, pooled_scale = region.pool(certificate.terms, scale)
    errors = ratio(jnp.maximum(terms, 0), pooled_scale) + ratio(
        abs(certificate.residual), magnitude
    )
    allowance, whole_scale, worst, least, open_ended = one_pass(
        sums=[jnp.where(bounded, rounding, 0), scale], maxima=[errors, -magnitude, ~bounded]
    )
    gap, length = certificate.parts()
    gap += 2 * epsilon(z) * allowance
    residual, backward = gap + length + breach, jnp.maximum(worst, violation)
    at_stake = stake(region, certificate, point.slackness, sizes(z))
    if tol is None:
        negligible = jnp.maximum(at_stake, jnp.abs(point.value)) <= level.target * unit
        doubt = jnp.where(negligible, 0, at_stake)
        if region.exact and all(problem.linear.structure.zero):
            doubt *= open_ended  # a game's value is no better defined than its gap
        worth = level.value / level.acceptable * jnp.abs(point.value) + tiny(z) ** 2
        shortfall = jnp.maximum(backward, doubt / worth)
        allowed = level.target / z.size * whole_scale, level.target * -least
    else:
        shortfall, allowed = jnp.where(residual <= tol, violation, jnp.inf), (tol, tol)
    gap = jnp.where((open_ended == 0) & (violation <= level.acceptable), gap, jnp.inf)
    return Measure(gap, residual, breach, backward, at_stake, shortfall, *allowed)


def moved(problem: Problem, origin: Point, point: Point, share: float) -> Array:
    """Whether either player is farther from `origin` than this share of its size there."""
    split = problem.objective.split
    peaks = one_pass(maxima=split(abs(point.z - origin.z)) + split(share * sizes(origin.z)))
    moves, limits = peaks[: len(peaks) // 2], peaks[len(peaks) // 2 :]
    return (moves[0] > limits[0]) | (moves[-1] > limits[-1])
