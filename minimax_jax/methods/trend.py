"""Follow a solve's error and size over time, to tell progress from a stall or a divergence."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..numerics import epsilon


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
    """What is followed of a point."""

    error: Array
    size: Array


class _Marks(NamedTuple):
    """Values from the last time that something happened."""

    probed_error: Array  # when the sensitivity was measured
    probed_size: Array
    halved_error: Array  # when the error halved
    halved_size: Array
    last_error: Array  # at the last step
    last_size: Array
    rank: Array  # when the rank fell by a tenth
    excess: Array  # when the excess over the tolerance did


class Trend(NamedTuple):
    marks: Array  # the `_Marks`, stacked so that one kernel updates them all
    idle: Array  # steps since the error last fell

    @classmethod
    def unknown(cls, like: Array) -> "Trend":
        return cls(jnp.full(len(_Marks._fields), jnp.inf, like.dtype), jnp.int32(0))

    def _anchor(self, now: Sample) -> tuple[Array, Array]:
        marks = _Marks(*self.marks)
        halved = now.error <= marks.halved_error / 2
        return halved, jnp.where(halved, jnp.maximum(now.size, 1), marks.halved_size)

    def growth(self, now: Sample) -> Array:
        """The factor by which the point has grown since the error last halved."""
        return now.size / self._anchor(now)[1]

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
        marks, (halved, anchor) = _Marks(*self.marks), self._anchor(now)
        rank_fell, excess_fell = rank < 0.9 * marks.rank, excess < 0.9 * marks.excess
        # The excess also falls when the tolerance loosens, which is no progress after a pause.
        progress = rank_fell | (excess_fell & (self.idle < pace.settle) & (now.size < 4 * anchor))
        new = _Marks(*now, now.error, anchor, *now, rank, excess)
        due = _Marks(probed, probed, halved, halved, usable, usable, rank_fell, excess_fell)
        return Trend(
            jnp.where(usable & jnp.stack(due), jnp.stack(new), self.marks),
            jnp.where(usable & progress, 0, self.idle + steps),
        )

    def stalled(self, growth: Array, relative_error: Array, pace: Pace) -> Array:
        eps = epsilon(growth)
        at_rounding = (self.idle >= 4 * pace.settle) & (relative_error <= 300 * eps)
        # Far out, rounding keeps the iterates from growing any further.
        far_out = (self.idle >= pace.patience // 4) & (growth > 1e-3 / eps)
        return (self.idle >= pace.patience) | at_rounding | far_out
