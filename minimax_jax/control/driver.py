"""Run any method on a problem: find a usable start, loop, and settle the status."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..accuracy import accuracy
from ..atoms import audit as creases
from ..model.problem import Point, Problem
from ..numerics import long_loop, loop, probe, ratio, select, zeros_from
from ..reductions import one_pass
from ..solution import History, Stats, Status
from . import diagnosis, history, stopping
from .monitor import Monitor
from .solver import Solver, unjudged
from .state import RUNNING, Run

_SNAP = 0.01  # the relative length of the gradient step that shows which bounds are active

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
    measure: stopping.Measure
    status: Array
    stats: Stats
    history: History | None


def _usable_start(problem: Problem, z0: Array) -> tuple[Point, Array]:
    """The projected start or, if f is not finite there, the first fallback at which it is."""
    region, table = problem.region, jnp.array(_FALLBACKS, z0.dtype)

    def attempt(carry: tuple[Array, Array, Point]) -> tuple[Array, Array, Point]:
        count, _, first = carry
        factor, constant, jitter = table[count]
        point = problem.evaluate(region.project_inside(factor * z0 + constant + jitter * probe(z0)))
        finite = point.is_finite()
        return count + 1, finite, select((count == 0) | finite, point, first)

    none = jnp.int32(0), jnp.array(False), zeros_from(problem.evaluate, z0)
    count, _, point = loop(lambda c: ~c[1] & (c[0] < len(table)), attempt, none)
    return point, count


def _snap_to_bounds(monitor: Monitor, run: Run) -> Run:
    """Move the best point onto its active bounds, if that is no worse or ends a stall."""
    problem, best = monitor.problem, run.best
    size, force = one_pass(norms=[best.z, run.magnitude])
    step = ratio(_SNAP * jnp.maximum(1, size), force)
    z = problem.region.snap(best.z, -step * best.field)
    point = (
        problem.evaluate(z) if best.kinks is None else problem.through(best.kinks.slopes, z, None)
    )
    certificate, unit = problem.certificate(point), run.trend.unit
    scales = run.magnitude, run.sensitivity
    now = stopping.measure(problem, point, certificate, *scales, monitor.tol, unit)
    converged = run.status == Status.CONVERGED
    allowed = jnp.maximum(jnp.where(converged, run.best_measure.shortfall, 0), accuracy(z).target)
    passes = now.shortfall <= allowed
    passes &= jnp.isfinite(now.shortfall) | (now.residual <= run.best_measure.residual)
    better = (converged | (run.status == Status.STALLED)) & point.is_finite() & passes
    run = run._replace(status=jnp.where(better, int(Status.CONVERGED), run.status))
    return run.enter(point, now, jnp.array(False), better).spend(gradients=1)


def _attempt(monitor: Monitor, solver: Solver, run: Run, wary: Array | None = None) -> Run:
    problem = first = monitor.problem
    if wary is not None:
        first = dataclasses.replace(problem, region=problem.region.wary_if(wary))
    state, run = solver.start(first, run)
    _, run, _ = solver.solve(problem, state, run, unjudged)
    return diagnosis.review(problem, run, default_tolerance=monitor.tol is None)


def _with_a_wary_attempt(monitor: Monitor, solver: Solver, start: Run) -> Run:
    """If lifting went wrong, start again with the doubted kinks as they are written."""

    def attempt(carry: tuple[Array, Array, Run]) -> tuple[Array, Array, Run]:
        _, wary, last = carry
        run = _attempt(monitor, solver, start._replace(stats=last.stats, log=last.log), wary)
        run = run.void_if(creases.cancelled_kink(monitor.problem, run.best, wary))
        best = run.best_measure
        failed = (run.status == Status.STALLED) & (best.backward > accuracy(best.gap).acceptable)
        again = failed & ~wary & (run.steps < monitor.max_steps)
        unfinished = failed | (run.status == Status.MAX_STEPS)
        worse = wary & unfinished & (best.residual > last.best_measure.residual)
        return again, again, select(worse, last._replace(stats=run.stats, log=run.log), run)

    return long_loop(lambda c: c[0], attempt, (jnp.array(True), jnp.array(False), start))[2]


def drive(monitor: Monitor, solver: Solver, z0: Array, snapshot: bool) -> Outcome:
    problem, linear = monitor.problem, monitor.problem.linear
    point, gradients = _usable_start(problem, z0)
    usable = (
        point.is_finite() if monitor.tol is None else point.is_finite() & ~jnp.isnan(monitor.tol)
    )
    status = jnp.where(usable, RUNNING, int(Status.NONFINITE))
    status = jnp.where(problem.region.is_empty(), int(Status.INFEASIBLE), status)
    run = monitor.open(point, snapshot)._replace(status=jnp.int32(status))
    gradients += problem.objective.factor is not None
    run = run.spend(gradients=gradients, hessians=int(linear.factorises and not linear.evaluates))
    run = monitor.observe(run, point, steps=0)

    doubted = any(part.function.lifting.doubted for part in problem.region.lifted)
    run = _with_a_wary_attempt(monitor, solver, run) if doubted else _attempt(monitor, solver, run)
    # Only a quadratic is sure to have a true gradient on the boundary.
    if (
        linear.structure.affine
        and problem.region.exact
        and any(b.lower is not None for b in problem.region.blocks)
    ):
        run = _snap_to_bounds(monitor, run)

    best, status = run.best_measure, run.status
    best = best._replace(gap=jnp.where(status == Status.NOT_CONVEX_CONCAVE, jnp.inf, best.gap))
    value, gap, residual = problem.objective.restored((run.best.value, best.gap, best.residual))
    record = jnp.stack([value, gap, residual]), run.stats
    if monitor.bar is not None:
        monitor.bar.finish(run.steps, gap, residual, status)
    log = None if run.log is None else history.finish(run.log, record)
    return Outcome(run.best, best, status, run.stats, log)
