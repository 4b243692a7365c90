"""Everyday problems whose size, units or precision make them awkward."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, soak
from scipy.optimize import nnls

import minimax_jax as mj
from testbed import cases
from testbed.kink_cases import optimum


def distance(z, target):
    return jnp.sum((z - target) ** 2) / 2


def test_one_nan_among_thousands_of_constraints_does_not_pass():
    target, x_set = np.r_[-50, np.full(4095, 2.0)], mj.Constraint(lambda x: -jnp.log(x) - 3)
    solution = mj.minimize(lambda x: jnp.sum((x - target) ** 2), np.ones(4096), x_set=x_set)
    assert solution.converged and np.isfinite(solution.residual)
    close(solution.x, np.maximum(target, np.exp(-3)), 1e-8)


def test_projections_and_their_gradients_in_float32(float32):
    rows, points, weights = cases.gaussian(30, 20), 3 * cases.gaussian(512, 20, seed=1), np.ones(20)

    def loss(point):
        solution = mj.minimize(distance, 0 * point, (point,), x_set=mj.Polytope(rows, 1))
        return weights @ solution.x, solution

    def exact(point):
        """By the dual, which is a least-distance problem; see Lawson and Hanson, chapter 23."""
        dual = np.r_[-rows.T, [rows @ point - 1]]
        multipliers = nnls(dual, np.eye(21)[20])[0]
        miss, active = dual @ multipliers - np.eye(21)[20], rows[multipliers > 0]
        return point - miss[:20] / miss[20], weights - np.linalg.pinv(active) @ active @ weights

    gradients, solutions = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(points)
    nearest, slopes = map(np.array, zip(*map(exact, points), strict=True))
    errors = np.abs(solutions.x - nearest).max(1)
    assert solutions.converged.all() and np.median(errors) <= 1e-6 and errors.max() <= 3e-5
    close(gradients, slopes, 1e-2)


def test_a_trend_filter_on_a_nearly_straight_series():
    def h(x, series):
        return distance(x, series) + 50 * jnp.abs(jnp.diff(x, 2)).sum()

    x = cp.Variable(300)
    for seed in range(4):
        series = 7 + 0.02 * np.cumsum(cases.gaussian(300, seed=seed))
        solution = mj.minimize(h, np.zeros(300), (series,))
        assert solution.converged
        best = optimum(cp.sum_squares(x - series) / 2 + 50 * cp.norm1(cp.diff(x, 2)))
        close(solution.value, best, 1e-7)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=soak)])
def test_tiny_balls(dtype):
    for seed in range(60):
        target, radius = cases.gaussian(6, 3, seed=seed).astype(dtype), dtype(1e-6)
        solution = mj.minimize(distance, 0 * target, (target,), x_set=mj.Ball(radius, axis=-1))
        assert solution.converged
        close(solution.x / radius, target / np.linalg.norm(target, axis=1, keepdims=True), 1e-4)


def test_the_nearest_semidefinite_matrix_to_a_large_one(float32):
    for seed in range(60):
        target = cases.gaussian(5, 5, seed=seed)
        values, vectors = np.linalg.eigh(target + target.T)
        solution = mj.minimize(distance, np.eye(5), (1e6 * target,), x_set=mj.Semidefinite())
        assert solution.converged
        close(solution.x / 1e6, vectors * np.maximum(values / 2, 0) @ vectors.T, 1e-4)


def test_a_loop_over_a_penalty_compiles_once(compilations):
    target = cases.gaussian(9)

    def shrink(penalty):
        return mj.minimize(lambda x: distance(x, target) + penalty * jnp.abs(x).sum(), 0 * target).x

    with jax.check_tracer_leaks(False):
        for penalty in (0.1, 0.5, 1.0, 2.5):
            close(shrink(penalty), target - np.clip(target, -penalty, penalty), 1e-8)
    assert compilations() == 1
