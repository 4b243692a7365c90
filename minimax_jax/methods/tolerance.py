"""Measure a point against the tolerance: the user's own, or the default one.

The default is a backward error. Each entry of the certificate must be small beside the change that
a relative perturbation of z causes in that entry of F, so that the units of f and of each variable
drop out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..certificate import Certificate, relative_error
from ..numerics import epsilon, finite_or_zero, largest, loop, norm, probe, ratio, when
from ..problem import Point, Problem
from ..sets.region import Region

_NOISE_MULTIPLE = 30


def default_factor(like: Array) -> float:
    """About 1e-11 in float64 and 1e-5 in float32."""
    return epsilon(like) ** 0.7


class Measure(NamedTuple):
    gap: Array  # of the bounded parts, with an allowance for rounding
    error: Array  # that plus the residual of the unbounded parts
    excess: Array  # at most 1 where the tolerance is met
    relative: Array  # the error against the problem's scale
    allowed: Array  # what the tolerance allows of the gap and of the residual
    feasible: Array


def sensitivity(
    problem: Problem,
    point: Point,
    last: Array,
    due: Array,
    settled: Array | None,
    typical: Array,
    seed: Array,
) -> tuple[Array, Array]:
    """About |J| · |z| entry by entry if `due`, else `last`; and the gradients that it took.

    A difference of gradients needs no Hessian. Over a width near the tolerance itself, neither a
    singularity nor fast growth nearby can inflate it.

    Rounding can keep a solution with zeros from passing, so there are two allowances once progress
    has `settled`. An entry that is rounding beside its player's `typical` size may be wholly
    wrong. And the rounding error within f that a second difference reveals is allowed, up to that
    of entries of size 1.
    """
    z, region, factor = point.z, problem.region, default_factor(point.z)
    lower, upper = region.enclosure(z)
    width, rounding = 16 * factor, _NOISE_MULTIPLE * epsilon(z)

    def response(floor: Array | float, side: Array | int) -> Array:
        sizes = jnp.maximum(jnp.abs(z), jnp.minimum(floor, jnp.minimum(z - lower, upper - z)))
        # Reflect at bounds, beyond which f may be undefined.
        change = region.reflect(z, width * sizes * probe(z, seed)) - z
        return problem.objective.value_and_field(z + side * change)[1] - point.field

    if settled is None:
        fresh = when(due, lambda _: finite_or_zero(jnp.abs(response(factor, 1))) / width, last)
        return fresh, jnp.int32(due)

    negligible = rounding * problem.objective.per_player(typical)
    zero_floor = jnp.where(settled & (jnp.abs(z) <= negligible), negligible / factor, 0)

    def difference(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, previous, result = carry
        floor = jnp.where(count == 0, jnp.maximum(factor, zero_floor), rounding / factor)
        change = response(floor, jnp.where(count == 2, -1, 1))
        slope = finite_or_zero(jnp.abs(change)) / width
        noise = _NOISE_MULTIPLE / factor * finite_or_zero(jnp.abs(previous + change))
        result = jnp.where(count == 0, jnp.maximum(slope, settled * last), result)
        allowance = jnp.where(count == 2, jnp.minimum(slope, noise), 0)
        return count + 1, change, jnp.maximum(result, allowance)

    wanted = due * (1 + 2 * jnp.int32(settled))
    count, _, result = loop(lambda carry: carry[0] < wanted, difference, (jnp.int32(0), last, last))
    return result, count


def magnitude(point: Point, sensitivity: Array) -> Array:
    """The size of the terms that make up each entry of F + u."""
    size = jnp.abs(point.field) + sensitivity
    if point.multipliers is None:
        return size
    # Redundant rows can have huge multipliers, so only their rounding counts.
    rounding = 4 * epsilon(size) / default_factor(size) * point.multipliers.uncancelled
    return size + jnp.abs(point.multipliers.normal) + rounding


def relative_move(region: Region, point: Point, other: Point, weights: Array) -> Array:
    z = point.z
    return ratio(weights @ jnp.abs(z - other.z), weights @ (jnp.abs(z) + region.unit(z)))


def measure(
    region: Region,
    point: Point,
    certificate: Certificate,
    sensitivity: Array,
    tol: Array | None,
    growth: Array | float = 1.0,
    settled: Array | bool = False,
) -> Measure:
    z, factor = point.z, default_factor(point.z)
    sizes = magnitude(point, sensitivity)
    rounding = jnp.abs(point.field) * certificate.reach + sizes * jnp.abs(z)
    gap = certificate.gap() + 2 * epsilon(z) * jnp.sum(
        jnp.where(region.bounded_entries(z), rounding, 0)
    )
    error = gap + norm(certificate.residual)
    # Each player's, since one that is in large units would hide the other's error.
    spans = slice(0, region.boundary), slice(region.boundary, None)
    relative = jnp.maximum(*(relative_error(certificate.part(s), z[s], sizes[s]) for s in spans))
    if tol is None:
        # Iterates that run off to infinity must not loosen their own tolerance.
        sizes = magnitude(point, sensitivity * jnp.minimum(1, 4 / growth))
        scale = factor * sizes * (certificate.reach + jnp.abs(z) + region.unit(z))
        # The barrier treats all entries alike, so the rounding of the whole gap can hold them up.
        scale += settled * 4 * epsilon(z) / factor * jnp.mean(scale)
        terms = ratio(jnp.maximum(region.pool(certificate.terms), 0), region.pool(scale))
        excess = largest(jnp.maximum(terms, ratio(jnp.abs(certificate.residual), factor * sizes)))
        if point.multipliers is not None:  # against the scale of the entries that it falls on
            slackness = point.multipliers.slackness
            shares = ratio(slackness, jnp.sum(slackness))
            excess = jnp.maximum(excess, ratio(shares @ slackness, shares @ scale))
        allowed = jnp.stack([jnp.sum(scale) / z.size, factor * jnp.min(sizes)])
    else:
        excess = jnp.where(
            error <= tol, jnp.minimum(ratio(error, tol), 1), jnp.maximum(error / jnp.abs(tol), 1.01)
        )
        allowed = jnp.stack([tol, tol])
    feasible = jnp.array(True)
    if point.multipliers is not None:
        violation = point.multipliers.violation
        feasible = violation <= factor
        excess = jnp.maximum(excess, violation / factor)
        relative = jnp.maximum(relative, violation)
    return Measure(gap, error, excess, relative, allowed, feasible)
