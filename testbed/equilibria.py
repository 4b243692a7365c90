"""Published equilibria, and seeded variational inequalities whose solutions are planted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse

import minimax_jax as mj


class Known(NamedTuple):
    solve: Callable[..., mj.Solution]  # takes the options
    x: list[float]
    multipliers: Any = None  # of the last set's inequalities


COSTS, POWERS = np.array([10.0, 8, 6, 4, 2]), np.array([1.2, 1.1, 1, 0.9, 0.8])


def price(total):
    return (5000 / total) ** (1 / 1.1)


def firms_field(q, costs=COSTS):
    """Murphy, Sherali and Soyster's five firms."""
    p = price(q.sum())
    return costs + (q / 5) ** (1 / POWERS) - p + q * p / (1.1 * q.sum())


def firms_losses(x, costs=COSTS):
    q, rise = jnp.stack(x), 1 + 1 / POWERS
    return costs * q + 5 / rise * (q / 5) ** rise - q * price(q.sum())


def capped(limit):
    return mj.NonNegative() & mj.Polytope(np.ones((1, 5)), jnp.reshape(limit, 1))


def capped_firms(scale=1.0, **options):
    """The costs and the cap are both multiplied by `scale`."""
    costs = scale * jnp.asarray(COSTS.tolist())
    return mj.nash_solve(firms_losses, (1.0,) * 5, (costs,), x_set=capped(100 * scale), **options)


RIVER_LIMITS = np.array([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]]), np.array([100.0, 100])


def river_losses(x):
    """Krawczyk and Uryasev's river basin."""
    costs = zip(x, (0.10, 0.12, 0.15), (0.01, 0.05, 0.01), strict=True)
    return tuple(own * (a + b * own - 3 + 0.01 * sum(x)) for own, a, b in costs)


def a17_field(x):
    """Facchinei and Kanzow's problem A17. The bound on the first entry is degenerate."""
    return x + x.sum() - np.array([25.0, 38, 25])


A17_LIMITS = np.array([[1.0, 2, -1], [3, 2, 1]]), np.array([14.0, 30])

# Braess's network, with the links 1-3, 1-4, 3-2, 3-4 and 4-2. A row for each of the nodes 1, 3, 4.
BRAESS_FLOWS = (
    np.array([[1.0, 1, 0, 0, 0], [-1, 0, 1, 1, 0], [0, -1, 0, -1, 1]]),
    np.array([6.0, 0, 0]),
)


def braess_times(v):
    return np.array([0.0, 50, 50, 10, 0]) + np.array([10.0, 1, 1, 1, 10]) * v


def _vi(F, size, x_set):
    return lambda **options: mj.vi_solve(F, np.ones(size), x_set=x_set, **options)


def _game(losses, players, x_set):
    return lambda **options: mj.nash_solve(losses, (1.0,) * players, x_set=x_set, **options)


_FREE = [36.932511, 41.818142, 43.706579, 42.659240, 39.178953]
_CAPPED = [14.050086, 17.798385, 20.907190, 23.111434, 24.132906]

KNOWN = {
    "five firms": Known(_vi(firms_field, 5, mj.NonNegative()), _FREE),
    "five firms by losses": Known(_game(firms_losses, 5, mj.NonNegative()), _FREE),
    "capped firms": Known(_vi(firms_field, 5, capped(100.0)), _CAPPED, [18.195672]),
    "capped firms by losses": Known(capped_firms, _CAPPED, [18.195672]),
    "river basin": Known(
        _game(river_losses, 3, mj.NonNegative() & mj.Polytope(*RIVER_LIMITS)),
        [21.144796, 16.027853, 2.725963],
        [0.574360, 0],
    ),
    "A17": Known(
        _vi(a17_field, 3, mj.NonNegative() & mj.Polytope(*A17_LIMITS)), [0, 11, 8], [3, 1]
    ),
    "Braess": Known(
        _vi(braess_times, 5, mj.NonNegative() & mj.Polytope(None, None, *BRAESS_FLOWS)),
        [4, 2, 2, 2, 4],
    ),
}


class Planted(NamedTuple):
    """F(x) = matrix @ (x − solution) + its value there + bend · ((x − solution)³)."""

    matrix: np.ndarray
    solution: np.ndarray
    value: np.ndarray
    bend: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rows: np.ndarray
    limits: np.ndarray
    start: np.ndarray


