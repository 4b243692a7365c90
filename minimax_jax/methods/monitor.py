"""The ledger that every loop shares: the best point, the counts and the status."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..numerics import epsilon, largest, select, when, zeros_from
from ..problem import Point, Problem
from ..solution import Stats, Status
from . import history, tolerance
from .progress import Bar

RUNNING = -1


class Pace(NamedTuple):
    """How long a method may reasonably take, in innermost steps."""

    max_steps: int  # the default
    settle: int  # without progress, before rounding gets the blame
    patience: int  # without progress, far from rounding, before giving up
    budget: int  # for a subproblem, before Minimax-AIPE makes it easier


NEWTON_PACE = Pace(max_steps=2_000, settle=3, patience=200, budget=60)
SLOW_PACE = Pace(max_steps=1_000_000, settle=100, patience=2**30, budget=500)


class Run(NamedTuple):
    point: Point  # the latest
    best: Point
    best_measures: Array  # its rank (lower is better), gap and residual
    status: Array
    counts: Array  # in the order of `Stats`
    allowed: Array  # the tolerance, for the gap and for the residual
    sensitivity: Array
    marks: Array  # see `_Marks`
    idle: Array  # steps since the error last fell
    snapshot: Any  # the Hessian that lazy methods share
    age: Array  # steps taken with it
    log: history.Log | None

    @property
    def running(self) -> Array:
        return self.status == RUNNING

    @property
    def steps(self) -> Array:
        return self.counts[0]

    def spend(self, **work: Array | int) -> "Run":
        """Add to the fields of `Stats`."""
        added = jnp.stack([jnp.int32(work.get(name, 0)) for name in Stats._fields])
        return self._replace(counts=self.counts + added)

    def abandon(self, nonfinite: Array) -> "Run":
        """End the run if a method that cannot shorten its step has left f's domain."""
        return self._replace(
            status=jnp.where(nonfinite & self.running, int(Status.NONFINITE), self.status)
        )

    def magnitude(self) -> Array:
        return tolerance.magnitude(self.point, self.sensitivity)


class _Marks(NamedTuple):
    """Values at the last time that something happened."""

    probed_error: Array  # when the sensitivity was measured
    probed_size: Array  # and the point's size at that time
    error: Array  # when the error fell by a tenth
    excess: Array  # when the excess over the tolerance did
    halved_error: Array  # when the error halved
    halved_size: Array  # and the point's size at that time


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
        z, zero = point.z, jnp.int32(0)
        infinite = jnp.full(len(_Marks._fields), jnp.inf, z.dtype)
        counts = jnp.zeros(len(Stats._fields), jnp.int32)
        return Run(
            point=point,
            best=point,
            best_measures=infinite[:3],
            status=jnp.int32(RUNNING),
            counts=counts,
            allowed=jnp.zeros(2, z.dtype),
            sensitivity=jnp.zeros_like(z),
            marks=infinite,
            idle=zero,
            snapshot=zeros_from(self.problem.linear.hessian, z) if lazy else None,
            age=jnp.int32(2**30),
            log=history.empty(self.history, (infinite[:3], counts)) if self.history else None,
        )

    def hessian(self, run: Run, z: Array, m: int) -> tuple[Any, Run]:
        """The Hessian for a step from z: a new one if the snapshot has served `m` steps."""
        linear = self.problem.linear
        if m == 1:
            return linear.hessian(z), run.spend(hessians=int(linear.evaluates))
        due = (run.age >= m) & run.running
        snapshot = when(due, lambda _: linear.hessian(z), run.snapshot)
        run = run._replace(snapshot=snapshot, age=jnp.where(due, 1, run.age + 1))
        return snapshot, run.spend(hessians=due & linear.evaluates)

    def observe(self, run: Run, point: Point, steps: int = 1) -> Run:
        """Take note of a new point, and end the run if there is reason to."""
        region, pace, marks = self.problem.region, self.pace, _Marks(*run.marks)
        certificate = self.problem.certificate(point)
        eps, size, raw_error = epsilon(point.z), largest(point.z), certificate.error()
        usable = point.is_finite() & run.running
        halved = raw_error <= marks.halved_error / 2
        anchor = jnp.where(halved, jnp.maximum(size, 1), marks.halved_size)
        growth = size / anchor

        def measured(sensitivity: Array) -> tolerance.Measure:
            return tolerance.measure(region, point, certificate, sensitivity, self.tol, growth)

        # With a given `tol` the sensitivity only sets the level of rounding, so it may be older.
        fall = 30 if self.tol is None else 3000
        due = (raw_error <= marks.probed_error / fall) | (size > 10 * marks.probed_size)
        settled = run.idle >= pace.settle
        if self.tol is None:
            due |= (measured(run.sensitivity).excess <= 1) | (
                settled & (run.idle < 4 * pace.settle)
            )
        due &= usable
        sensitivity, gradients = tolerance.sensitivity(
            self.problem, point, run.sensitivity, due, settled & (self.tol is None), run.idle
        )
        now = measured(sensitivity)
        run = run.spend(steps=steps * run.running, gradients=gradients)

        rank = now.error
        if point.multipliers is not None:
            scale = tolerance.magnitude(point, sensitivity) @ (1 + jnp.abs(point.z))
            rank += point.multipliers.violation * (scale + 1)
        bounded = jnp.all(region.bounded_entries(point.z))
        gap = jnp.where(bounded & now.feasible, now.gap, jnp.inf)
        converged = usable & (now.excess <= 1)
        better = converged | (usable & (rank < run.best_measures[0]))
        error_fell, excess_fell = (
            usable & (rank < 0.9 * marks.error),
            usable & (now.excess < 0.9 * marks.excess),
        )
        idle = jnp.where(
            error_fell | (excess_fell & (run.idle < pace.settle) & (growth < 4)),
            0,
            run.idle + steps,
        )

        stalled = (idle >= pace.patience) | (
            (idle >= 4 * pace.settle) & (now.relative <= 300 * eps)
        )
        # Far out, rounding keeps the iterates from growing any further.
        stalled |= (idle >= pace.patience // 4) & (growth > 1e-3 / eps)
        endings = [
            (converged, Status.CONVERGED),
            (
                usable & (point.multipliers is not None and point.multipliers.separated),
                Status.INFEASIBLE,
            ),
            (~bounded & (growth > jnp.where(stalled, 1e3, eps**-1.2)), Status.UNBOUNDED),
            (stalled, Status.STALLED),
            (run.steps >= self.max_steps, Status.MAX_STEPS),
        ]
        status = jnp.int32(RUNNING)
        for holds, ending in reversed(endings):
            status = jnp.where(holds, int(ending), status)

        changed = jnp.stack([due, due, error_fell, excess_fell, usable & halved, usable & halved])
        log = run.log
        if log is not None:
            log = history.append(
                log, run.steps, (jnp.stack([point.value, gap, now.error]), run.counts)
            )
        if self.bar is not None:
            self.bar.show(run.steps, gap, now.error, now.excess, RUNNING)
        return run._replace(
            point=select(usable, point, run.point),
            best=select(better, point, run.best),
            best_measures=jnp.where(better, jnp.stack([rank, gap, now.error]), run.best_measures),
            status=jnp.where(run.running, status, run.status),
            allowed=jnp.where(usable, now.allowed, run.allowed),
            sensitivity=sensitivity,
            marks=jnp.where(
                changed,
                jnp.stack(_Marks(raw_error, size, rank, now.excess, raw_error, anchor)),
                run.marks,
            ),
            idle=idle,
            log=log,
        )
