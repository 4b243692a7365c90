"""Why a solve does not converge. A claim that there is no solution rests on a certificate."""

import jax.numpy as jnp
from jax import Array

from ..accuracy import accuracy, sizes
from ..kkt.solver import KKTSolver
from ..model.certificate import Certificate
from ..model.problem import Point, Problem
from ..numerics import epsilon, finite_or_zero, join, ratio, tiny, when
from ..reductions import largest, one_pass, total
from ..settings import GROWN, NEGLIGIBLE, NOISE, SMALL
from ..solution import Status
from . import curvature
from .progress import Pace
from .state import Run
from .status import Finding


def solution_distance(
    problem: Problem, point: Point, certificate: Certificate, magnitude: Array
) -> Array:
    """A lower bound on the largest entry of any solution z*, since ⟨F(z), z − z*⟩ ≥ 0."""
    z, pull, level = point.z, certificate.residual, accuracy(point.z)
    if problem.domain.compact:
        return jnp.zeros((), z.dtype)
    wall = jnp.where(pull > 0, *problem.domain.enclosure(z))
    outward, led, noise, strength = one_pass(
        [
            pull * (finite_or_zero(wall) - z),
            -point.field * z,
            magnitude * abs(z),
            abs(pull) * jnp.isinf(wall),
        ]
    )
    outward = jnp.minimum(outward - certificate.gap(), led)  # f must lead, not the duals
    return ratio(outward - level.rounding * noise, strength)


def _separated(problem: Problem, run: Run) -> Array | bool:
    """Farkas's lemma: whether the duals rule out every point that is not far away."""
    z, pricing, level = run.point.z, run.point.pricing, accuracy(run.point.z)
    if pricing is None or problem.domain.exact:
        return False
    radius = level.far * (1 + run.progress.marks.home) + largest(z)
    corner = jnp.clip(-radius * jnp.sign(pricing.normal), *problem.domain.enclosure(z))
    terms = [jnp.abs(run.point.duals[k]).max(0) * v for k, v in pricing.responses.items()]
    scale, pushed = one_pass([join(terms, z), pricing.normal * (z - corner)])
    return pricing.price - level.target * scale > pushed


def _horizon(run: Run) -> Array:
    return jnp.maximum(run.progress.marks.anchor_size, 1)


def _may_escape(problem: Problem, run: Run) -> Array:
    """Whether the set is open-ended, and has been seen not to be empty."""
    open_ended = ~problem.domain.bounded_entries(run.point.z).all()
    return open_ended & (run.best.violation <= accuracy(run.point.z).point)


def _still_outwards(problem: Problem, run: Run) -> Array:
    """Whether the force points outwards twice as far away, as it does not beyond a solution."""
    # The last steps of a runaway wander in the rounding, and only a minimisation can rank them.
    z = (run.best if problem.operator.is_gradient else run.point).z
    onward = jnp.where(jnp.isinf(jnp.where(z < 0, *problem.domain.enclosure(z))), z, 0)
    pull = problem.operator.field(z + onward)
    inward, noise = one_pass([pull * onward, run.magnitude * abs(onward)])
    return inward <= accuracy(z).rounding * noise


def _on_a_ray(problem: Problem, run: Run) -> Array:
    """Whether the set goes on beyond any solution's last digit, and the force still points there.

    The ray is that of the entries that have grown.
    """
    z, level = run.point.z, accuracy(run.point.z)
    open_ended = jnp.isinf(jnp.where(z < 0, *problem.domain.enclosure(z)))
    onward = jnp.where(open_ended & (abs(z) > GROWN * _horizon(run)), z, 0)
    beyond = z + onward * ratio(NOISE / epsilon(z) * _horizon(run), run.progress.marks.distance)
    pull = jnp.where(open_ended, problem.operator.field(beyond), 0)
    inward, force, length = one_pass(sums=[pull * onward], maxima=[abs(pull), abs(onward)])
    limits = (c for c in problem.constraints if not c.epigraph)
    misses = [(c.violation(beyond), c.response(beyond, sizes(beyond))) for c in limits]
    miss = largest(join([v / jnp.maximum(scale, v + tiny(z)) for v, scale in misses], z))
    # A ray that misses a curved set by a share gains its root, as along the side of a parabola.
    doubt = 1 / level.far + jnp.sqrt(miss) / SMALL
    return (miss <= level.acceptable) & (inward < -doubt * force * length)


