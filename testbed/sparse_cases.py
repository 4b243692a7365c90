"""Sparse problems, each with a judge in NumPy."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from minimax_jax import Box, NonNegative, Polytope, Treeplex
from minimax_jax.problems import SaddleProblem
from testbed.cases import Case, gaussian
from testbed.programs import Program


class Game(NamedTuple):
    """In sequence form. The first player pays xᵀAy."""

    payoffs: sparse.csr_array
    infosets: tuple[np.ndarray, np.ndarray]


def load_game(path):
    data = np.load(path)
    payoffs = sparse.csr_array((data["val"], (data["row"], data["col"])), tuple(data["shape"]))
    return Game(payoffs, (data["infosets_x"], data["infosets_y"]))


def poker(ranks=3, bets=(2, 4), raises=2):
    """Leduc poker by default: two cards of each rank, and one on the table for the second round."""
    firsts, infosets, entries = ({}, {}), ([], []), []
    sizes = [1, 1]

    def play(cards, chance, history, moves, paid, last):
        turn, facing = len(moves) % 2, moves.endswith("r")
        seen = cards[turn], cards[2:], history, moves
        actions = "f" * facing + "c" + "r" * (moves.count("r") < raises)
        if seen not in firsts[turn]:
            firsts[turn][seen] = sizes[turn]
            infosets[turn].append((last[turn], sizes[turn], len(actions)))
            sizes[turn] += len(actions)
        for number, action in enumerate(actions):
            now, stakes = list(last), list(paid)
            now[turn] = firsts[turn][seen] + number
            stakes[turn] = max(paid) + bets[len(cards) - 2] * (action == "r")
            if action == "f":
                entries.append((*now, chance * paid[turn] * (-1) ** turn))
            elif action == "r" or not moves:
                play(cards, chance, history, moves + action, stakes, now)
            elif len(cards) - 1 < len(bets):
                for table in set(range(2 * ranks)) - set(cards):
                    play((*cards, table), chance / (2 * ranks - 2), moves, "", stakes, now)
            else:
                hands = [
                    c // 2 + ranks * (c // 2 in [t // 2 for t in cards[2:]]) for c in cards[:2]
                ]
                entries.append((*now, chance * stakes[0] * np.sign(hands[1] - hands[0])))

    deals = list(itertools.permutations(range(2 * ranks), 2))
    for cards in deals:
        play(cards, 1 / len(deals), "", "", (1, 1), (0, 0))
    rows, columns, values = zip(*entries, strict=True)
    payoffs = sparse.csr_array((values, (rows, columns)), tuple(sizes))
    payoffs.eliminate_zeros()
    return Game(payoffs, tuple(map(np.array, infosets)))


def flows(infosets):
    """E and e, such that the plans are the z ≥ 0 with E z = e."""
    matrix = sparse.lil_array((len(infosets) + 1, 1 + infosets[:, 2].sum()))
    matrix[0, 0] = 1
    for row, (parent, first, count) in enumerate(infosets, 1):
        matrix[row, parent], matrix[row, first : first + count] = -1, 1
    return matrix.tocsr(), np.eye(1, len(infosets) + 1)[0]


def as_plan(infosets, z):
    """The plan with z's behaviour; answers are feasible only to their solver's tolerance."""
    plan = np.ones(z.size)
    for parent, first, count in infosets:
        weights = np.maximum(z[first : first + count], 1e-300)
        plan[first : first + count] = plan[parent] * (weights / weights.sum())
    return plan


def least_cost(infosets, costs):
    costs = np.array(costs)
    for parent, first, count in infosets[::-1]:
        costs[parent] += costs[first : first + count].min()
    return costs[0]


def exploitability(game, x, y):
    """What the two best responses gain together."""
    x, y = map(as_plan, game.infosets, (x, y))
    first, second = game.infosets
    return -least_cost(second, -(x @ game.payoffs)) - least_cost(first, game.payoffs @ y)


def bilinear(x, y, payoffs):
    return x @ (payoffs @ y)


def as_polytope(infosets):
    matrix, limits = flows(infosets)
    return NonNegative() & Polytope(A_eq=matrix, b_eq=limits)


def sequence_form(game, make_set=Treeplex):
    starts, sets = map(np.zeros, game.payoffs.shape), map(make_set, game.infosets)
    problem = SaddleProblem(bilinear, *starts, (game.payoffs,), *sets)
    return Case(problem, lambda x, y: exploitability(game, x, y))


DISCOUNT = 0.95


def _bellman(values, visits, rewards, successors, chances):
    ahead = jnp.sum(chances * values[successors], -1)
    return jnp.mean(values) + jnp.sum(visits * (rewards + DISCOUNT * ahead - values[:, None]))


def transitions(successors, chances):
    """A row for each state and action."""
    states, actions, width = successors.shape
    starts = np.arange(0, successors.size + 1, width)
    return sparse.csr_array(
        (chances.ravel(), successors.ravel(), starts), (states * actions, states)
    )


def mdp(states, actions=4, width=5, seed=0):
    """The Lagrangian of a random MDP's LP. The error is from the values of policy iteration."""
    rng = np.random.default_rng(seed)
    rewards = rng.random((states, actions))
    successors = rng.integers(states, size=(states, actions, width))
    chances = rng.dirichlet(np.ones(width), (states, actions))
    moves, policy, last = transitions(successors, chances), rewards.argmax(1), None
    while not np.array_equal(policy, last):
        chosen = np.arange(states) * actions + policy
        matrix = np.eye(states) - DISCOUNT * moves[chosen].toarray()
        values = np.linalg.solve(matrix, rewards.ravel()[chosen])
        policy, last = (rewards + DISCOUNT * (moves @ values).reshape(states, -1)).argmax(1), policy
    data = rewards, successors, chances
    problem = SaddleProblem(_bellman, np.zeros(states), 0 * rewards, data, y_set=NonNegative())
    return Case(problem, lambda x, _: np.abs(x - values).max() / values.max())


