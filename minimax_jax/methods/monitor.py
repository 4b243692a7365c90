"""The ledger that every loop shares: the best point, the counts and the status."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..certificate import Certificate
from ..numerics import epsilon, norm, select, when, zeros_from
from ..problem import Point, Problem
from ..solution import COUNTS, Status
from . import history, tolerance
from .progress import Bar
from .trend import Pace, Sample, Trend

RUNNING = -1
_MOST_UNCONFIRMED = 6


class Scores(NamedTuple):
    """Of the best point."""

    rank: Array  # lower is better
    gap: Array
    residual: Array
    excess: Array  # at most 1 where the tolerance is met


class Run(NamedTuple):
    point: Point  # the latest
    best: Point
    stacked_scores: Array
    status: Array
    counts: Array  # in the order of `Stats`
    allowed: Array  # the tolerance, for the gap and for the residual
    sensitivity: Array
    trend: Trend
    since_pass: Array  # the points seen from the first that met the tolerance
    snapshot: Any  # the Hessian that lazy methods share
    age: Array  # steps taken with it
    log: history.Log | None

    @property
    def running(self) -> Array:
        return self.status == RUNNING

    @property
    def steps(self) -> Array:
        return self.counts[0]

    @property
    def scores(self) -> Scores:
        return Scores(*self.stacked_scores)

    def keep_if(self, better: Array, point: Point, scores: Scores) -> "Run":
        best = select(better, (point, jnp.stack(scores)), (self.best, self.stacked_scores))
        return self._replace(best=best[0], stacked_scores=best[1])

    def spend(self, **work: Array | int) -> "Run":
        """Add to the fields of `Stats`."""
        added = jnp.stack([jnp.int32(work.get(name, 0)) for name in COUNTS])
        return self._replace(counts=self.counts + added)

    def abandon(self, nonfinite: Array) -> "Run":
        """End the run if a method that cannot shorten its step has left f's domain."""
        return self._replace(
            status=jnp.where(nonfinite & self.running, int(Status.NONFINITE), self.status)
        )

    def magnitude(self) -> Array:
        return tolerance.magnitude(self.point, self.sensitivity)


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
        infinite = jnp.full(len(Scores._fields), jnp.inf, z.dtype)
        counts = jnp.zeros(len(COUNTS), jnp.int32)
        return Run(
            point=point,
            best=point,
            stacked_scores=infinite,
            status=jnp.int32(RUNNING),
            counts=counts,
            allowed=jnp.zeros(2, z.dtype),
            sensitivity=jnp.zeros_like(z),
            trend=Trend.unknown(z),
            since_pass=zero,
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
        certificate = self.problem.certificate(point)
        sample = Sample.of(self.problem, point, certificate)
        usable, growth = point.is_finite() & run.running, run.trend.growth(sample)
        run, probed = self._probe(run, point, certificate, sample, usable)
        run = run.spend(steps=steps * run.running)
        region, magnitude = self.problem.region, tolerance.magnitude(point, run.sensitivity)
        now = self._measure(run, point, certificate, sample)

        rank = now.error
        if point.multipliers is not None:
            rank += point.multipliers.violation * (magnitude @ (1 + jnp.abs(point.z)) + 1)
        bounded = jnp.all(region.bounded_entries(point.z))
        gap = jnp.where(bounded & now.feasible, now.gap, jnp.inf)
        passes = usable & (now.excess <= 1)
        trend = run.trend.advance(sample, rank, now.excess, usable, probed, steps, self.pace)
        stalled = trend.stalled(growth, now.relative, self.pace)

        converged, better = passes, passes | (usable & (rank < run.scores.rank))
        if self.tol is None:
            confirmed = usable & self._confirmed(run, point, certificate, now, magnitude)
            converged = confirmed & (passes | (run.scores.excess <= 1))
            better &= passes | ~converged

        separated = point.multipliers is not None and point.multipliers.separated
        diverged = run.trend.runs_away(sample) | (stalled & (growth > 1e3))
        status = _first_that_holds(
            (~run.running, run.status),
            (converged, Status.CONVERGED),
            (usable & separated, Status.INFEASIBLE),
            (~bounded & diverged, Status.UNBOUNDED),
            (stalled, Status.STALLED),
            (run.steps >= self.max_steps, Status.MAX_STEPS),
        )
        scores = Scores(rank, gap, now.error, now.excess)
        run = self._report(run, point, scores).keep_if(better, point, scores)
        return run._replace(
            point=select(usable, point, run.point),
            status=status,
            allowed=jnp.where(usable, now.allowed, run.allowed),
            trend=trend,
            since_pass=run.since_pass + (passes | (run.since_pass > 0)),
        )

    def _measure(
        self, run: Run, point: Point, certificate: Certificate, sample: Sample
    ) -> tolerance.Measure:
        growth, settled = run.trend.growth(sample), run.trend.idle >= self.pace.settle
        return tolerance.measure(
            self.problem.region, point, certificate, run.sensitivity, self.tol, growth, settled
        )

    def _confirmed(
        self,
        run: Run,
        point: Point,
        certificate: Certificate,
        now: tolerance.Measure,
        magnitude: Array,
    ) -> Array:
        """Whether the steps have come to rest, as the default tolerance also demands.

        In a narrow valley, or beside a large offset, a small backward error says little, but the
        next steps go far. Along a flat direction they never stop, so a few more steps suffice too.
        """
        eps, unbounded = epsilon(point.z), certificate.residual != 0
        move = functools.partial(tolerance.relative_move, self.problem.region, point, run.best)
        lingering = (run.since_pass >= _MOST_UNCONFIRMED) & (now.excess <= 1)
        # One short step may just be a damped one, unless it removed most of the error.
        undamped = (run.since_pass >= 2) | (now.error <= 0.1 * run.scores.residual)
        noise = norm(certificate.residual) <= 2 * eps * norm(magnitude)
        open_part = undamped & (move(unbounded * magnitude) <= eps**0.35) | (lingering & noise)
        closed_part = (move(~unbounded * magnitude) <= 0.01) | lingering
        at_rest = (run.steps > 0) & closed_part & (open_part | ~jnp.any(unbounded))
        return at_rest | (certificate.error() == 0)

    def _probe(
        self, run: Run, point: Point, certificate: Certificate, sample: Sample, usable: Array
    ) -> tuple[Run, Array]:
        """Measure the sensitivity again if it may be out of date, and say whether it was."""
        trend, settled = run.trend, None
        # With a given `tol` the sensitivity only sets the level of rounding, so it may be older.
        due = trend.changed_since_probe(sample, fall=30 if self.tol is None else 3000)
        if self.tol is None:
            old = self._measure(run, point, certificate, sample)
            settled = trend.idle >= self.pace.settle
            due |= (old.excess <= 1) | (settled & (trend.idle < 4 * self.pace.settle))
        due &= usable
        typical = jnp.maximum(sample.parts[1, :2], jnp.minimum(trend.peaks, 1))
        sensitivity, gradients = tolerance.sensitivity(
            self.problem, point, run.sensitivity, due, settled, typical, trend.idle
        )
        return run._replace(sensitivity=sensitivity).spend(gradients=gradients), due

    def _report(self, run: Run, point: Point, scores: Scores) -> Run:
        if self.bar is not None:
            self.bar.show(run.steps, scores.gap, scores.residual, scores.excess, RUNNING)
        if run.log is None:
            return run
        record = jnp.stack([point.value, scores.gap, scores.residual]), run.counts
        return run._replace(log=history.append(run.log, run.steps, record))


def _first_that_holds(*endings: tuple[Array, Array | Status]) -> Array:
    status = jnp.int32(RUNNING)
    for holds, ending in reversed(endings):
        status = jnp.where(holds, jnp.int32(ending), status)
    return status
