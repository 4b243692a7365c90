"""Primal-dual iterations in batches, with the restarts and the primal weight of PDLP.

A step is a fixed number of iterations, with no branch among them, so a device never waits.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...control.method import Stepper
from ...control.state import Candidate, Run, Work
from ...ipm.polishing import can_polish, polished
from ...model.problem import Problem
from ...numerics import ratio, select, varying
from ...reductions import norm
from ...settings import ITERATIONS_PER_STEP, PROGRESS, SMALL
from .constants import first_constants, first_ratio, products, units_of
from .iteration import Attempt, Iteration, Walk
from .lagrangian import Lagrangian, Sides


class Epoch(NamedTuple):
    start: Sides
    mean: Sides
    steps: Array
    errors: Array  # the first and the latest

    @classmethod
    def at(cls, start: Sides, error: Array) -> "Epoch":
        return cls(start, start, jnp.int32(0), jnp.stack([error, error]))


class State(NamedTuple):
    at: Sides
    units: Sides
    constants: Array
    weight: Array
    epoch: Epoch
    steps: Array


def _averaged(update: Callable[[Walk], Walk], walk: Walk, epoch: Epoch) -> tuple[Walk, Sides]:
    """The last iterate, and the mean of the epoch's."""

    def advance(_: Array, carry: tuple[Walk, Sides]) -> tuple[Walk, Sides]:
        walk = update(carry[0])  # sums of changes keep their digits
        sums = jax.tree.map(lambda s, v, m: s + (v - m), carry[1], walk.at, epoch.mean)
        return varying((walk, sums))

    start = varying((walk, jax.tree.map(jnp.zeros_like, walk.at)))
    walk, sums = lax.fori_loop(0, ITERATIONS_PER_STEP, advance, start)
    count = (epoch.steps + 1) * ITERATIONS_PER_STEP
    return walk, jax.tree.map(lambda m, s: m + s / count, epoch.mean, sums)


def _anchored(update: Callable[[Sides], Sides], at: Sides, epoch: Epoch) -> Sides:
    """Halpern's iteration with reflection, as in Lu and Yang's r²HPDHG."""

    def advance(index: Array, at: Sides) -> Any:
        share = 1 / (epoch.steps * ITERATIONS_PER_STEP + index + 2).astype(at[0].dtype)
        reflected = jax.tree.map(lambda to, v: 2 * to - v, update(at), at)
        return varying(jax.tree.map(lambda v, a: v + share * (a - v), reflected, epoch.start))

    return lax.fori_loop(0, ITERATIONS_PER_STEP, advance, varying(at))  # type: ignore[no-any-return]


def _iterated(iteration: Iteration, state: State) -> tuple[list[Sides], Array]:
    """The last iterate and any mean, and the constants. Only those of a curved field can change."""
    lagrangian, (at, _, constants, _, epoch, _) = iteration.lagrangian, state
    plain = functools.partial(iteration.plain, constants)
    if lagrangian.is_bilinear:
        return [_anchored(plain, at, epoch)], constants
    if lagrangian.is_affine:
        walk, mean = _averaged(lambda w: w._replace(at=plain(w.at)), Walk(at, at, constants), epoch)
    else:
        walk = Walk(at, lagrangian.field(at), constants)
        walk, mean = _averaged(lambda walk: iteration.attempt(walk).walk, walk, epoch)
    return [walk.at, mean], walk.constants


def _restarted(state: State, best: Attempt) -> State:
    """Start afresh from the `best` point, once that pays. The weight then follows the moves."""
    epoch, (first, last), at, error = state.epoch, state.epoch.errors, best.walk.at, best.error
    due = (error <= 2 * SMALL * first) | ((error <= PROGRESS * first) & (error > last))
    due |= 3 * epoch.steps >= state.steps
    ways = [norm((a - b) / unit) for a, b, unit in zip(at, epoch.start, state.units, strict=True)]
    change = ratio(ways[1], ways[0]) / state.weight
    # Shorter steps would freeze a side whose moves are already lost.
    least, most = jnp.where(best.lost[1], 1, SMALL), jnp.where(best.lost[0], 1, 1 / SMALL)
    change = jnp.where(change > 0, jnp.clip(jnp.sqrt(change), least, most), 1)
    fresh = state._replace(at=at, weight=state.weight * change, epoch=Epoch.at(at, error))
    going = epoch._replace(errors=jnp.stack([first, error]))
    return select(due, fresh, state._replace(epoch=going))


@dataclasses.dataclass(frozen=True)
class PrimalDualSteps(Stepper):
    def start(self, problem: Problem, run: Run) -> tuple[State, Run]:
        lagrangian = Lagrangian(problem, run.point)
        at = lagrangian.around(run.point.z)
        units = units_of(lagrangian, at)
        forces = jnp.stack([norm(u * v) for u, v in zip(units, lagrangian.field(at), strict=True)])
        constants = first_constants(lagrangian, at, units, forces)
        weight = first_ratio(lagrangian, units, forces, constants)
        state = State(at, units, constants, weight, Epoch.at(at, 0 * weight), jnp.int32(0))
        return state, run.spend(gradients=1, hessian_products=products(lagrangian))

    def resume(self, problem: Problem, state: State, run: Run) -> tuple[State, Run]:
        return state._replace(epoch=Epoch.at(state.at, 0 * state.weight), steps=jnp.int32(0)), run

    def step(self, problem: Problem, state: State, run: Run) -> tuple[State, Candidate, Work]:
        lagrangian = Lagrangian(problem, run.point)
        iteration, affine = Iteration(lagrangian, state.units, state.weight), lagrangian.is_affine
        ends, constants = _iterated(iteration, state)
        attempts = lax.map(
            lambda at: iteration.attempt(Walk(at, lagrangian.field(at), constants)),
            jax.tree.map(lambda *each: jnp.stack(each), *ends),
        )
        better = attempts.error[-1] < attempts.error[0]
        best = jax.tree.map(lambda v: jnp.where(better, v[-1], v[0]), attempts)
        epoch = state.epoch._replace(mean=ends[-1], steps=state.epoch.steps + 1)
        taken = state._replace(at=ends[0], constants=constants, epoch=epoch, steps=state.steps + 1)
        taken, offered = _restarted(taken, best), best.walk.at
        if affine:  # its iterations went untested, so they are taken back if the last one fails
            back = state._replace(constants=attempts.walk.constants[0]), state.at
            taken, offered = select(attempts.sound[0], (taken, offered), back)

        point = lagrangian.point(offered)
        point = polished(problem, point, run.magnitude) if can_polish(problem) else point
        gradients = ITERATIONS_PER_STEP if affine else 2 * ITERATIONS_PER_STEP + 1
        gradients += 3 * len(ends) + 1 + can_polish(problem)
        return taken, Candidate(point), run.work.spend(gradients=gradients)