def _transport(plan, prices, cost, supply, demand, temperature):
    return (
        jnp.sum(plan * (cost + temperature * jnp.log(plan)))
        + prices[0] @ (plan.sum(1) - supply)
        + prices[1] @ (plan.sum(0) - demand)
    )


def transport(size, temperature=0.05):
    """Entropic transport between points of a square. The error is from Sinkhorn's plan."""
    rng = np.random.default_rng(0)
    sources, sinks = rng.random((2, size, 2))
    cost = np.sum((sources[:, None] - sinks[None]) ** 2, -1)
    supply, demand = rng.dirichlet(np.full(size, 5), 2)
    best = np.exp(-cost / temperature)
    while np.abs(best.sum(1) - supply).sum() > 1e-14:
        best *= (supply / best.sum(1))[:, None]
        best *= demand / best.sum(0)
    start, prices = np.outer(supply, demand), (np.zeros(size), np.zeros(size))
    data = cost, supply, demand, temperature
    problem = SaddleProblem(_transport, start, prices, data, NonNegative())
    return Case(problem, lambda x, _: np.abs(x - best).sum())


def string_energy(u, load):
    """Its minimiser has −u″ = `load` on the unit interval, and u = 0 at both ends."""
    step = 1 / (u.size + 1)
    return jnp.sum(jnp.diff(u, prepend=0, append=0) ** 2) / (2 * step) - step * jnp.sum(load * u)


def string_error(u):
    t = np.linspace(0, 1, u.size + 2)[1:-1]
    return np.abs(np.asarray(u) - t * (1 - t) / 2).max()


def control(stages):
    """Steer an oscillator to rest at least cost: the states are variables, as in DTOC3."""
    step, ahead = 1 / stages, sparse.eye_array(stages, k=-1)
    drift = sparse.eye_array(2 * stages) - sparse.kron(ahead, [[1, step], [-step, 1]])
    rows = sparse.hstack([drift, sparse.kron(sparse.eye_array(stages), [[0], [-step]])], "csc")
    weights = step * np.r_[np.tile([2.0, 1], stages), np.full(stages, 6)]
    free, none = np.full(3 * stages, np.inf), sparse.csc_array((0, 3 * stages))
    limits = np.r_[15.0, 5, np.zeros(2 * stages - 2)]
    P = sparse.diags_array(weights, format="csc")
    program = Program(P, 0 * weights, 0.0, none, np.zeros(0), rows, limits, -free, free)
    whole = sparse.block_array([[P, rows.T], [rows, None]], format="csc")
    return program, program.value(spsolve(whole, np.r_[0 * weights, limits])[: weights.size])


def _chain(x, y, signal):
    return jnp.sum(jnp.cosh(x - signal)) + y @ jnp.diff(x) - y @ y / 2e3


def chain(size):
    """Smoothing along a line, in a box: `size` variables, stiffly coupled. The error is the gap."""
    signal = np.sin(np.arange(size // 2 + 1) / 300) + gaussian(size // 2 + 1) / 2

    def gap(x, y):
        g = np.r_[np.sinh(x - signal) - np.diff(y, prepend=0, append=0), y / 1e3 - np.diff(x)]
        return g @ np.r_[x, y] + np.abs(g) @ np.r_[np.full(x.size, 0.8), np.full(y.size, 5)]

    start = np.zeros(size // 2)
    return Case(
        SaddleProblem(_chain, 0 * signal, start, (signal,), Box(-0.8, 0.8), Box(-5, 5)), gap
    )
