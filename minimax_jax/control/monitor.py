"""Look at each new point: measure it, enter it in the ledger, and decide whether to go on."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..accuracy import accuracy
from ..kkt.system import LinearAlgebra
from ..model.problem import Point, Problem
from ..numerics import select, when, zeros_from
from ..reductions import largest
from ..solution import COUNTS, Stats, Status
from . import diagnosis, history, stopping
from .bar import Bar
from .progress import HALVED, NEWTON_PACE, Pace, Trend
from .state import RUNNING, Run
from .stopping import Measure


@dataclasses.dataclass(frozen=True)
class Monitor:
    """Judges points on the user's own problem, whichever subproblem they came from."""

    problem: Problem
    tol: Array | None
    max_steps: Array | int
    pace: Pace
    history: int = 0
    bar: Bar | None = None

    def open(self, point: Point, lazy: bool) -> Run:
        """A run in which nothing has been observed yet."""
        z, stats = point.z, Stats(*[jnp.int32(0)] * len(COUNTS))
        unknown = [0 if name == "breach" else jnp.inf for name in Measure._fields]
        return Run(
            point=point,
            best=point,
            measures=jnp.array([unknown, unknown], z.dtype),
            status=jnp.int32(RUNNING),
            stats=stats,
            sensitivity=jnp.zeros_like(z),
            magnitude=jnp.zeros_like(z),
            trend=Trend.unknown(z),
            snapshot=zeros_from(self.problem.linear.hessian, z) if lazy else None,
            age=jnp.int32(2**30),
            log=history.empty(self.history, (jnp.zeros(3, z.dtype), stats))
            if self.history
            else None,
        )

    def hessian(
        self, run: Run, z: Array, m: int, linear: LinearAlgebra | None = None
    ) -> tuple[Any, Run]:
        """The Hessian for a step from z: a new one if the snapshot has served `m` steps."""
        linear = linear or self.problem.linear
        if m == 1:
            return linear.hessian(z), run.spend(hessians=int(linear.evaluates))
        due = (run.age >= m) & run.running
        snapshot = when(due, lambda _: linear.hessian(z), run.snapshot)
        run = run._replace(snapshot=snapshot, age=jnp.where(due, 1, run.age + 1))
        return snapshot, run.spend(hessians=due & linear.evaluates)

    def observe(self, run: Run, point: Point, steps: int = 1, stuck: Array | bool = False) -> Run:
        """Take note of a new point. End the run if there is reason to, or the method is `stuck`."""
        problem, level, last = self.problem, accuracy(point.z), run.measure
        certificate, size = problem.certificate(point), largest(point.z)
        usable = point.is_finite() & run.running
        run = run.spend(steps=steps * run.running)

        # The default tolerance is relative to the sensitivity, so it passes only a fresh one.
        fresh = run.trend.outdated(certificate.error(), size) | (run.steps == 1)
        if self.tol is None:
            fresh |= (last.backward <= level.acceptable) | (run.trend.idle == self.pace.settle)
        fresh &= usable
        opening = point is run.point  # nothing to compare with, so less to compile
        span = run.trend.marks.span if problem.region.has_bounds and not opening else None

        def probed(known: Array) -> Array:
            found = stopping.sensitivity(problem, point, run.steps, span)
            if opening or self.tol is not None or not problem.linear.structure.affine:
                return found
            known = jnp.where(jnp.isfinite(last.shortfall), known, 0)  # else it was not fresh
            return jnp.maximum(found, stopping.carried_over(known, run.point, point))

        sensitivity = when(fresh, probed, run.sensitivity)
        magnitude = stopping.magnitude(problem, point, sensitivity)
        now = stopping.measure(
            problem, point, certificate, magnitude, sensitivity, self.tol, run.trend.unit
        )
        distance = diagnosis.solution_distance(problem, point, certificate, magnitude)
        move, from_best = jnp.zeros(2, size.dtype)
        if not opening:
            move, from_best = stopping.moves(problem, (run.point, run.best), point)
        trend = run.trend.advance(last, now, size, distance, move, fresh, run.steps, steps)
        converged = usable & (now.shortfall <= level.target)
        fell, closing = now.residual <= HALVED * last.residual, run.trend.closing_in(move)
        closer = converged & closing & fresh
        if self.tol is None:
            now = now._replace(shortfall=jnp.where(fresh, now.shortfall, jnp.inf))
            # In a narrow valley, or beside a large offset, the error is small but the steps go far.
            rested = (move <= stopping.AT_REST) & fell & (run.steps > 0)
            converged &= fresh & (rested | (now.backward == 0))
            run = run.distrust_best(usable & (from_best > 1))

        better = usable & run.improved_by(
            point, now, minimising=not problem.objective.layouts[1].size
        )
        run = run.spend(gradients=fresh * (1 + (span is not None)))
        run = run.enter(point, now, usable, better | closer | converged)
        run = run._replace(
            sensitivity=sensitivity,
            magnitude=jnp.where(usable, magnitude, run.magnitude),
            trend=select(usable, trend, run.trend._replace(idle=run.trend.idle + steps)),
        )
        # A step that went wrong, or one that recovers from it, is no sign that progress is over.
        astray = (HALVED * now.residual > run.trend.marks.residual) & (now.backward > level.target)
        hovering = (now.backward <= level.acceptable) & ~(astray | fell | closing)
        stopped = run.trend.stopped(self.pace, run.steps, patiently=~hovering) | stuck
        if self.pace == NEWTON_PACE and problem.region.is_round:
            # Rounding ends the fast steps in a curved cone, and later ones only creep along it.
            stopped |= hovering & (now.stake <= level.target * jnp.abs(point.value))
        converged |= stopped & (run.best_measure.shortfall <= level.acceptable)
        status = diagnosis.diagnose(problem, run, distance, self.pace, self.max_steps)
        status = jnp.where(stuck & (status == RUNNING), int(Status.STALLED), status)
        status = jnp.where(converged, int(Status.CONVERGED), status)
        run = run._replace(status=jnp.where(run.running, status, run.status))
        return self._report(run, point, now)

    def _report(self, run: Run, point: Point, now: Measure) -> Run:
        value, gap, residual = self.problem.objective.restored((point.value, now.gap, now.residual))
        if self.bar is not None:
            error, goal = now.residual, self.tol
            excess = now.backward / accuracy(error).target if goal is None else error / goal
            interrupted = self.bar.show(run.steps, gap, residual, excess) & run.running
            run = run._replace(status=jnp.where(interrupted, int(Status.MAX_STEPS), run.status))
        if run.log is None:
            return run
        record = jnp.stack([value, gap, residual]), run.stats
        return run._replace(log=history.append(run.log, run.steps, record))
