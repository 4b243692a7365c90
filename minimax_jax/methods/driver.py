"""Run any method on a problem: find a usable start, loop, and settle the status."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..curvature import has_wrong_curvature
from ..numerics import loop, norm, probe, ratio, select, zeros_from
from ..problem import Point, Problem
from ..solution import History, Stats, Status
from . import history, tolerance
from .monitor import RUNNING, Monitor, Run, Scores
from .solver import Solver, unjudged

# Fallback starts as (factor on the start, constant added, size of a random move). They step off a
# kink, shrink what overflows, and enter a domain such as that of `log`.
_FALLBACKS = (
    (1, 0, 0),
    (1, 0, 1e-3),
    (0.5, 0, 0.1),
    (0, 0.5, 0.1),
    (1e-2, 0, 1e-3),
    (0, 1e-3, 1e-4),
    (0, -0.5, 0.1),
    (0, 10, 1),
)


class Outcome(NamedTuple):
    point: Point
    gap: Array
    residual: Array
    status: Array
    stats: Stats
    history: History | None


def _usable_start(problem: Problem, z0: Array) -> tuple[Point, Array]:
    """The projected start or, if f is not finite there, the first fallback at which it is."""
    region, table = problem.region, jnp.array(_FALLBACKS, z0.dtype)

    def attempt(carry: tuple[Array, Point]) -> tuple[Array, Point]:
        count, first = carry
        factor, constant, jitter = table[count]
        point = problem.evaluate(region.project_inside(factor * z0 + constant + jitter * probe(z0)))
        return count + 1, select((count == 0) | point.is_finite(), point, first)

    unknown = zeros_from(problem.evaluate, z0)._replace(value=jnp.full((), jnp.nan, z0.dtype))
    count, point = loop(
        lambda c: ~c[1].is_finite() & (c[0] < len(table)), attempt, (jnp.int32(0), unknown)
    )
    return point, count


def _snap_to_bounds(monitor: Monitor, run: Run) -> Run:
    """Replace a converged point by one exactly on its active bounds, if that is no worse."""
    problem, best = monitor.problem, run.best
    step = ratio(1e-2 * jnp.maximum(1, norm(best.z)), norm(run.magnitude()))
    lower, upper = problem.region.enclosure(best.z)
    ahead = problem.region.project(best.z - step * best.field)
    z = problem.region.rescale(jnp.where((ahead == lower) | (ahead == upper), ahead, best.z))
    point = problem.evaluate(z)
    now = tolerance.measure(
        problem.region, point, problem.certificate(point), run.sensitivity, monitor.tol
    )
    better = (run.status == Status.CONVERGED) & point.is_finite() & (now.excess <= 1)
    gap = jnp.where(jnp.isfinite(run.scores.gap), now.gap, jnp.inf)
    scores = Scores(now.error, gap, now.error, now.excess)
    return run.keep_if(better, point, scores).spend(gradients=1)


def drive(monitor: Monitor, solver: Solver, z0: Array, snapshot: bool) -> Outcome:
    problem, linear = monitor.problem, monitor.problem.linear
    point, gradients = _usable_start(problem, z0)
    usable = (
        point.is_finite() if monitor.tol is None else point.is_finite() & ~jnp.isnan(monitor.tol)
    )
    status = jnp.where(usable, RUNNING, int(Status.NONFINITE))
    status = jnp.where(problem.region.is_empty(), int(Status.INFEASIBLE), status)
    run = monitor.open(point, snapshot)._replace(status=jnp.int32(status))
    run = run.spend(gradients=gradients, hessians=int(linear.factorises and not linear.evaluates))
    run = monitor.observe(run, point, steps=0)

    state, run = solver.start(problem, run._replace(trend=run.trend.from_next_step()))
    _, run, _ = solver.solve(problem, state, run, unjudged)
    # Only a quadratic is sure to have a true gradient on the boundary.
    if (
        linear.structure.quadratic
        and problem.region.exact
        and any(b.lower is not None for b in problem.region.blocks)
    ):
        run = _snap_to_bounds(monitor, run)

    magnitude = tolerance.magnitude(run.best, run.sensitivity)
    wrong, hessians, products = has_wrong_curvature(problem, run.best, magnitude)
    run = run.spend(hessians=hessians, hessian_products=products)
    wrong &= run.best.is_finite() & (run.status != Status.INFEASIBLE)
    status = jnp.where(wrong, int(Status.NOT_CONVEX_CONCAVE), run.status)
    gap, residual = jnp.where(wrong, jnp.inf, run.scores.gap), run.scores.residual

    record = jnp.stack([run.best.value, gap, residual]), run.counts
    if monitor.bar is not None:
        monitor.bar.show(
            run.steps, gap, residual, jnp.where(status == Status.CONVERGED, 0, jnp.inf), status
        )
    log = None if run.log is None else history.finish(run.log, record)
    return Outcome(run.best, gap, residual, status, Stats(*run.counts), log)
