"""Accelerated Inexact Proximal Extragradient, with restarts (Algorithms 1 and 2).

Minimises a convex h through a proximal oracle alone. The names are the paper's.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from ...accuracy import accuracy
from ...numerics import Scalar, long_loop, ratio, select
from ...settings import SMALL

Carry = TypeVar("Carry")

_EPOCH_CONSTANT = 30  # of Theorem 4.1's O((γ/μ)^(2/7)); docs/guarantees.md derives it


class Prox(NamedTuple):
    """The oracle's answer at a centre z̄."""

    z: Array  # z̃
    subgradient: Array  # g + u
    lam: Array  # γ‖z̃ − z̄‖
    value: Array  # ĥ(z̃), which is at least h(z̃)
    error: Array  # any measure of z̃'s distance from optimality; it times the restarts
    valid: Array  # whether the answer passed the acceptance test


class State(NamedTuple):
    z: Array
    v: Array
    A: Array
    lam_guess: Array  # λ'


def initial(z: Array) -> State:
    """Line 1. The first λ' is arbitrary, since z̄₀ = z₀ whatever it is."""
    return State(z, z, jnp.zeros((), z.dtype), jnp.ones((), z.dtype))


def _trial_weight(A: Array, lam_guess: Array) -> Array:
    """Line 5: the positive root a' of A + a' = 2λ'a'²."""
    return (1 + jnp.sqrt(1 + 8 * lam_guess * A)) / (4 * lam_guess)


def center(state: State) -> Array:
    """Lines 5 to 7: z̄, between z and v."""
    a = _trial_weight(state.A, state.lam_guess)
    return state.z + a / (state.A + a) * (state.v - state.z)


def step(state: State, prox: Prox, project: Callable[[Array], Array]) -> State:
    """Lines 10 to 23, given the oracle's answer at `center(state)`."""
    lam_guess = jnp.where(state.A == 0, prox.lam, state.lam_guess)  # line 3
    a_trial = _trial_weight(state.A, lam_guess)
    guess_held = prox.lam <= lam_guess
    damping = jnp.where(guess_held, 1, ratio(lam_guess, prox.lam))  # γ_{t+1}
    a = damping * a_trial
    share = damping * (state.A + a_trial) / (state.A + a)
    lam_guess = jnp.where(guess_held, lam_guess / 2, 2 * lam_guess)
    a, share, lam_guess = lax.optimization_barrier(jnp.stack([a, share, lam_guess]))  # one kernel
    z = state.z + share * (prox.z - state.z)
    v = project(state.v - a * prox.subgradient)
    return State(z, v, state.A + a, lam_guess)


def epoch_cap(gamma: Scalar, mu: Scalar) -> Array:
    """The steps within which AIPE halves the excess value of a μ-uniformly convex function."""
    return jnp.ceil(_EPOCH_CONSTANT * jnp.maximum(jnp.divide(gamma, mu), 1) ** (2 / 7))


class _Epoch(NamedTuple):
    """Stacked, so that one kernel updates the vectors and another the numbers."""

    vectors: Array  # z, v, and line 25's z̃ of least value
    numbers: Array  # A, λ', that value, the steps taken, and the error that ends the epoch early

    @classmethod
    def of(
        cls, state: State, best: Array, best_value: Scalar, length: Scalar, goal: Scalar
    ) -> "_Epoch":
        numbers = jnp.array([state.A, state.lam_guess, best_value, length, goal], best.dtype)
        return cls(jnp.stack([state.z, state.v, best]), numbers)


def aipe_restart(
    oracle: Callable[[Array, Carry], tuple[Prox, Carry]],
    project: Callable[[Array], Array],
    z0: Array,
    carry: Carry,
    may_continue: Callable[[Carry], Array],
    cap: Scalar = jnp.inf,
) -> Carry:
    """Run AIPE from z0 for as long as `may_continue` holds.

    The oracle threads `carry`, and keeps in it whatever the caller wants of the iterates. An epoch
    ends after `cap` steps, or earlier if the error has reached a new low.
    """

    def iterate(both: tuple[_Epoch, Carry]) -> tuple[_Epoch, Carry]:
        (z, v, best), (A, lam_guess, best_value, length, goal) = map(jnp.unstack, both[0])
        state = State(z, v, A, lam_guess)
        prox, carry = oracle(center(state), both[1])
        # Near the solution, values tie up to rounding; the later point is then the better one.
        better = ~prox.valid | (prox.value <= best_value + accuracy(z).rounding * abs(prox.value))
        best, best_value = select(better, (prox.z, prox.value), (best, best_value))
        low = prox.error <= goal  # a restart for each digit gained drops stale momentum
        goal = jnp.where(prox.valid, jnp.where(low, SMALL * prox.error, goal), jnp.inf)
        restart = ~prox.valid | (low & (length > 0)) | (length + 1 >= cap)
        onward = _Epoch.of(step(state, prox, project), best, best_value, length + 1, goal)
        return select(restart, _Epoch.of(initial(best), best, jnp.inf, 0, goal), onward), carry

    first = _Epoch.of(initial(z0), z0, jnp.inf, 0, jnp.inf)
    return long_loop(lambda both: may_continue(both[1]), iterate, (first, carry))[1]
