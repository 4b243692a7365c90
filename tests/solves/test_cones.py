"""Semidefinite matrices, and balls along an axis."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, sampled, soak
from jax.test_util import check_grads

import minimax_jax as mj
from testbed import cases, kink_cases
from testbed.kink_cases import minimising, optimum, symmetric

GAME = kink_cases.least_top_eigenvalue(8, 6)
W = np.array([[2.0, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 3]])


def distance(z, target):
    return jnp.sum((z - target) ** 2) / 2


def test_isotropic_denoising_with_a_disc_for_each_pixel():
    pair = kink_cases.denoising(64)
    solution = pair.solve(*pair.args)
    assert solution.converged and solution.stats.steps <= 30
    close([solution.value, pair.cost(solution.x)], pair.optimum(), 1e-7)
    assert np.linalg.norm(solution.y, axis=-1).max() <= 1


def test_many_norms_at_their_tips_meet_a_tight_tolerance():
    pair = kink_cases.denoising(24, discs=False)
    solution = pair.solve(*pair.args, tol=1e-10)
    assert solution.converged and solution.stats.steps <= 25
    close([solution.value, pair.cost(solution.x)], pair.optimum(), 1e-7)


@pytest.mark.parametrize(
    ("method", "tol"),
    sampled([(mj.MinimaxAIPE(), None), (mj.NPE(1.0), 1e-7), (mj.Extragradient(), 1e-7)], 0, 1),
)
def test_least_top_eigenvalue(method, tol):
    solution = GAME.solve(*GAME.args, method=method, tol=tol)
    assert solution.converged
    close(solution.value, GAME.optimum(), 1e-7)
    close([np.trace(solution.y), np.abs(solution.y - solution.y.T).max()], [1, 0], 1e-14)
    assert np.linalg.eigvalsh(solution.y)[0] >= -1e-15
    gap = GAME.cost(solution.x) - np.einsum("ijk,jk", GAME.args[0], solution.y).min()
    assert gap <= solution.gap <= 1e-7


def test_derivatives_through_a_matrix_of_low_rank():
    def answer(matrices):
        solution = GAME.solve(matrices)
        return solution.x, solution.y, solution.value

    check_grads(answer, GAME.args, order=1, eps=1e-5, atol=1e-4, rtol=1e-4)


@soak
def test_markowitz_against_the_worst_covariance():
    returns, factors = np.linspace(0.5, 1, 5), cases.gaussian(5, 5)
    middle = factors @ factors.T / 5
    width = 0.8 * (1 - np.eye(5)) + 0.05

    def f(w, covariance):
        return w @ covariance @ w - 5 * returns @ w

    sets = {
        "x_set": mj.Polytope(A_eq=np.ones((1, 5)), b_eq=1),
        "y_set": mj.Semidefinite() & mj.Box(middle - width, middle + width),
    }
    solution = mj.minimax_solve(f, np.zeros(5), middle, **sets)
    assert solution.converged
    # By duality, the worst risk is the least support of the box at a matrix above w wᵀ.
    block = cp.Variable((6, 6), PSD=True)
    above, w = block[:5, :5], block[5, :5]
    risk = cp.sum(cp.multiply(middle, above) + cp.multiply(width, cp.abs(above)))
    close(solution.value, optimum(risk - 5 * returns @ w, [block[5, 5] == 1, cp.sum(w) == 1]), 1e-7)
    corner = middle + width * np.sign(np.outer(solution.x, solution.x))
    assert f(solution.x, corner) > solution.value + 1e-3  # so definiteness binds


@soak
def test_the_largest_determinant_within_a_budget():
    budget = mj.Semidefinite() & mj.Polytope(W.reshape(1, 9), 6)
    solution = mj.minimize(lambda x: -jnp.linalg.slogdet(x)[1], np.eye(3), x_set=budget)
    assert solution.converged
    close(solution.x, 2 * np.linalg.inv(W), 1e-7)


@soak
def test_the_likeliest_precision_matrix_from_outside_the_domain():
    def h(k):
        return jnp.trace(W @ k) - jnp.linalg.slogdet(k)[1]

    for start in (np.eye(3), np.zeros((3, 3)), -W):
        solution = mj.minimize(h, start, x_set=mj.Semidefinite())
        assert solution.converged
        close(solution.x, np.linalg.inv(W), 1e-7)


def test_a_batch_of_stacks_with_their_own_traces():
    targets, traces = symmetric(2, 2, 4), np.array([[1.0, 0], [0.3, 20]])

    def project(target, trace):
        return mj.minimize(distance, 0 * target, (target,), x_set=mj.Semidefinite(trace))

    solutions = jax.vmap(project)(targets, traces)
    assert solutions.converged.all() and not solutions.x[0, 1].any()
    for index in (0, 0), (1, 0), (1, 1):
        values, vectors = np.linalg.eigh(targets[index])
        values = traces[index] * cases.project_on_simplex(values / traces[index])
        close(solutions.x[index], vectors * values @ vectors.T, 1e-8)


def test_an_intersection_with_sets_that_know_nothing_of_symmetry():
    target, z = cases.gaussian(4, 4), cp.Variable((4, 4), PSD=True)
    rows = z >= 0, cp.sum(z, 1) == 1, cp.norm(z, axis=0) <= 0.6
    region = mj.Semidefinite() & mj.Simplex() & mj.Ball(0.6, axis=0)
    pair = minimising(distance, (target,), z, cp.sum_squares(z - target) / 2, *rows, x_set=region)
    solution = pair.solve(target)
    assert solution.converged
    close([solution.value, solution.gap], [pair.optimum(), 0], 1e-7)


@pytest.mark.parametrize("method", sampled([mj.ANPE(), mj.ANPE(1.0)], 1), ids=repr)
def test_balls_with_their_own_radii(method):
    target, radii = cases.gaussian(2, 4), np.array([0.1, 0, 9, 0.5])

    def project(target, radii):
        balls = mj.Ball(radii, center=1.0, axis=0)
        return mj.minimize(distance, np.zeros((2, 4)), (target,), x_set=balls, method=method).x

    def exact(target, radii):
        return 1 + (target - 1) * jnp.minimum(1, radii / jnp.linalg.norm(target - 1, axis=0))[None]

    point, change = (target, radii), (cases.gaussian(2, 4, seed=1), np.ones(4))
    close(jax.jvp(project, point, change), jax.jvp(exact, point, change), 1e-8)
