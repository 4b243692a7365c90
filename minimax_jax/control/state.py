"""The record that every loop shares: the latest and the best point, the counts and the status."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..accuracy import accuracy
from ..model.problem import Point
from ..numerics import select
from ..solution import Stats, Status
from .history import Log
from .progress import Trend
from .stopping import Measure

RUNNING = -1


class Run(NamedTuple):
    point: Point  # the latest
    best: Point
    measures: Array  # of those two, stacked so that one kernel updates them
    status: Array
    stats: Stats
    sensitivity: Array
    magnitude: Array  # of the terms in each entry of F, at the latest point
    trend: Trend
    snapshot: Any  # the Hessian that lazy methods share
    age: Array  # steps taken with it
    log: Log | None

    @property
    def running(self) -> Array:
        return self.status == RUNNING

    @property
    def steps(self) -> Array:
        return self.stats.steps

    @property
    def measure(self) -> Measure:
        return Measure(*jnp.unstack(self.measures[0]))

    @property
    def best_measure(self) -> Measure:
        return Measure(*jnp.unstack(self.measures[1]))

    def spend(self, **work: Array | int) -> "Run":
        """Add to the fields of `Stats`."""
        counts = {name: getattr(self.stats, name) + jnp.int32(n) for name, n in work.items()}
        return self._replace(stats=dataclasses.replace(self.stats, **counts))

    def enter(self, point: Point, now: Measure, latest: Array, best: Array) -> "Run":
        """Make `point` the latest, the best, or both."""
        return self._replace(
            point=select(latest, point, self.point),
            best=select(best, point, self.best),
            measures=jnp.where(
                jnp.stack([latest, best])[:, None], jnp.stack(now)[None], self.measures
            ),
        )

    def back_to(self, earlier: "Run") -> "Run":
        """Make the latest point that of an `earlier` run. The best point and the counts stay."""
        run = self.enter(earlier.point, earlier.measure, jnp.array(True), jnp.array(False))
        return run._replace(magnitude=earlier.magnitude)

    def distrust_best(self, condition: Array) -> "Run":
        """A point's error speaks only for its own neighbourhood, which the steps may leave."""
        best = self.best_measure
        best = best._replace(shortfall=jnp.where(condition, jnp.inf, best.shortfall))
        return self._replace(measures=jnp.stack([self.measures[0], jnp.stack(best)]))

    def void_if(self, condition: Array) -> "Run":
        """Withdraw the best point's certificate, and any status that rests on one."""
        unknown = jnp.full_like(self.best.value, jnp.inf)
        best = self.best_measure._replace(gap=unknown, residual=unknown, backward=unknown)
        claims = jnp.array([Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED], jnp.int32)
        status = jnp.where(
            condition & jnp.isin(self.status, claims), int(Status.STALLED), self.status
        )
        run = self.enter(self.best, best, jnp.array(False), condition)
        return run._replace(status=jnp.int32(status))

    def improved_by(self, point: Point, now: Measure, minimising: bool) -> Array:
        """Whether `point` beats the best one.

        Acceptable points come first, then feasible ones, by their value if there is only one
        player, and otherwise or in a tie by their residual. The rest rank by their violation.
        """
        level = accuracy(point.z)

        def rank(point: Point, measure: Measure) -> tuple[Array, Array]:
            score, outside = measure.residual, jnp.array(False)
            if minimising:
                score = point.value + 2 * point.price
            if point.multipliers is not None:
                outside = point.multipliers.violation > level.point
            acceptable = measure.shortfall <= level.acceptable
            score = jnp.where(outside, measure.breach, score)
            return jnp.where(acceptable, -1, outside), jnp.where(acceptable, measure.stake, score)

        old = self.best_measure
        (tier, score), (old_tier, old_score) = rank(point, now), rank(self.best, old)
        tied = jnp.abs(score - old_score) <= level.rounding * jnp.abs(score)
        ahead = jnp.where(tied, now.residual < old.residual, score < old_score)
        return jnp.isinf(old.backward) | (tier < old_tier) | ((tier == old_tier) & ahead)
