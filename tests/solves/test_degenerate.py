"""Zeros, ties, corners, the value 0 and extreme units, at the default tolerance."""

import jax
import numpy as np
import pytest
from helpers import close, sampled, soak
from scipy.optimize import linprog

import minimax_jax as mj
from testbed import cases, degenerate

SIZE = degenerate.SIZE
SEEDS = [range(2), pytest.param(range(2, 12), marks=soak)]


def is_single():
    return not jax.config.jax_enable_x64


def solve_game(payoffs):
    """By the solver that the family of games compiles."""
    return jax.jit(degenerate.FAMILIES["game"].solve)(np.float64(1), payoffs)


@pytest.mark.parametrize("seeds", SEEDS, ids=["few", "many"])
@pytest.mark.parametrize("name", sampled(degenerate.FAMILIES, "game", "polytope", "deviations"))
def test_every_member_of_a_family_is_solved(name, seeds, precision):
    results = list(degenerate.sweep(degenerate.FAMILIES[name], seeds))
    accuracy = 2e-3 if is_single() else 1e-8
    assert [r for r in results if not r.error <= accuracy] == []
    failed = [r for r in results if r.status != mj.Status.CONVERGED]
    if name == "squares on an orthant":  # docs/solutions.md gives this limit
        assert {(r.status, r.scale) for r in failed} <= {(mj.Status.STALLED, 1e10)}
        assert len(failed) <= len(results) / 100
    else:
        assert failed == []
    # Without strict complementarity a step only halves the error, and 37 halvings make 1e-11.
    assert np.median([r.steps for r in results]) <= 37


def test_a_game_of_value_zero_at_pure_strategies(precision):
    def value(payoffs):
        solution = mj.problems.matrix_game(payoffs).solve()
        return solution.value, solution

    payoffs = np.array([[1.0, 0], [0, 0]])
    gradient, solution = jax.jit(jax.grad(value, has_aux=True))(payoffs)
    assert solution.converged and solution.stats.steps <= 10
    close([solution.value, solution.x[0]], 0, 1e-6 if is_single() else 1e-12)
    close(gradient, np.outer(solution.x, solution.y))


def test_games_with_few_rewards_or_tiny_ones(precision):
    rng = np.random.default_rng(0)
    for payoffs in (
        *(1.0 * (rng.random((200, SIZE, SIZE)) < 0.15)),
        *(1e-10 * rng.normal(size=(200, SIZE, SIZE))),
    ):
        solution = solve_game(payoffs)
        x, y = np.asarray(solution.x, float), np.asarray(solution.y, float)
        gap, accuracy = cases.game_gap(payoffs, x, y), 1e-4 if is_single() else 1e-10
        assert solution.converged and gap <= accuracy * np.abs(payoffs).max()


def game_value(payoffs):
    costs, rows = np.eye(SIZE + 1)[SIZE], np.c_[payoffs.T, -np.ones(SIZE)]
    bounds = [(0, None)] * SIZE + [(None, None)]
    return linprog(costs, rows, np.zeros(SIZE), [1 - costs], [1], bounds).fun


def test_shapleys_iteration_with_few_rewards(precision):
    rng, states, discount = np.random.default_rng(0), 8, 0.7
    rewards = 1.0 * (rng.random((states, SIZE, SIZE)) < 0.15)
    rewards[0, :, 0] = 1  # so that some values are not zero
    successors, values = rng.integers(states, size=rewards.shape), np.zeros(states)
    for _ in range(40):
        solutions = [solve_game(stage) for stage in rewards + discount * values[successors]]
        assert all(solution.converged for solution in solutions)
        values = np.array([solution.value for solution in solutions])
    close(values, [game_value(stage) for stage in rewards + discount * values[successors]], 1e-4)
