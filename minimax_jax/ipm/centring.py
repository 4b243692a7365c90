"""Newton steps to a given point of the central path, from one that is near it."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..accuracy import accuracy
from ..control import stopping
from ..control.monitor import Monitor
from ..control.state import Run, Work
from ..control.status import Finding
from ..model.problem import Iterate
from ..numerics import long_loop, ratio
from ..reductions import largest
from ..settings import INNER_ITERATIONS, NEWTON_SETTLE, SMALL
from .cooling import Cooling
from .direction import Direction, Newton, local_length
from .regularisation import Regularisation
from .step import InteriorSteps, State


@dataclasses.dataclass(frozen=True)
class _CentringSteps(InteriorSteps):
    target: Any = None  # for slack ∘ dual

    def _direction(self, newton: Newton, *_: Any) -> tuple[Direction, Array, Array]:
        return *newton.towards(self.target), newton.complementarity


class _Progress(NamedTuple):
    state: State
    steps: Array
    rests: Array  # steps in a row that left z in place


def centre(
    monitor: Monitor, at: Iterate, target: Array, lengths: Array, due: Array
) -> tuple[Iterate, Array]:
    """The iterate with slack ∘ dual = `target`, and whether it was found.

    If a constraint leaves no room, or costs nothing, its dual or its slack grows for ever. Yet z
    settles, and that is enough.
    """
    problem, level, steps = monitor.problem, accuracy(at.z), _CentringSteps(monitor, target=target)
    point = problem.evaluate(at.z, problem.split(at.dual))
    run: Run = monitor.open(point, Work.none(None))
    run = run._replace(
        findings=0 * run.findings, magnitude=stopping.magnitude(problem, point, run.sensitivity)
    ).note({Finding.NONFINITE: ~due | ~point.is_finite()})

    least = jnp.clip(1, level.floor * lengths, lengths)  # one large entry must not hide the rest

    def unfinished(last: _Progress) -> Array:
        return run.running & (last.rests < NEWTON_SETTLE) & (last.steps < INNER_ITERATIONS)

    def advance(last: _Progress) -> _Progress:
        old, going = last.state, run.note({Finding.OPTIMAL: ~unfinished(last)})
        new, _, search, _ = steps.advance(problem, old, going)
        move = largest(ratio(new.point.z - old.point.z, jnp.abs(old.point.z) + least))
        length = search.cut * search.longest
        free = (length > SMALL) & (old.regularisation.damping < level.acceptable)
        free &= True if old.cooling is None else ~old.cooling.is_hot
        near = jnp.maximum(move, local_length(problem, old.at, new.at)) <= length * level.floor
        # What is left is the square of a near step, unless F bends sharply, so that takes two.
        worth = NEWTON_SETTLE if problem.structure.affine else NEWTON_SETTLE - 1
        still = move <= length * level.acceptable
        rests = jnp.where(near, last.rests + worth, still * (last.rests + 1))
        return _Progress(new, last.steps + 1, free * rests)

    first = Regularisation.least(problem, at.z)
    unknown, zero = jnp.full_like(at.z[0], jnp.inf), jnp.int32(0)
    # From a solution, steps would hop across the bends of a sharp soft maximum for ever.
    cooling = None if problem.operator.softness is None else Cooling.hot(problem, at.z)
    if cooling is not None:
        point = problem.heated(cooling.temperatures).evaluate(at.z, point.duals)
    state = State(point, at._replace(z=None), first, unknown, unknown, unknown, cooling)
    end = long_loop(unfinished, advance, _Progress(state, zero, zero))
    return end.state.at._replace(z=end.state.point.z), end.rests >= NEWTON_SETTLE
