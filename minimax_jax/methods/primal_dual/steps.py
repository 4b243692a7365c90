"""The iteration of Condat and Vũ, with the restarts and the primal weight of PDLP.

For the sides p and d, and the field (P, D),

    p⁺ = Π(p − τ P(p, d)),    d⁺ = Π(d − σ (2 D(p⁺, d) − D(p, d))).

A step is a fixed number of these, with no test between them. Then the lengths are checked against
what the field did, and the step is taken back if they were too long.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...accuracy import accuracy
from ...control.method import Stepper
from ...control.state import Candidate, Run, Work
from ...ipm.polishing import can_polish, polished
from ...model.problem import Problem
from ...numerics import epsilon, ratio, select, tiny, varying
from ...reductions import norm, one_pass
from ...settings import HALF, ITERATIONS_PER_STEP, PROGRESS, SMALL
from .constants import Constants, first_ratio, units_of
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
    measured: Constants
    seen: Array  # the same three, as failed steps have shown them
    weight: Array  # σ/τ is about its square
    epoch: Epoch
    steps: Array


def _lengths(constants: Array, weight: Array) -> Array:
    """τ and σ, with (1/τ − L₀/2)(1/σ − L₁/2) a little above the coupling's L²."""
    inverses = constants[:2] / 2 + constants[2] * jnp.stack([weight, 1 / weight])
    return (1 - HALF * SMALL) / jnp.maximum(inverses, tiny(weight))


def _iterate(lagrangian: Lagrangian, rates: Sides, at: Sides) -> tuple[Sides, Any]:
    """Also returns the fields that it could have computed, which cost nothing unless read."""
    (p, d), before = at, lagrangian.field(at)
    new = lagrangian.project(0, p - rates[0] * before[0])
    between = lagrangian.field((new, d))
    ahead = 2 * between[1] - before[1]
    if lagrangian.is_affine:  # one product fewer
        ahead = lagrangian.field((2 * new - p, d))[1]
    return (new, lagrangian.project(1, d - rates[1] * ahead)), (before, between)


def _averaged(update: Callable[[Sides], Sides], at: Sides, epoch: Epoch) -> tuple[Sides, Sides]:
    """The last iterate, and the mean of the epoch's."""

    def advance(_: Array, carry: tuple[Sides, Sides]) -> tuple[Sides, Sides]:
        to = update(carry[0])  # sums of changes keep their digits
        return varying((to, jax.tree.map(lambda s, v, m: s + (v - m), carry[1], to, epoch.mean)))

    start = varying((at, jax.tree.map(jnp.zeros_like, at)))
    last, sums = lax.fori_loop(0, ITERATIONS_PER_STEP, advance, start)
    count = (epoch.steps + 1) * ITERATIONS_PER_STEP
    return last, jax.tree.map(lambda m, s: m + s / count, epoch.mean, sums)


def _anchored(update: Callable[[Sides], Sides], at: Sides, epoch: Epoch) -> tuple[Sides, Sides]:
    """Halpern's iteration with reflection, as in Lu and Yang's r²HPDHG. It needs no mean."""

    def advance(index: Array, at: Sides) -> Sides:
        share = 1 / (epoch.steps * ITERATIONS_PER_STEP + index + 2).astype(at[0].dtype)
        reflected = jax.tree.map(lambda to, v: 2 * to - v, update(at), at)
        return varying(jax.tree.map(lambda v, a: v + share * (a - v), reflected, epoch.start))  # type: ignore[no-any-return]

    return lax.fori_loop(0, ITERATIONS_PER_STEP, advance, varying(at)), epoch.mean


class Trial(NamedTuple):
    """One more iteration from a point."""

    to: Sides
    moves: Array  # of each side, in its units
    constants: Array  # along those moves
    lost: Array  # whether each is about as small as its side's rounding


def _trial(lagrangian: Lagrangian, rates: Sides, units: Sides, known: Array, at: Sides) -> Trial:
    to, (before, between) = _iterate(lagrangian, rates, at)
    after, steps = lagrangian.field(to), [new - old for new, old in zip(to, at, strict=True)]
    pairs = (0, between, before), (1, after, between), (1, between, before)
    works = jnp.abs(jnp.stack(one_pass([steps[k] * (new[k] - old[k]) for k, new, old in pairs])))
    vectors = [v / u for own in (steps, at) for v, u in zip(own, units, strict=True)]
    vectors += [v * u for v, u in zip(before, units, strict=True)]
    moves, sizes, forces = jnp.stack(one_pass(norms=vectors)).reshape(3, 2)
    noise = accuracy(moves).rounding * moves * (forces + known[:2] * sizes + known[2] * sizes[::-1])
    areas = jnp.append(moves**2, moves[0] * moves[1])
    constants = ratio(jnp.maximum(works - jnp.append(noise, noise[1]), 0), areas)
    return Trial(to, moves, constants, moves < 2 * epsilon(moves) * sizes)


