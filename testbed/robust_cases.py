"""Robust linear programs, and their duals as derived by hand, for CVXPY.

Minimise cᵀx over 0 ≤ x ≤ 1, where (aᵢ + Pᵢu)ᵀx ≤ bᵢ for every row i and every u in a set.
"""

from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from minimax_jax import (
    Ball,
    Box,
    Constraint,
    Equality,
    L1Ball,
    NonNegative,
    Polytope,
    Simplex,
    minimize,
    worst_case,
)

SIZE, FACTORS, BUDGET = 8, 5, 2.5
_CUTS = np.r_[np.eye(FACTORS), -np.eye(FACTORS), np.ones((1, FACTORS))]


def _of_budget(t, radius):
    price = cp.Variable(nonneg=True)
    return radius * (BUDGET * price + cp.sum(cp.pos(cp.abs(t) - price))), []


def _of_box_and_ball(t, radius):
    share = cp.Variable(FACTORS)
    return radius * (cp.norm1(t - share) + 1.5 * cp.norm(share)), []


def _of_polytope(t, radius):
    prices = cp.Variable(len(_CUTS), nonneg=True)
    return radius * cp.sum(prices), [_CUTS.T @ prices == t]


def _of_capped_simplex(t, radius):
    level = cp.Variable()
    return level + radius * cp.sum(cp.pos(t - level)), []


def _of_nearby_weights(t, radius):
    share = cp.Variable(FACTORS)
    return cp.max(t - share) + cp.sum(share) / FACTORS + radius * cp.norm(share), []


# For a radius: the set, and the least bound on tᵀu in it, with that bound's constraints.
SETS = {
    "box": (lambda r: Box(-r, r), lambda t, r: (r * cp.norm1(t), [])),
    "ellipsoid": (Ball, lambda t, r: (r * cp.norm(t), [])),
    "budget": (lambda r: Box(-r, r) & L1Ball(BUDGET * r), _of_budget),
    "simplex": (Simplex, lambda t, r: (r * cp.max(t), [])),
    "cross-polytope": (L1Ball, lambda t, r: (r * cp.norm_inf(t), [])),
    "box and ball": (lambda r: Box(-r, r) & Ball(1.5 * r), _of_box_and_ball),
    "polytope": (lambda r: Polytope(_CUTS, jnp.full(len(_CUTS), r)), _of_polytope),
    "capped simplex": (lambda r: Simplex() & Box(0, r), _of_capped_simplex),
    "nearby weights": (lambda r: Simplex() & Ball(r, 1 / FACTORS), _of_nearby_weights),
    "rising half": (lambda r: NonNegative() & Ball(r), lambda t, r: (r * cp.norm(cp.pos(t)), [])),
    "balanced": (
        lambda r: Ball(r) & Equality(jnp.sum),
        lambda t, r: (r * cp.norm(t - cp.sum(t) / FACTORS), []),
    ),
}


class Data(NamedTuple):
    c: np.ndarray
    A: np.ndarray
    P: np.ndarray
    b: np.ndarray
    radius: float


def data(rows, seed=0):
    rng = np.random.default_rng(seed)
    A, P = rng.random((rows, SIZE)), rng.normal(size=(rows, SIZE, FACTORS)) / 3
    return Data(-1 - rng.random(SIZE), A, P, 1 + rng.random(rows), 0.4)


def solver(name):
    def excess(x, data):
        def row(a, P, b):
            sets = SETS[name][0](data.radius)
            return worst_case(lambda u: (a + P @ u) @ x - b, jnp.zeros(FACTORS), sets)

        return jax.vmap(row)(data.A, data.P, data.b)

    def solve(data):
        sets = Box(0, 1) & Constraint(excess, (data,))
        return minimize(jnp.vdot, jnp.zeros(SIZE), (data.c,), x_set=sets)

    return solve


def reference(name, data):
    """The optimum, and the rows' multipliers."""
    x, rows, limits = cp.Variable(SIZE), [], []
    for a, P, b in zip(data.A, data.P, data.b, strict=True):
        bound, own = SETS[name][1](P.T @ x, data.radius)
        rows, limits = [*rows, a @ x + bound <= b], limits + own
    program = cp.Problem(cp.Minimize(data.c @ x), [x >= 0, x <= 1, *rows, *limits])
    value = program.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    return value, np.array([row.dual_value for row in rows]).ravel()
