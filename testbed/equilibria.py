"""Published equilibria, and seeded variational inequalities whose solutions are planted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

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
BRAESS_FLOWS = np.array([[1.0, 1, 0, 0, 0], [-1, 0, 1, 1, 0], [0, -1, 0, -1, 1]]), np.array([6.0, 0, 0])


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
    "capped firms by losses": Known(_game(firms_losses, 5, capped(100.0)), _CAPPED, [18.195672]),
    "river basin": Known(
        _game(river_losses, 3, mj.NonNegative() & mj.Polytope(*RIVER_LIMITS)),
        [21.144796, 16.027853, 2.725963],
        [0.574360, 0],
    ),
    "A17": Known(_vi(a17_field, 3, mj.NonNegative() & mj.Polytope(*A17_LIMITS)), [0, 11, 8], [3, 1]),
    "Braess": Known(
        _vi(braess_times, 5, mj.NonNegative() & mj.Polytope(None, None, *BRAESS_FLOWS)),
        [4, 2, 2, 2, 4],
    ),
}