def _restarted(state: State, best: Sides, error: Array, lost: Array) -> State:
    """Start afresh from the `best` point, once that pays. The weight then follows the moves."""
    epoch, (first, last) = state.epoch, state.epoch.errors
    due = (error <= 2 * SMALL * first) | ((error <= PROGRESS * first) & (error > last))
    due |= 3 * epoch.steps >= state.steps
    ways = (norm((a - b) / u) for a, b, u in zip(best, epoch.start, state.units, strict=True))
    change = ratio(*list(ways)[::-1]) / state.weight
    # Shorter steps would freeze a side whose moves are already lost.
    least, most = jnp.where(lost[1], 1, SMALL), jnp.where(lost[0], 1, 1 / SMALL)
    change = jnp.where(change > 0, jnp.clip(jnp.sqrt(change), least, most), 1)
    fresh = state._replace(at=best, weight=state.weight * change, epoch=Epoch.at(best, error))
    return select(
        due, fresh, state._replace(epoch=epoch._replace(errors=jnp.stack([first, error])))
    )


@dataclasses.dataclass(frozen=True)
class PrimalDualSteps(Stepper):
    def start(self, problem: Problem, run: Run) -> tuple[State, Run]:
        lagrangian, rounds = Lagrangian(problem, run.point), ITERATIONS_PER_STEP // 2
        at = lagrangian.around(run.point.z)
        units = units_of(lagrangian, at)
        measured = Constants.unknown(at).measured(lagrangian, at, units, jnp.int32(rounds))
        weight = first_ratio(lagrangian, at, units, measured.values)
        # Where the field is flat, only the point's own size limits the first steps.
        force, size = one_pass(norms=[run.magnitude, run.point.z])
        flat = (measured.values[:2] + measured.values[2] == 0) * force / (1 + size)
        epoch, seen = Epoch.at(at, 0 * weight), jnp.append(flat, 0)
        state = State(at, units, measured, seen, weight, epoch, jnp.int32(0))
        return state, run.spend(gradients=1, hessian_products=2 * rounds)

    def resume(self, problem: Problem, state: State, run: Run) -> tuple[State, Run]:
        return state._replace(epoch=Epoch.at(state.at, 0 * state.weight), steps=jnp.int32(0)), run

    def step(self, problem: Problem, state: State, run: Run) -> tuple[State, Candidate, Work]:
        lagrangian, epoch, units = Lagrangian(problem, run.point), state.epoch, state.units
        rounds = 0 if lagrangian.is_affine else 2
        if rounds:
            measured = state.measured.measured(lagrangian, state.at, units, jnp.int32(rounds))
            state = state._replace(measured=measured)
        constants = jnp.maximum(state.measured.values, state.seen)
        lengths = _lengths(constants, state.weight)
        rates = lengths[0] * units[0] ** 2, lengths[1] * units[1] ** 2
        iterate = _anchored if lagrangian.is_bilinear else _averaged
        last, mean = iterate(lambda at: _iterate(lagrangian, rates, at)[0], state.at, epoch)
        ends = [last] if lagrangian.is_bilinear else [last, mean]
        stacked = jax.tree.map(lambda *each: jnp.stack(each), *ends)
        trials = lax.map(lambda at: _trial(lagrangian, rates, units, constants, at), stacked)
        errors = jnp.sqrt(trials.moves**2 @ (1 / lengths))
        best = jax.tree.map(lambda v: jnp.where(errors[-1] < errors[0], v[-1], v[0]), trials.to)

        found = trials.constants[0]
        room = 1 / lengths - found[:2] / 2
        sound = jnp.isfinite(errors[0]) & (room >= 0).all() & (room.prod() >= found[2] ** 2)
        epoch = epoch._replace(mean=mean, steps=epoch.steps + 1)
        taken = state._replace(
            at=last, seen=PROGRESS * state.seen, epoch=epoch, steps=state.steps + 1
        )
        most = jnp.append(2 / lengths, jnp.sqrt(1 / lengths.prod())) / SMALL
        raised = jnp.maximum(state.seen, jnp.fmin((1 + SMALL) * found, most))
        raised = jnp.where(jnp.isfinite(errors[0]), raised, most * (constants.max() > 0))
        best = select(sound, best, state.at)
        state = select(
            sound,
            _restarted(taken, best, jnp.nanmin(errors), trials.lost[0]),
            state._replace(seen=raised),
        )

        point = lagrangian.point(best)
        if can_polish(problem):
            point = polished(problem, point, run.magnitude)
        gradients = ITERATIONS_PER_STEP + 3 * len(ends) + 1 + can_polish(problem)
        return (
            state,
            Candidate(point),
            run.work.spend(gradients=gradients, hessian_products=2 * rounds),
        )
