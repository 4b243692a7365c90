"""One solve of each main kind. `make check` compiles these eight solvers and no others."""

import jax
import jax.numpy as jnp
import numpy as np
from helpers import close
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import softmax

import minimax_jax as mj
from testbed import cases

TARGET = cases.gaussian(8)


def distance(z, target):
    return jnp.sum((z - target) ** 2) / 2


def test_a_game():
    solution = mj.problems.matrix_game([[1, 2], [3, 1]]).solve()
    close([*solution.x, *solution.y, solution.value], np.array([2, 1, 1, 2, 5]) / 3, 1e-9)
    assert solution.converged and solution.gap <= 1e-10


def test_a_smooth_problem():
    case = cases.cubic_bilinear(8)
    solution = case.problem.solve()
    close([solution.x, solution.y], cases.cubic_bilinear_solution(*case.problem.args), 1e-8)


def test_a_polytope():
    rows = cases.gaussian(30, 8, seed=1)
    solution = mj.minimize(jnp.dot, np.zeros(8), (TARGET,), x_set=mj.Polytope(rows, 1))
    close(solution.x, linprog(TARGET, rows, np.ones(30), bounds=(None, None)).x, 1e-8)


def test_a_kink():
    solution = mj.minimize(lambda x: distance(x, TARGET) + jnp.abs(x).sum() / 2, np.zeros(8))
    close(solution.x, TARGET - np.clip(TARGET, -0.5, 0.5), 1e-8)


def test_a_matrix():
    target = cases.gaussian(4, 4)
    values, vectors = np.linalg.eigh(target + target.T)
    solution = mj.minimize(distance, np.eye(4), (target,), x_set=mj.Semidefinite())
    close(solution.x, vectors * np.maximum(values / 2, 0) @ vectors.T, 1e-8)


def test_a_sparse_problem():
    stiffness = sparse.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(2000, 2000))
    solution = mj.minimize(lambda x, A: x @ (A @ x) / 2 - x.sum(), np.zeros(2000), (stiffness,))
    close(stiffness @ np.asarray(solution.x), 1, 1e-10)
    assert solution.stats.factorizations >= 1


def test_a_gradient():
    def choice(rewards):
        return mj.minimize(lambda p: p @ (jnp.log(p) - rewards), np.ones(8), x_set=mj.Simplex()).x

    p = softmax(TARGET)
    close(jax.jit(jax.grad(lambda r: choice(r)[0]))(TARGET), p[0] * (np.eye(8)[0] - p), 1e-9)


def test_a_batch_in_float32(float32):
    def project(target):
        return mj.minimize(distance, 0 * target, (target,), x_set=mj.Ball()).x

    targets = cases.gaussian(16, 3)
    lengths = np.linalg.norm(targets, axis=1, keepdims=True)
    close(jax.jit(jax.vmap(project))(targets), targets / np.maximum(lengths, 1), 1e-4)