def _review_stall(problem: Problem, run: Run) -> Run:
    """Rounding halts a runaway once f's terms dwarf the outward force."""
    z, far = run.point.z, accuracy(run.point.z).far
    force, terms, size = one_pass(sums=[run.point.field * z], maxima=[run.magnitude, abs(z)])
    runaway = (run.status == Status.STALLED) & _may_escape(problem, run)
    runaway &= (run.progress.marks.distance > far * _horizon(run)) & (
        terms * size > far * abs(force)
    )
    if not problem.structure.affine:  # a distant bend, too sharp to resolve, looks alike
        run = run.spend(gradients=runaway)
        runaway = when(runaway, lambda _: _still_outwards(problem, run), runaway)
    return run.note({Finding.RUNAWAY: runaway})


def diagnose(
    problem: Problem, run: Run, distance: Array, pace: Pace, lost: Array
) -> dict[Finding, Array | bool]:
    """What speaks against a run whose latest point proves `distance`.

    It is `lost` if a step that cannot be shortened has overflowed or left f's domain.
    """
    progress, level, z, last = run.progress, accuracy(run.point.z), run.point.z, run.measure
    stuck = progress.stopped(pace, run.steps, patiently=True)
    limit = NOISE / epsilon(z)  # beyond any solution's last digit
    runaway = lost & (largest(z) > limit * _horizon(run))
    if not problem.domain.compact:
        far = stuck & (progress.marks.distance > limit * _horizon(run))
        # A point that grows with nothing left to gain approaches an infimum.
        creeping = (distance > 0) & (largest(z) > GROWN * progress.marks.anchor_size)
        if problem.cone.has_matrices:  # rounding halts their steps long before they are that far
            distant = NEGLIGIBLE * progress.marks.distance > _horizon(run)
            far |= when(distant, lambda _: _on_a_ray(problem, run), distant)
        runaway |= _may_escape(problem, run) & (far | (creeping & progress.vanished(last)))
    return {
        Finding.STALLED: (stuck & (last.backward <= level.target))
        | (progress.idle >= pace.patience),
        Finding.RUNAWAY: runaway,
        Finding.NONFINITE: lost,
        Finding.SEPARATED: _separated(problem, run) & progress.stopped(pace, run.steps),
    }


def _falls(run: Run) -> Array:
    """Whether F falls on the way from the best point to the latest, as no monotone one does."""
    ends, way = (run.best, run.point), run.point.z - run.best.z
    doubt = accuracy(way).point * (run.magnitude + abs(run.best.field)) * abs(way)
    slackness = ends[0].slackness + ends[1].slackness
    return total((ends[1].field - ends[0].field) * way + doubt + slackness) < 0


def review(problem: Problem, solver: KKTSolver, run: Run, default_tolerance: bool) -> Run:
    """Add what F's curvature shows at the end of a run.

    Rounding alone can keep the restricted gap large beside the value. Such a point is right if F
    curves firmly in every direction or either counts as zero, but in a flat valley it may not be.
    """
    # A matrix's steps also stall on the way to a distant minimum, so only a ray counts for it.
    if not (problem.domain.compact or (problem.cone.has_matrices and problem.operator.is_gradient)):
        run = _review_stall(problem, run)
    level, last = accuracy(run.point.z), run.measure
    doubtful = default_tolerance & (run.status == Status.STALLED) & (last.backward <= level.target)
    least = jnp.where(doubtful, jnp.maximum(last.backward, level.target * level.floor), 0)
    failed = run.status != Status.CONVERGED
    found = curvature.inspect(problem, solver, run.best, run.magnitude, least / level.point, failed)
    smaller = jnp.minimum(abs(run.point.value), last.restricted_gap)
    zero = smaller <= level.target * run.progress.unit
    cleared, wrong = doubtful & (found.firm | zero), found.wrong
    run = run.enter(run.point, last, jnp.array(False), cleared)
    for audit in problem.audits:
        wrong |= audit.nonconvex(problem, run.best, run.magnitude)
    run = run.note({Finding.OPTIMAL: cleared, Finding.NONCONVEX: wrong & run.best.is_finite()})
    if not problem.operator.has_value:
        run = run.note({Finding.UNMONOTONE: found.unmonotone | _falls(run)}, failed & ~cleared)
    return run.spend(hessians=found.jacobians, hessian_products=found.products)
