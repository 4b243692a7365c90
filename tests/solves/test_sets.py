"""General constraints, against HiGHS and CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, distance_to, sampled, soak
from scipy.optimize import linprog

import minimax_jax as mj


@pytest.mark.parametrize("boxed", sampled([False, True], 1))
def test_games_on_random_polytopes(boxed):
    @jax.jit
    def solve(payoffs, rows, limits):
        region = mj.Polytope(rows, limits) & (mj.Box(-50, 50) if boxed else mj.Reals())
        start = np.full(5, 20.0)  # infeasible
        return mj.minimax_solve(
            lambda x, y: x @ payoffs @ y, start, start, x_set=region, y_set=region, tol=1e-9
        )

    for seed in range(8):
        rng = np.random.default_rng(seed)
        payoffs, rows = (
            rng.normal(size=(5, 5)),
            np.r_[rng.normal(size=(8, 5)), np.eye(5), -np.eye(5)],
        )
        rows[1] = rows[0]
        limits = rows @ rng.normal(size=5) + 1
        solution = solve(payoffs, rows, limits)
        # min over x and multipliers m ≥ 0 of limits·m, where rowsᵀm = Aᵀx.
        reference = linprog(
            np.r_[np.zeros(5), limits], np.c_[rows, np.zeros((18, 18))], limits,
            np.c_[-payoffs.T, rows.T], np.zeros(5), [(None, None)] * 5 + [(0, None)] * 18,
        )  # fmt: skip
        assert solution.converged and np.isfinite(solution.gap) == boxed
        close(solution.value, reference.fun, 1e-7)
        assert (rows @ solution.x <= limits + 1e-9).all()


def inside_ellipsoid(z, shape, center):
    return jnp.sum((shape @ (z - center)) ** 2) - 1


@soak
def test_ellipsoids_agree_with_cvxpy():
    @jax.jit
    def solve(coupling, shapes, center):
        x_set = mj.Constraint(inside_ellipsoid, (shapes[0], center)) & mj.L1Ball(0.6, center)
        y_set = mj.Constraint(lambda z: inside_ellipsoid(z, shapes[1], 0))
        start = np.full(4, 30.0)
        return mj.minimax_solve(
            lambda x, y: x @ x + x @ coupling @ y, start, start, x_set=x_set, y_set=y_set, tol=1e-9
        )

    for seed in range(6):
        rng = np.random.default_rng(seed)
        coupling, shapes, center = (
            rng.normal(size=(4, 4)),
            rng.normal(size=(2, 4, 4)),
            rng.normal(size=4),
        )
        x = cp.Variable(4)
        worst = cp.sum_squares(x) + cp.norm(np.linalg.inv(shapes[1]).T @ coupling.T @ x)
        inside = [cp.norm(shapes[0] @ (x - center)) <= 1, cp.norm1(x - center) <= 0.6]
        solution = solve(coupling, shapes, center)
        assert solution.converged
        close(solution.value, cp.Problem(cp.Minimize(worst), inside).solve(), 1e-6)


@pytest.mark.parametrize(
    ("x_set", "expected"),
    sampled(
        [
            (mj.Polytope([[1.0, 1], [-1, -1]], [1, -1]), [0, 1]),
            (mj.Polytope(A_eq=[[1.0, 1], [2, 2], [0, 0]], b_eq=[1, 2, 0]), [0, 1]),
            (mj.Polytope([[1.0, 0], [0, 1], [1, 1], [1, 0]], [0, 0, 0, np.inf]), [0, 0]),
            (mj.Polytope([[-1.0, 0]], [-1e9]), [1e9, 4]),
            (mj.Simplex() & mj.Box(0, 0.5), [0.5, 0.5]),
            (mj.Constraint(lambda z: jnp.exp(z) - np.e), [1, 1]),
        ],
        0,
    ),
    ids=["no interior", "redundant", "degenerate vertex", "far away", "one point", "exponential"],
)
def test_awkward_constraints(x_set, expected):
    solution = mj.minimax_solve(distance_to, [20.0, -7], 1.0, (np.array([3.0, 4]),), x_set=x_set)
    np.testing.assert_allclose(solution.x, expected, rtol=1e-8, atol=1e-7)


@soak
def test_a_steep_constraint_does_not_pass_for_a_satisfied_one():
    x_set = mj.Box(0, 10) & mj.Constraint(lambda x: 1 - jnp.log(x).sum())
    close(mj.minimize(jnp.sum, np.zeros(2), x_set=x_set).x, np.exp(0.5), 1e-5)
    x_set = mj.Constraint(lambda x: jnp.exp(x) - 10)
    close(mj.minimize(lambda x: (x - 50) ** 2, np.float32(50), x_set=x_set).x, np.log(10), 1e-3)


@soak
def test_a_large_entry_does_not_excuse_another_row(float32):
    target = jnp.array([1e5, 1])
    x_set = mj.Polytope([[0, 1]], 0)
    close(mj.minimize(lambda x: jnp.sum((x - target) ** 2), target, x_set=x_set).x[1], 0, 1e-4)
