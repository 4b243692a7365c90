"""Why a solve does not converge. A claim that there is no solution rests on a certificate."""

import jax.numpy as jnp
from jax import Array

from ..accuracy import accuracy
from ..certificate import Certificate
from ..numerics import finite_or_zero, ratio
from ..problem import Point, Problem
from ..reductions import largest, one_pass
from ..solution import Status
from . import curvature
from .ledger import RUNNING, Run
from .trend import Pace

_RUNAWAY_POWER = 3  # without a stall the distance must be far³, beyond any solution's last digit
_CREEP = 1.5  # the growth, with nothing left at stake, of a point that approaches an infimum


def solution_distance(
    problem: Problem, point: Point, certificate: Certificate, magnitude: Array
) -> Array:
    """A lower bound on the largest entry of any solution z*, since ⟨F(z), z − z*⟩ ≥ 0."""
    z, pull, level = point.z, certificate.residual, accuracy(point.z)
    if problem.region.compact:
        return jnp.zeros((), z.dtype)
    wall = jnp.where(pull > 0, *problem.region.enclosure(z))
    outward, led, noise, strength = one_pass(
        [
            pull * (finite_or_zero(wall) - z),
            -point.field * z,
            magnitude * abs(z),
            abs(pull) * jnp.isinf(wall),
        ]
    )
    outward = jnp.minimum(outward - certificate.gap(), led)  # f must lead, not the multipliers
    return ratio(outward - level.rounding * noise, strength)


def _separated(problem: Problem, run: Run) -> Array | bool:
    """Farkas's lemma: whether the multipliers rule out every point that is not far away."""
    z, multipliers, level = run.point.z, run.point.multipliers, accuracy(run.point.z)
    if multipliers is None:
        return False
    radius = level.far * (1 + run.trend.marks.home) + largest(z)
    corner = jnp.clip(-radius * jnp.sign(multipliers.normal), *problem.region.enclosure(z))
    scale, pushed = one_pass(
        [jnp.abs(multipliers.values) * multipliers.scales, multipliers.normal * (z - corner)]
    )
    return multipliers.price - level.target * scale > pushed


def _horizon(run: Run) -> Array:
    return jnp.maximum(run.trend.marks.anchor_size, 1)


def diagnose(
    problem: Problem, run: Run, distance: Array, pace: Pace, max_steps: Array | int
) -> Array:
    """The status of a run whose latest point has not converged, and proves `distance`."""
    trend, level, z, last = run.trend, accuracy(run.point.z), run.point.z, run.measure
    stuck = trend.stopped(pace, run.steps, patiently=True)
    stalled = (stuck & (last.backward <= level.target)) | (trend.idle >= pace.patience)
    status = jnp.where(run.steps >= max_steps, int(Status.MAX_STEPS), RUNNING)
    status = jnp.where(stalled, int(Status.STALLED), status)
    if not problem.region.compact:
        # Rounding halts a runaway once f's terms dwarf the outward force. A distant kink has none.
        force, terms, size, open_ended = one_pass(
            sums=[run.point.field * z],
            maxima=[run.magnitude, abs(z), ~problem.region.bounded_entries(z)],
        )
        drowned = stalled & (terms * size > level.far * jnp.abs(force))
        far = jnp.where(drowned, level.far, level.far**_RUNAWAY_POWER) * _horizon(run)
        creeping = (distance > 0) & (size > _CREEP * trend.marks.anchor_size)
        unbounded = (stuck & (trend.marks.distance > far)) | (creeping & trend.vanished(last))
        unbounded &= open_ended > 0
        if run.best.multipliers is not None:
            unbounded &= run.best.multipliers.violation <= level.point
        status = jnp.where(unbounded, int(Status.UNBOUNDED), status)
    infeasible = _separated(problem, run) & trend.stopped(pace, run.steps)
    return jnp.int32(jnp.where(infeasible, int(Status.INFEASIBLE), status))


def abandon(run: Run, point: Point) -> Run:
    """End the run if a method that cannot shorten its step has overflowed or left f's domain."""
    overflowed = largest(run.point.z) > accuracy(point.z).far ** _RUNAWAY_POWER * _horizon(run)
    status = jnp.int32(jnp.where(overflowed, int(Status.UNBOUNDED), int(Status.NONFINITE)))
    return run._replace(status=jnp.where(run.running & ~point.is_finite(), status, run.status))


def review(problem: Problem, run: Run, default_tolerance: bool) -> Run:
    """Settle the status by f's curvature at the end of a run.

    Rounding alone can keep the stake large beside the value. Such a point is right if f curves
    firmly in every direction or the value is zero, but in a flat valley it may be far off.
    """
    level, last = accuracy(run.point.z), run.measure
    doubtful = default_tolerance & (run.status == Status.STALLED) & (last.backward <= level.target)
    least = jnp.where(doubtful, jnp.maximum(last.backward, level.target * level.floor), 0)
    found = curvature.inspect(problem, run.best, run.magnitude, least / level.point)
    value, unit = jnp.abs(run.point.value), run.trend.marks.unit
    zero = (value <= level.target * unit) | (value + last.stake <= level.acceptable * unit)
    cleared = doubtful & (found.firm | zero)
    run = run.enter(run.point, last, jnp.array(False), cleared)
    status = jnp.where(cleared, int(Status.CONVERGED), run.status)
    wrong = found.wrong & run.best.is_finite() & (status != Status.INFEASIBLE)
    run = run._replace(status=jnp.where(wrong, int(Status.NOT_CONVEX_CONCAVE), status))
    return run.spend(hessians=found.hessians, hessian_products=found.products)
