"""Why a solve does not converge. A claim that there is no solution rests on a certificate."""

import jax.numpy as jnp
from jax import Array

from ..accuracy import accuracy
from ..atoms import audit as creases
from ..model.certificate import Certificate
from ..model.problem import Point, Problem
from ..numerics import finite_or_zero, ratio, when
from ..reductions import largest, one_pass
from ..solution import Status
from . import curvature
from .progress import Pace
from .state import RUNNING, Run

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


def _may_escape(problem: Problem, run: Run) -> Array:
    """Whether the set is open-ended, and has been seen not to be empty."""
    z, multipliers = run.point.z, run.best.multipliers
    open_ended = ~problem.region.bounded_entries(z).all()
    if multipliers is None:
        return open_ended
    return open_ended & (multipliers.violation <= accuracy(z).point)


def _still_outwards(problem: Problem, run: Run) -> Array:
    """Whether the force points outwards twice as far away, as it does not beyond a solution."""
    # The last steps of a runaway wander in the rounding, and only a minimisation can rank them.
    z = (run.point if problem.objective.layouts[1].size else run.best).z
    onward = jnp.where(jnp.isinf(jnp.where(z < 0, *problem.region.enclosure(z))), z, 0)
    pull = problem.objective.value_and_field(z + onward)[1]
    inward, noise = one_pass([pull * onward, run.magnitude * abs(onward)])
    return inward <= accuracy(z).rounding * noise


def _review_stall(problem: Problem, run: Run) -> Run:
    """Rounding halts a runaway once f's terms dwarf the outward force."""
    z, far = run.point.z, accuracy(run.point.z).far
    force, terms, size = one_pass(sums=[run.point.field * z], maxima=[run.magnitude, abs(z)])
    runaway = (run.status == Status.STALLED) & _may_escape(problem, run)
    runaway &= (run.trend.marks.distance > far * _horizon(run)) & (terms * size > far * abs(force))
    if not problem.linear.structure.affine:  # a distant bend, too sharp to resolve, looks alike
        run = run.spend(gradients=runaway)
        runaway = when(runaway, lambda _: _still_outwards(problem, run), runaway)
    return run._replace(status=jnp.where(runaway, int(Status.UNBOUNDED), run.status))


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
        far = trend.marks.distance > level.far**_RUNAWAY_POWER * _horizon(run)
        creeping = (distance > 0) & (largest(z) > _CREEP * trend.marks.anchor_size)
        unbounded = _may_escape(problem, run) & ((stuck & far) | (creeping & trend.vanished(last)))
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
    firmly in every direction or either counts as zero, but in a flat valley it may be far off.
    """
    if not problem.region.compact:
        run = _review_stall(problem, run)
    level, last = accuracy(run.point.z), run.measure
    doubtful = default_tolerance & (run.status == Status.STALLED) & (last.backward <= level.target)
    least = jnp.where(doubtful, jnp.maximum(last.backward, level.target * level.floor), 0)
    found = curvature.inspect(
        problem.around(run.best), run.best, run.magnitude, least / level.point
    )
    value, unit = jnp.abs(run.point.value), run.trend.unit
    zero = jnp.minimum(value, last.stake) <= level.target * unit
    cleared = doubtful & (found.firm | zero)
    run = run.enter(run.point, last, jnp.array(False), cleared)
    status = jnp.where(cleared, int(Status.CONVERGED), run.status)
    wrong = found.wrong | creases.wrong_kink(problem, run.best, run.magnitude)
    wrong &= run.best.is_finite() & (status != Status.INFEASIBLE)
    run = run._replace(status=jnp.where(wrong, int(Status.NOT_CONVEX_CONCAVE), status))
    return run.spend(hessians=found.hessians, hessian_products=found.products)
