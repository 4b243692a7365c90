"""Measure a point against the tolerance: the user's own, or the default one.

The default is a backward error. Each entry of the certificate must be small beside the change that
a relative perturbation of z causes in that entry of F, so that the units of f and of each variable
drop out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..certificate import Certificate, relative_error
from ..numerics import epsilon, finite_or_zero, largest, norm, probe, ratio
from ..problem import Point, Problem
from ..sets.region import Region


def default_factor(like: Array) -> float:
    """About 1e-11 in float64 and 1e-5 in float32."""
    return epsilon(like) ** 0.7


def _rounding_share(like: Array) -> float:
    """The size whose default tolerance is the rounding error of size 1."""
    return 30 * epsilon(like) / default_factor(like)


class Measure(NamedTuple):
    gap: Array  # of the bounded parts, with an allowance for rounding
    error: Array  # the larger of that and the residual of the unbounded parts
    excess: Array  # at most 1 where the tolerance is met
    relative: Array  # the error against the problem's scale
    allowed: Array  # what the tolerance allows of the gap and of the residual
    feasible: Array


def sensitivity(problem: Problem, point: Point, settled: Array) -> Array:
    """About |J| · |z| entry by entry, with a floor under |z| that is higher once `settled`.

    A difference of gradients needs no Hessian, and a singularity nearby cannot inflate it.
    """
    width = epsilon(point.z) ** 0.25
    lower, upper = problem.region.enclosure(point.z)
    floor = jnp.where(settled, _rounding_share(point.z), default_factor(point.z))
    sizes = jnp.maximum(
        jnp.abs(point.z), jnp.minimum(floor, jnp.minimum(point.z - lower, upper - point.z))
    )
    change = width * sizes * probe(point.z)
    # Reflect at bounds, beyond which f may be undefined.
    nearby = problem.region.reflect(point.z, change)
    return finite_or_zero(
        jnp.abs(problem.objective.value_and_field(nearby)[1] - point.field) / width
    )


def magnitude(point: Point, sensitivity: Array) -> Array:
    """The size of the terms that make up each entry of F + u."""
    size = jnp.abs(point.field) + sensitivity
    return size if point.multipliers is None else size + jnp.abs(point.multipliers.normal)


def measure(
    region: Region,
    point: Point,
    certificate: Certificate,
    sensitivity: Array,
    tol: Array | None,
    normwise: Array | bool = False,
) -> Measure:
    z, factor = point.z, default_factor(point.z)
    sizes = magnitude(point, sensitivity)
    rounding = jnp.abs(point.field) * certificate.reach + sizes * jnp.abs(z)
    gap = certificate.gap() + 2 * epsilon(z) * jnp.sum(
        jnp.where(region.bounded_entries(z), rounding, 0)
    )
    error = jnp.maximum(gap, norm(certificate.residual))
    relative = relative_error(certificate, z, sizes)
    if tol is None:
        sizes = jnp.maximum(sizes, normwise * _rounding_share(z) * largest(sizes))
        scale = factor * sizes * (certificate.reach + jnp.abs(z) + region.unit(z))
        terms = ratio(jnp.maximum(region.pool(certificate.terms), 0), region.pool(scale))
        excess = largest(jnp.maximum(terms, ratio(jnp.abs(certificate.residual), factor * sizes)))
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
