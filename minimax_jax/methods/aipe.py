"""Accelerated Inexact Proximal Extragradient, with restarts (Algorithms 1 and 2).

Minimises a convex h through a proximal oracle alone. The names are the paper's.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from ..numerics import epsilon, long_loop, ratio, select

Carry = TypeVar("Carry")

_RESTART_FACTOR = 0.1


class Prox(NamedTuple):
    """The oracle's answer at a centre z̄."""

    z: Array  # z̃
    subgradient: Array  # g + u
    lam: Array  # γ‖z̃ − z̄‖
    value: Array  # ĥ(z̃)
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
    A = state.A + a
    z = state.z + damping * (state.A + a_trial) / A * (prox.z - state.z)
    v = project(state.v - a * prox.subgradient)
    return State(z, v, A, jnp.where(guess_held, lam_guess / 2, 2 * lam_guess))


class _Epoch(NamedTuple):
    state: State
    best: Array  # line 25: the z̃ of least value
    best_value: Array
    first_error: Array


def aipe_restart(
    oracle: Callable[[Array, Carry], tuple[Prox, Carry]],
    project: Callable[[Array], Array],
    z0: Array,
    error: Array,
    carry: Carry,
    may_continue: Callable[[Carry], Array],
) -> Carry:
    """Run AIPE from z0, whose error is `error`, for as long as `may_continue` holds.

    The oracle threads `carry`, and keeps in it whatever the caller wants of the iterates. An epoch
    ends when the error has fallen by a fixed factor, which needs no knowledge of μ.
    """

    def epoch(z: Array, error: Array) -> _Epoch:
        return _Epoch(initial(z), z, jnp.full_like(error, jnp.inf), error)

    def iterate(both: tuple[_Epoch, Carry]) -> tuple[_Epoch, Carry]:
        now, carry = both
        prox, carry = oracle(center(now.state), carry)
        # Near the solution, values tie up to rounding; the later point is then the better one.
        better = ~prox.valid | (
            prox.value <= now.best_value + 16 * epsilon(z0) * jnp.abs(prox.value)
        )
        best, best_value = select(better, (prox.z, prox.value), (now.best, now.best_value))
        # The rate is proved for z, which is z̃ and so has a known value when the guess held.
        undamped = (now.state.A == 0) | (prox.lam <= now.state.lam_guess)
        restart = ~prox.valid | (undamped & (prox.error <= _RESTART_FACTOR * now.first_error))
        onward = _Epoch(step(now.state, prox, project), best, best_value, now.first_error)
        return select(restart, epoch(best, prox.error), onward), carry

    return long_loop(lambda both: may_continue(both[1]), iterate, (epoch(z0, error), carry))[1]
