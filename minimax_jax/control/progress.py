"""Follow a solve's error and size over time."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..accuracy import accuracy
from ..numerics import epsilon
from ..settings import (
    AT_REST,
    CONTRACTED,
    DOUBT,
    HALF,
    INNER_ITERATIONS,
    ITERATIONS_PER_STEP,
    NESTED_BUDGET,
    NESTED_STEPS,
    NEWTON_BUDGET,
    NEWTON_SETTLE,
    NEWTON_STEPS,
    PATIENCE,
    PROGRESS,
    SLOW_STEPS,
    SMALL,
    STALE,
)
from .stopping import Measure


class Pace(NamedTuple):
    """How long a method may reasonably take, in innermost steps."""

    max_steps: int  # the default
    settle: int  # without progress, before it counts as stopped
    patience: int  # without progress, far from rounding, before giving up
    budget: int  # for a subproblem, before Minimax-AIPE makes it easier

    @classmethod
    def of(cls, max_steps: int, settle: int, budget: int) -> "Pace":
        return cls(max_steps, settle, round(PATIENCE * max_steps), budget)


NEWTON_PACE = Pace.of(NEWTON_STEPS, NEWTON_SETTLE, NEWTON_BUDGET)
NESTED_PACE = Pace.of(NESTED_STEPS, INNER_ITERATIONS, NESTED_BUDGET)  # one subproblem may be idle
BATCHED_PACE = Pace.of(
    SLOW_STEPS // ITERATIONS_PER_STEP, NEWTON_SETTLE, NESTED_BUDGET // ITERATIONS_PER_STEP
)
SLOW_PACE = NESTED_PACE._replace(max_steps=SLOW_STEPS, patience=np.iinfo(np.int32).max)


class Marks(NamedTuple):
    """Values from the last time that something happened."""

    probed_error: Array  # when the sensitivity was measured
    probed_size: Array
    residual: Array  # when each made progress
    backward: Array
    restricted_gap: Array
    anchor_error: Array  # when the residual last halved, before it vanished
    anchor_size: Array  # when the restricted gap fell too, as it does not in a runaway
    home: Array  # the size of the method's first point
    span: Array  # the largest restricted gap so far
    distance: Array  # from the origin, within which there is provably no solution
    move: Array  # the last step's, as a share of the point's size


_MAXIMA = np.isin(Marks._fields, ("home", "span", "distance"))


class Progress(NamedTuple):
    stacked: Array  # the `Marks`, so that one kernel updates them all
    idle: Array  # steps since the last progress
    origin: Array | None = None  # the steps of any method that came before this one

    @classmethod
    def unknown(cls, like: Array) -> "Progress":
        return cls(jnp.where(_MAXIMA, 0, jnp.inf).astype(like.dtype), jnp.int32(0))

    @property
    def marks(self) -> Marks:
        return Marks(*jnp.unstack(self.stacked))

    @property
    def unit(self) -> Array:
        """What a small value is small beside. A distant start must not make that large."""
        return jnp.minimum(self.marks.span, 1)

    def afresh(self, steps: Array) -> "Progress":
        """For another method, which takes over after so many steps."""
        return Progress(jnp.where(_MAXIMA, self.stacked, jnp.inf), 0 * self.idle, steps)

    def outdated(self, error: Array, size: Array) -> Array:
        """Whether the sensitivity should be measured again."""
        marks = self.marks
        return (STALE * error <= marks.probed_error) | (size > STALE * marks.probed_size)

    def vanished(self, now: Measure) -> Array:
        return now.restricted_gap <= epsilon(now.restricted_gap) * self.unit

    def closing_in(self, move: Array) -> Array:
        """Whether the steps still shrink towards a limit, though rounding may hide their gain."""
        return (self.marks.move > AT_REST) & (move <= CONTRACTED * self.marks.move)

    def stopped(self, pace: Pace, steps: Array, patiently: Array | bool = False) -> Array:
        """Whether progress has stopped, after `steps` in all."""
        steps = steps if self.origin is None else steps - self.origin
        wait = jnp.maximum(pace.settle, steps // round(1 / SMALL))  # slow solves have lulls
        return self.idle >= wait * jnp.where(patiently, DOUBT, 1)

    def advance(
        self,
        last: Measure,
        now: Measure,
        size: Array,
        distance: Array,
        move: Array,
        probed: Array,
        total: Array | int,
        steps: int,
    ) -> "Progress":
        """The progress after `steps` more steps, which make `total`."""
        marks, target = self.marks, accuracy(size).target
        errors = now.residual, jnp.maximum(now.backward, target), now.restricted_gap
        # The start does not count: moving off the boundary may raise the error.
        least = marks.residual, marks.backward, marks.restricted_gap
        share = jnp.where(now.backward <= accuracy(size).rounding, HALF, PROGRESS)
        fell = [(total > 0) & (new < share * old) for new, old in zip(errors, least, strict=True)]
        halved = (now.residual <= HALF * marks.anchor_error) & ~self.vanished(now)
        updates = [  # in the order of `Marks`: when each changes, and to what
            (probed, now.residual),
            (probed, size),
            *zip(fell, errors, strict=True),
            (halved, now.residual),
            (halved & (now.restricted_gap < last.restricted_gap), size),
            ((total <= 1) & (size > marks.home), size),
            (now.restricted_gap > marks.span, now.restricted_gap),
            (distance > marks.distance, distance),
            (total > 0, move),
        ]
        stacked, places = self.stacked, np.arange(len(updates))
        for place, (due, new) in enumerate(updates):  # XLA would not fuse so long a `stack`
            stacked = jnp.where(due & (places == place), new, stacked)
        # A point that meets the target needs no more progress, only confirmation.
        progress = (fell[0] | fell[1] | fell[2]) & (now.shortfall > target)
        return Progress(stacked, jnp.where(progress, 0, self.idle + steps), self.origin)