def planted(seed, size, rows=0, skew=None, curved=False):
    """A monotone problem in a box and so many `rows`. Some active constraints are degenerate.

    Its matrix is singular half the time, and has the share `skew` of a rotation.
    """
    rng = np.random.default_rng(seed)
    skew = rng.choice([0, 0.5, 0.99, 1]) if skew is None else skew
    root, turn = rng.normal(size=(2, size, size)) / size**0.5
    root *= np.arange(size) < size // rng.integers(1, 3)
    length, force = 10.0 ** rng.uniform(-2, 2, 2)
    matrix = ((1 - skew) * root @ root.T + skew * (turn - turn.T)) * force / length
    x, side = length * rng.normal(size=size), rng.choice([-1, 0, 1], size)

    def slacks(active):
        return np.where(active, 0, length * rng.exponential(size=active.size))

    def multipliers(active):
        return active * force * rng.exponential(size=active.size) * (rng.random(active.size) < 0.9)

    absent = rng.random((2, size)) < rng.choice([0, 0.5, 1])
    lower = np.where(absent[0] & (side != 1), -np.inf, x - slacks(side == 1))
    upper = np.where(absent[1] & (side != -1), np.inf, x + slacks(side == -1))
    table, active = rng.normal(size=(rows, size)), rng.random(rows) < 0.5
    value = side * multipliers(side != 0) - multipliers(active) @ table
    bend = curved * force / length**3 * rng.exponential(size=size) * (rng.random(size) < 0.5)
    limits, start = table @ x + slacks(active), rng.normal(size=size) * rng.choice([0, 1, length])
    return Planted(matrix, x, value, bend, lower, upper, table, limits, start)


def planted_field(x, data):
    return data.matrix @ (x - data.solution) + data.value


def curved_field(x, data):
    return planted_field(x, data) + data.bend * (x - data.solution) ** 3


def solve_planted(data, field=planted_field, **options):
    x_set = mj.Box(data.lower, data.upper)
    x_set = x_set & mj.Polytope(data.rows, data.limits) if data.limits.size else x_set
    return mj.vi_solve(field, data.start, (data,), x_set=x_set, **options)


def planted_error(data, solution):
    """How far x and its multipliers miss the conditions, beside the problem's own sizes."""
    x, found = np.asarray(solution.x, float), solution.x_multipliers
    duals = np.asarray(found[1]["ub"], float) if data.limits.size else np.zeros(0)
    length = max(np.abs(data.solution).max(), np.abs(x).max())
    force = np.abs(data.value).max() + np.abs(data.matrix).max() * np.abs(data.solution).max()
    step = length / force * (curved_field(x, data) + duals @ data.rows)
    slack = data.limits - data.rows @ x
    misses = (
        x - np.clip(x - step, data.lower, data.upper),
        np.minimum(slack, length / force * duals),
    )
    return np.abs(np.concatenate(misses)).max() / length


def obstacle(side, wind=30.0):
    """A membrane over an obstacle, with convection, on a square grid: F, the start and the set."""
    h, t = 1 / (side + 1), np.linspace(0, 1, side + 2)[1:-1]
    floor = 0.3 - 4 * ((t[:, None] - 0.5) ** 2 + (t[None] - 0.5) ** 2)

    def F(u, wind=wind):
        v = jnp.pad(u, 1)
        west, east, south, north = v[:-2, 1:-1], v[2:, 1:-1], v[1:-1, :-2], v[1:-1, 2:]
        drift = wind * (east - west + (north - south) / 2) / (2 * h)
        return (4 * u - west - east - south - north) / h**2 + drift + 1

    return F, np.zeros((side, side)), mj.Box(floor, None)


def obstacle_matrix(side, wind=30.0):
    """F's Jacobian, written independently."""
    h, same = 1 / (side + 1), sparse.eye_array(side)

    def line(speed):
        entries = np.array([-1, 2, -1]) / h**2 + speed * np.array([-1, 0, 1]) / (2 * h)
        return sparse.diags_array(list(entries), offsets=[-1, 0, 1], shape=(side, side))

    return sparse.csc_array(sparse.kron(line(wind), same) + sparse.kron(same, line(wind / 2)))


def obstacle_error(u, floor, matrix):
    u = np.ravel(u)
    return np.abs(np.minimum(u - np.ravel(floor), (matrix @ u + 1) / matrix.diagonal())).max()
