"""Run any method on a problem: find a usable start, loop, and check the end."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..accuracy import accuracy
from ..model.problem import Point, Problem
from ..numerics import long_loop, loop, probe, select, tiny, zeros_from
from ..reductions import one_pass
from ..settings import FALLBACK_STARTS, NEGLIGIBLE
from ..solution import History, Status
from . import diagnosis, history, stopping
from .method import Method
from .monitor import Monitor
from .progress import NEWTON_PACE
from .state import Run, Work
from .status import Finding


class Outcome(NamedTuple):
    point: Point
    record: history.Record
    status: Array
    history: History | None
    cautious: Array  # whether the point is of the cautious lowering


def _usable_start(problem: Problem, z0: Array) -> tuple[Point, Array]:
    """The first of the projected start and the fallbacks where f is finite, or else the start."""
    domain, table = problem.domain, jnp.array([(1, 0, 0), *FALLBACK_STARTS, (1, 0, 0)], z0.dtype)

    def attempt(carry: tuple[Array, Array, Point]) -> tuple[Array, Array, Point]:
        factor, constant, jitter = table[count := carry[0]]
        point = problem.evaluate(domain.project_inside(factor * z0 + constant + jitter * probe(z0)))
        return count + 1, point.is_finite(), point

    none = jnp.int32(0), jnp.array(False), zeros_from(problem.evaluate, z0)
    count, _, point = loop(lambda c: ~c[1] & (c[0] < len(table)), attempt, none)
    return point, count


def _polish(monitor: Monitor, run: Run) -> Run:
    """Move the best point onto its active bounds, if that is no worse or ends a stall."""
    problem, best = monitor.problem, run.best
    size, force = one_pass(norms=[best.z, run.magnitude])
    step = NEGLIGIBLE * jnp.maximum(1, size) / (force + tiny(size))  # it shows which are active
    point = problem.evaluate(problem.domain.snap(best.z, -step * best.field), best.duals)
    scales, unit = (run.magnitude, run.sensitivity), run.progress.unit
    now = stopping.measure(problem, point, problem.certificate(point), *scales, monitor.tol, unit)
    converged = run.status == Status.CONVERGED
    allowed = jnp.maximum(
        jnp.where(converged, run.best_measure.shortfall, 0), accuracy(size).target
    )
    passes = now.shortfall <= allowed
    passes &= jnp.isfinite(now.shortfall) | (now.residual <= run.best_measure.residual)
    better = (converged | (run.status == Status.STALLED)) & point.is_finite() & passes
    better &= run.findings & int(Finding.UNSOUND) == 0
    run = run.enter(point, now, jnp.array(False), better)
    return run.note({Finding.OPTIMAL: better}).spend(gradients=1)


def _attempt(method: Method, run: Run) -> Run:
    monitor, problem = method.monitor, method.monitor.problem
    _, run, _ = method.solve(problem, *method.start(problem, run), lambda _: ())
    run = diagnosis.review(problem, monitor.solver, run, default_tolerance=monitor.tol is None)
    # Only an affine F is sure to be true on the boundary.
    bounded = any(part.lower is not None for part in problem.domain.parts)
    polishes = bounded and problem.structure.affine and problem.domain.exact
    return _polish(monitor, run) if polishes else run


def _with_a_cautious_attempt(build: Callable[[Any], Method], start: Run) -> tuple[Run, Array]:
    """If the lowering went wrong, start again with a cautious one."""

    def attempt(carry: tuple[Array, Array, Run]) -> tuple[Array, Array, Run]:
        _, cautious, last = carry
        method = build(cautious)
        run = _attempt(method, start._replace(work=last.work, log=last.log))
        problem = method.monitor.problem
        run = run.void_if(jnp.array([a.unsound(problem, run.best) for a in problem.audits]).any())
        best = run.best_measure
        failed = (run.status == Status.STALLED) & (best.backward > accuracy(best.gap).acceptable)
        again = failed & ~cautious & (run.steps < method.monitor.max_steps)
        unfinished = failed | (run.status == Status.MAX_STEPS)
        worse = cautious & unfinished & (best.residual > last.best_measure.residual)
        run = select(worse, last._replace(work=run.work, log=run.log), run)
        return again, again | (cautious & ~worse), run

    _, cautious, run = long_loop(
        lambda c: c[0], attempt, (jnp.array(True), jnp.array(False), start)
    )
    return run, cautious


def drive(method: Method, build: Callable[[Any], Method], z0: Array, snapshot: bool) -> Outcome:
    """`build(cautious)` makes the same method for another lowering of its problem."""
    monitor, solver, cautious = method.monitor, method.monitor.solver, jnp.array(False)
    point, gradients = _usable_start(monitor.problem, z0)
    work = Work.none(zeros_from(solver.jacobian, z0) if snapshot else None)
    gradients += monitor.pace == NEWTON_PACE  # for the problem's unit
    run = monitor.open(
        point, work.spend(gradients=gradients, hessians=solver.factorises and not solver.evaluates)
    )
    if any(audit.doubtful for audit in monitor.problem.audits):
        run, cautious = _with_a_cautious_attempt(build, run)
    else:
        run = _attempt(method, run)
    best, status = run.best_measure, run.status
    gap = jnp.where(status == Status.NOT_CONVEX_CONCAVE, jnp.inf, best.gap)
    record = monitor.record(run.best, best._replace(gap=gap), run.work)
    if monitor.bar is not None:
        monitor.bar.finish(run.steps, record[1], record[2], status)
    log = None if run.log is None else history.finish(run.log, record)
    return Outcome(run.best, record, status, log, cautious)
