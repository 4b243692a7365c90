"""Seeded linear programs with a planted optimum, and the faults of real models.

They have idle, free and fixed variables, redundant and empty rows, equalities written as two
inequalities, vertices on too many rows, zero multipliers, and units far apart.
"""

import numpy as np
from scipy import sparse

from testbed.programs import Program, reordered

VARIABLES, INEQUALITIES, EQUALITIES = 30, 20, 10


def _rows(rng, count):
    """Small integers, so that redundancy is exact. The last four rows add nothing."""
    rows = rng.integers(-4, 5, (count, VARIABLES)) * (rng.random((count, VARIABLES)) < 0.25)
    rows[:, :2] = 0
    rows[-4:] = rows[0], -rows[1], rows[2] + rows[3], 0 * rows[0]
    return rows.astype(float)


def draw(seed, kind="feasible"):
    """A program and its optimum: `inf` if `kind` is "infeasible", and `-inf` if "unbounded"."""
    rng = np.random.default_rng(seed)

    def amounts(size, share):
        return rng.integers(1, 10, size) * (rng.random(size) < share)

    x = amounts(VARIABLES, 0.6) * 10.0 ** rng.integers(0, 4)
    above, below = (amounts(VARIABLES, 0.5) for _ in range(2))
    lower = np.where(rng.random(VARIABLES) < 0.85, x - below, -np.inf)
    upper = np.where(rng.random(VARIABLES) < 0.25, x + above, np.inf)
    forces = amounts(VARIABLES, 0.6) * (1.0 * (x == lower) - (x == upper))
    A_ub, A_eq, slack = _rows(rng, INEQUALITIES), _rows(rng, EQUALITIES), amounts(INEQUALITIES, 0.4)
    slack[[1, -3]] = 0
    # The first variable appears nowhere. The second costs nothing, and only loosens a slack row.
    forces[:2], upper[:2], A_ub[5, 1], slack[5] = 0, np.inf, -1, 1
    prices = amounts(INEQUALITIES, 0.6) * (slack == 0)
    costs = forces - prices @ A_ub - rng.integers(-3, 4, EQUALITIES) @ A_eq
    costs *= 10.0 ** rng.integers(-3, 4) * (rng.random() > 0.05)
    b_ub, optimum = A_ub @ x + slack, costs @ x
    if kind == "infeasible":
        A_ub[-2], b_ub[-2], optimum = -A_ub[-2], -b_ub[2] - b_ub[3] - 1 - x.max() / 10, np.inf
    elif kind == "unbounded":
        costs[1], optimum = -(abs(costs).max() or 1), -np.inf
    nothing, A_ub, A_eq = map(sparse.csc_array, (np.zeros((VARIABLES, VARIABLES)), A_ub, A_eq))
    program = Program(nothing, costs, 0.0, A_ub, b_ub, A_eq, A_eq @ x, lower, upper)
    return reordered(program, seed, decades=rng.integers(4)), optimum
