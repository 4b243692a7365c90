"""Follow a solve's error and size over time, to tell progress from a stall or a divergence."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..certificate import Certificate
from ..numerics import epsilon, largest
from ..problem import Point, Problem


class Pace(NamedTuple):
    """How long a method may reasonably take, in innermost steps."""

    max_steps: int  # the default
    settle: int  # without progress, before rounding gets the blame
    patience: int  # without progress, far from rounding, before giving up
    budget: int  # for a subproblem, before Minimax-AIPE makes it easier


NEWTON_PACE = Pace(max_steps=2_000, settle=3, patience=200, budget=60)
NESTED_PACE = Pace(max_steps=100_000, settle=100, patience=5_000, budget=500)
SLOW_PACE = Pace(max_steps=1_000_000, settle=100, patience=2**30, budget=500)


class Sample(NamedTuple):
    """What is followed of a point. `parts` has the same two rows for x, y and the whole."""

    error: Array
    size: Array
    parts: Array

    @classmethod
    def of(cls, problem: Problem, point: Point, certificate: Certificate) -> "Sample":
        error, size = certificate.error(), largest(point.z)
        columns = [jnp.stack([error, size])] * 3
        if not problem.region.compact:
            columns[:2] = (
                jnp.stack([certificate.part(span).error(), largest(point.z[span])])
                for span in problem.objective.spans
            )
        parts = jnp.stack(columns, 1)
        if point.multipliers is not None:  # the way to a distant set is no divergence
            parts = parts.at[0].add(jnp.where(point.multipliers.violation > 0.01, jnp.inf, 0))
        return cls(error, size, parts)


class _Marks(NamedTuple):
    """Values from the last time that something happened."""

    probed_error: Array  # when the sensitivity was measured
    probed_size: Array
    last_error: Array  # at the last step
    last_size: Array
    rank: Array  # when the rank fell by a tenth
    excess: Array  # when the excess over the tolerance did


class Trend(NamedTuple):
    marks: Array  # the `_Marks`, stacked so that one kernel updates them all
    anchors: Array  # a sample's `parts`, each from when its error last halved
    peaks: Array  # the largest size of x and of y so far
    idle: Array  # steps since the error last fell

    @classmethod
    def unknown(cls, like: Array) -> "Trend":
        marks, anchors = (jnp.full(n, jnp.inf, like.dtype) for n in (len(_Marks._fields), (2, 3)))
        return cls(marks, anchors, jnp.zeros(2, like.dtype), jnp.int32(0))

    def from_next_step(self) -> "Trend":
        """Judge progress from the next point on: moving off the boundary may raise the error."""
        never = jnp.full_like(self.marks[0], jnp.inf)
        marks = _Marks(*self.marks)._replace(rank=never, excess=never)
        return self._replace(marks=jnp.stack(marks))

    def _anchors(self, now: Sample) -> Array:
        errors, sizes = now.parts
        halved = errors <= self.anchors[0] / 2
        return jnp.where(halved[None], jnp.stack([errors, jnp.maximum(sizes, 1)]), self.anchors)

    def growth(self, now: Sample) -> Array:
        """The factor by which the point has grown in vain.

        The players' errors may be in very different units, so each one's own progress counts too.
        """
        x, y, whole = now.parts[1] / self._anchors(now)[1]
        return jnp.minimum(jnp.maximum(x, y), whole)

    def changed_since_probe(self, now: Sample, fall: float) -> Array:
        marks = _Marks(*self.marks)
        return (now.error <= marks.probed_error / fall) | (now.size > 10 * marks.probed_size)

    def runs_away(self, now: Sample) -> Array:
        """Whether the point is far out and still growing, with no fall at all in its error."""
        marks, eps = _Marks(*self.marks), epsilon(now.size)
        futile = (now.size > marks.last_size) & (now.error >= (1 - 10 * eps) * marks.last_error)
        return futile & (self.growth(now) > eps**-1.2)

    def advance(
        self,
        now: Sample,
        rank: Array,
        excess: Array,
        usable: Array,
        probed: Array,
        steps: int,
        pace: Pace,
    ) -> "Trend":
        marks = _Marks(*self.marks)
        rank_fell, excess_fell = rank < 0.9 * marks.rank, excess < 0.9 * marks.excess
        # The excess also falls when the tolerance loosens, which is no progress after a pause.
        progress = rank_fell | (excess_fell & (self.idle < pace.settle) & (self.growth(now) < 4))
        new = _Marks(now.error, now.size, now.error, now.size, rank, excess)
        due = _Marks(probed, probed, usable, usable, rank_fell, excess_fell)
        return Trend(
            jnp.where(usable & jnp.stack(due), jnp.stack(new), self.marks),
            jnp.where(usable, self._anchors(now), self.anchors),
            jnp.where(usable, jnp.maximum(self.peaks, now.parts[1, :2]), self.peaks),
            jnp.where(usable & progress, 0, self.idle + steps),
        )

    def stalled(self, growth: Array, relative_error: Array, pace: Pace) -> Array:
        eps = epsilon(growth)
        at_rounding = (self.idle >= 4 * pace.settle) & (relative_error <= 300 * eps)
        # Far out, rounding keeps the iterates from growing any further.
        far_out = (self.idle >= pace.patience // 4) & (growth > 1e-3 / eps)
        return (self.idle >= pace.patience) | at_rounding | far_out
