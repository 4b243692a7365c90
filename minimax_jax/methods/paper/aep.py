"""AEP, the anchored extra-proximal Newton method (Jiang and Yoon, preprint arXiv 2609.30212).

It is not of our paper, whose ε^(−4/7) it betters to ε^(−2/5). It assumes that F is monotone. From
the anchor z₀, and with g in F(z) + N(z), a trial of the step size a solves

    0 ∈ P(z⁺) + N(z⁺) + (z⁺ − w)/a,    w = (a z₀ + A z)/(A + a),

where P is F's linear model near m = w − aA g/(A + a). If ‖a g⁺ + z⁺ − w‖ ≤ ‖z⁺ − m‖, that lowers
the potential A⟨g, z − z₀⟩ + A²‖g‖²/2, and a is added to A.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...accuracy import accuracy
from ...control.method import Stepper, Traits
from ...control.state import Candidate, Run, Work
from ...model.problem import Problem
from ...numerics import ratio, select, tiny
from ...reductions import norm, one_pass
from ...settings import HALF, SMALL, SNUG, STRETCH
from .npe import counted_crn

_WIDEST = 2**0.5  # of ρa‖z⁺ − m‖, which must lie between 1 and this


class State(NamedTuple):
    anchor: Array
    z: Array
    g: Array
    weight: Array  # A
    size: Array  # a, for the next trial
    bracket: Array  # sizes that have been too short and too long for this step
    landmark: tuple[Array, Array]  # z and A when A last doubled
    first: Array  # ‖g‖ after the epoch's first step


def _no_bracket(like: Array) -> Array:
    return jnp.array([0, jnp.inf], like.dtype)


def _searched(state: State, reach: Array) -> tuple[Array, Array, Array]:
    """Whether a trial's `reach` = ρa‖z⁺ − m‖ will do, the next size, and the bracket."""
    a, misses = state.size, jnp.stack([reach < 1, ~(reach <= _WIDEST)])
    short, long = bracket = jnp.where(misses, a, state.bracket)
    # The reach grows about as a², and the aim is the middle of its window.
    guess = a * jnp.clip(jnp.nan_to_num(jnp.sqrt(_WIDEST**0.5 / reach)), SMALL, 1 / SMALL)
    bisects = misses.any() & (short > 0) & (long < jnp.inf)
    return ~misses.any(), jnp.where(bisects, jnp.sqrt(short * long), guess), bracket


def _tuned(state: State, misfit: Array) -> tuple[Array, Array, Array]:
    """The same without ρ, by the `misfit` = ‖a g⁺ + z⁺ − w‖/‖z⁺ − m‖."""
    limit = 1 - SMALL
    factor = jnp.clip(jnp.nan_to_num(jnp.sqrt(SNUG * limit / misfit)), STRETCH**-2, STRETCH)
    return misfit <= limit, state.size * factor, state.bracket


def _restarted(state: State) -> State:
    """Move the anchor to z once that has come to rest, since only the anchor then holds it back."""
    (then, weight), doubled = state.landmark, state.weight >= 2 * state.landmark[1]
    moved, away, length = one_pass(norms=[state.z - then, state.z - state.anchor, state.g])
    first = jnp.where(weight > 0, state.first, length)
    state = state._replace(landmark=select(doubled, (state.z, state.weight), state.landmark))
    due, zero = doubled & (moved <= SMALL * away) & (length <= HALF * first), 0 * weight
    fresh = state._replace(anchor=state.z, weight=zero, landmark=(state.z, zero))
    return select(due, fresh, state._replace(first=first))


@dataclasses.dataclass(frozen=True)
class Aep(Stepper):
    """Each trial is one step, and its point is a candidate even if the trial is rejected."""

    rho: float | None

    traits = Traits(movable=True)

    def start(self, problem: Problem, run: Run) -> tuple[Array, Run]:
        force, size = one_pass(norms=[run.magnitude, run.point.z])
        force += tiny(force)
        return (1 + size) / force if self.rho is None else (self.rho * force) ** -0.5, run

    def resume(self, problem: Problem, size: Array, run: Run) -> tuple[State, Run]:
        z, zero = run.point.z, jnp.zeros_like(size)
        return State(z, z, 0 * z, zero, size, _no_bracket(z), (z, zero), zero), run

    def suspend(self, state: State) -> Array:
        return state.size

    def step(self, problem: Problem, state: State, run: Run) -> tuple[State, Candidate, Work]:
        a, weight = state.size, state.weight + state.size
        w = state.z + a / weight * (state.anchor - state.z)
        m = w - a * (state.weight / weight) * state.g
        center = problem.evaluate(problem.domain.project_inside(m))
        pulled = center._replace(field=center.field + (center.z - w) / a)
        oracle, work = counted_crn(self.monitor, problem, pulled, 0.0, run, shift=1 / a)
        point = problem.evaluate(oracle.z)
        g = problem.field(point) + oracle.normal
        length, noise = norm(point.z - m), accuracy(a).rounding * a * run.magnitude
        if self.rho is None:
            miss = norm(jnp.maximum(jnp.abs(a * g + point.z - w) - noise, 0))
            error = ratio(miss, length)
        else:
            error = problem.lipschitz(self.rho) * a * length
        error = jnp.where(oracle.exact & point.is_finite() & center.is_finite(), error, jnp.inf)
        accepted, size, bracket = (_tuned if self.rho is None else _searched)(state, error)
        size = jnp.clip(size, tiny(a), 1 / tiny(a))
        taken = state._replace(z=point.z, g=g, weight=weight, size=size, bracket=_no_bracket(a))
        state = select(accepted, _restarted(taken), state._replace(size=size, bracket=bracket))
        return state, Candidate(point, size <= tiny(a)), work.spend(gradients=2)
