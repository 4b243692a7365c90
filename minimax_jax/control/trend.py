"""Follow a solve's error and size over time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..accuracy import accuracy
from ..numerics import epsilon
from .stopping import Measure

PROGRESS = 0.9  # an error must fall to this share of its best, since rounding alone moves it
HALVED = 0.5  # a fall that only real progress explains
_STALE = 100  # the change of the error or the size that outdates the measured sensitivity
_LULL = 0.1  # a slow solve may go this share of its steps without progress


class Pace(NamedTuple):
    """How long a method may reasonably take, in innermost steps."""

    max_steps: int  # the default
    settle: int  # without progress, before it counts as stopped
    patience: int  # without progress, far from rounding, before giving up
    budget: int  # for a subproblem, before Minimax-AIPE makes it easier


NEWTON_PACE = Pace(max_steps=2_000, settle=3, patience=100, budget=60)
NESTED_PACE = Pace(max_steps=100_000, settle=100, patience=5_000, budget=500)
SLOW_PACE = NESTED_PACE._replace(max_steps=1_000_000, patience=2**30)


class Marks(NamedTuple):
    """Values from the last time that something happened."""

    probed_error: Array  # when the sensitivity was measured
    probed_size: Array
    residual: Array  # when each made progress
    backward: Array
    stake: Array
    anchor_error: Array  # when the residual last halved, before it vanished
    anchor_size: Array
    home: Array  # the size of the method's first point
    unit: Array  # the largest stake so far, up to 1
    distance: Array  # from the origin, within which there is provably no solution


class Trend(NamedTuple):
    stacked: Array  # the `Marks`, so that one kernel updates them all
    idle: Array  # steps since the last progress

    @classmethod
    def unknown(cls, like: Array) -> "Trend":
        never = Marks(*[jnp.inf] * len(Marks._fields))._replace(home=0, unit=0, distance=0)
        return cls(jnp.array(never, like.dtype), jnp.int32(0))

    @property
    def marks(self) -> Marks:
        return Marks(*self.stacked)

    def outdated(self, error: Array, size: Array) -> Array:
        """Whether the sensitivity should be measured again."""
        marks = self.marks
        return (_STALE * error <= marks.probed_error) | (size > _STALE * marks.probed_size)

    def vanished(self, now: Measure) -> Array:
        return now.stake <= epsilon(now.stake) * self.marks.unit

    def lull(self, pace: Pace, steps: Array) -> Array:
        """The idle steps, in multiples of those after which progress counts as stopped."""
        return self.idle / jnp.maximum(jnp.float32(pace.settle), jnp.float32(_LULL) * steps)

    def advance(
        self, now: Measure, size: Array, distance: Array, probed: Array, total: Array, steps: int
    ) -> "Trend":
        """The trend after `steps` more steps, which make `total`."""
        marks, target = self.marks, accuracy(size).target
        errors = jnp.stack([now.residual, jnp.maximum(now.backward, target), now.stake])
        # The start does not count: moving off the boundary may raise the error.
        least = jnp.stack([marks.residual, marks.backward, marks.stake])
        fell = (total > 0) & (errors < PROGRESS * least)
        halved = (now.residual <= HALVED * marks.anchor_error) & ~self.vanished(now)
        unit = jnp.minimum(now.stake, 1)
        new = Marks(now.residual, size, *errors, now.residual, size, size, unit, distance)
        grew = (total <= 1) & (size > marks.home), unit > marks.unit, distance > marks.distance
        due = Marks(probed, probed, *fell, halved, halved, *grew)
        # A point that meets the target needs no more progress, only confirmation.
        progress = jnp.any(fell) & (now.shortfall > target)
        return Trend(
            jnp.where(jnp.stack(due), jnp.stack(new), self.stacked),
            jnp.where(progress, 0, self.idle + steps),
        )
