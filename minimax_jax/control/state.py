"""The record that every loop shares: the latest and the best point, the work and the findings."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..accuracy import accuracy
from ..kkt.solver import KKTSolver
from ..model.problem import Point
from ..numerics import select, when
from ..solution import COUNTS, Stats
from .history import Log
from .progress import Progress
from .status import Finding, assess, noted
from .stopping import Measure


class Work(NamedTuple):
    """What the oracles have been asked for, and the Jacobian that lazy methods share."""

    stats: Stats
    snapshot: Any
    age: Array  # steps taken with the snapshot

    @classmethod
    def none(cls, snapshot: Any) -> "Work":
        return cls(
            Stats(*(jnp.int32(0) for _ in COUNTS)), snapshot, jnp.int32(np.iinfo(np.int32).max)
        )

    def spend(self, **counts: Array | int) -> "Work":
        sums = {name: getattr(self.stats, name) + jnp.int32(n) for name, n in counts.items()}
        return self._replace(stats=dataclasses.replace(self.stats, **sums))

    def jacobian(self, solver: KKTSolver, z: Array, m: int, running: Array) -> tuple[Any, "Work"]:
        """For a step from z: a new one if the snapshot has served `m` steps."""
        if m == 1:
            return solver.jacobian(z), self.spend(hessians=solver.evaluates)
        due = (self.age >= m) & running
        snapshot = when(due, lambda _: solver.jacobian(z), self.snapshot)
        work = Work(self.stats, snapshot, jnp.where(due, 1, self.age + 1))
        return snapshot, work.spend(hessians=due & solver.evaluates)


class Candidate(NamedTuple):
    """What a step offers."""

    point: Point
    stuck: Array | bool = False  # whether the method can go no further
    rigid: bool = False  # whether it cannot shorten a step that overflows or leaves f's domain


class Run(NamedTuple):
    point: Point  # the latest
    best: Point
    measures: tuple[Array, Array]  # of those two, each stacked so that one kernel updates it
    findings: Array
    work: Work
    sensitivity: Array
    magnitude: Array  # of the terms in each entry of F, at the latest point
    progress: Progress
    log: Log | None
    proved: Array | None = None  # whether the start had a proof, if the problem needs one

    @property
    def running(self) -> Array:
        return self.findings == 0

    @property
    def status(self) -> Array:
        return assess(self.findings)

    @property
    def steps(self) -> Array:
        return self.work.stats.steps

    @property
    def measure(self) -> Measure:
        return Measure(*jnp.unstack(self.measures[0]))

    @property
    def best_measure(self) -> Measure:
        return Measure(*jnp.unstack(self.measures[1]))

    def spend(self, **counts: Array | int) -> "Run":
        return self._replace(work=self.work.spend(**counts))

    def has(self, finding: Finding) -> Array:
        return self.findings & int(finding) != 0

    def note(self, conditions: dict[Finding, Array | bool], due: Array | bool = True) -> "Run":
        return self._replace(findings=self.findings | due * noted(conditions))

    def enter(self, point: Point, now: Measure, latest: Array, best: Array) -> "Run":
        """Make `point` the latest, the best, or both."""
        new = point, jnp.stack(now)
        point, of_point = select(latest, new, (self.point, self.measures[0]))
        kept, of_kept = select(best, new, (self.best, self.measures[1]))
        return self._replace(point=point, best=kept, measures=(of_point, of_kept))

    def back_to(self, earlier: "Run") -> "Run":
        """Make the latest point that of an `earlier` run. The best point and the counts stay."""
        run = self.enter(earlier.point, earlier.measure, jnp.array(True), jnp.array(False))
        return run._replace(magnitude=earlier.magnitude)

    def distrust_best(self, condition: Array) -> "Run":
        """A point's error speaks only for its own neighbourhood, which the steps may leave."""
        voided = condition & np.equal(Measure._fields, "shortfall")
        latest, best = self.measures
        return self._replace(measures=(latest, jnp.where(voided, jnp.inf, best)))

    def void_if(self, condition: Array) -> "Run":
        """Withdraw the best point's certificate."""
        unknown = jnp.full_like(self.best.value, jnp.inf)
        best = self.best_measure._replace(gap=unknown, residual=unknown, backward=unknown)
        return self.enter(self.best, best, jnp.array(False), condition).note(
            {Finding.UNSOUND: condition}
        )

    def improved_by(self, point: Point, now: Measure, minimising: bool) -> Array:
        """Whether `point` beats the best one.

        Acceptable points come first, then feasible ones, by their value in a
        minimisation, and otherwise or in a tie by their residual. The rest rank by their violation.
        """
        level = accuracy(point.z)

        def rank(point: Point, measure: Measure) -> tuple[Array, Array]:
            score = point.value + 2 * point.price if minimising else measure.residual
            outside = jnp.asarray(point.violation > level.point)
            acceptable = measure.shortfall <= level.acceptable
            score = jnp.where(outside, point.infeasibility, score)
            score = jnp.where(acceptable, measure.restricted_gap, score)
            return jnp.where(acceptable, -1, outside), score

        old = self.best_measure
        (tier, score), (old_tier, old_score) = rank(point, now), rank(self.best, old)
        tied = jnp.abs(score - old_score) <= level.rounding * jnp.abs(score)
        ahead = jnp.where(tied, now.residual < old.residual, score < old_score)
        return jnp.isinf(old.backward) | (tier < old_tier) | ((tier == old_tier) & ahead)
