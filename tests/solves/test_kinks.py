"""Kinks as people write them, judged by CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, failing, sampled, soak
from jax.test_util import check_grads

import minimax_jax as mj
from minimax_jax import Status
from testbed import cases, kink_cases
from testbed.kink_cases import minimising, optimum

A, B = kink_cases.regression(40, 10)
LASSO, SVM = kink_cases.lasso(40, 10), kink_cases.svm(40, 4)


def solved(pair):
    solution, best = pair.solve(*pair.args), pair.optimum()
    assert solution.converged and solution.stats.steps <= 30
    close([solution.value, pair.cost(solution.x)], best, 1e-7)
    return solution


def test_lasso_has_exact_zeros():
    solution = solved(LASSO)
    LASSO.optimum()
    close(solution.x, LASSO.x.value, 1e-7)
    np.testing.assert_array_equal(solution.x == 0, np.abs(LASSO.x.value) < 1e-8)
    assert 0 < np.count_nonzero(solution.x) < 10


@soak
def test_support_vector_machine():
    solved(SVM)


@pytest.mark.parametrize("pair", sampled([LASSO, SVM], 0), ids=["lasso", "hinge"])
def test_derivatives(pair):
    def answer(data, weight):
        solution = pair.solve(data, pair.args[1], weight)
        return solution.x, solution.value

    check_grads(answer, pair.args[::2], order=1, eps=1e-6, atol=1e-4, rtol=1e-4)


@soak
def test_a_batch_of_weights_of_either_sign_and_zero():
    penalties = jnp.array([0, 0.1, 100, -0.1])
    solutions = jax.vmap(LASSO.solve, (None, None, 0))(A, B, penalties)
    assert solutions.status.tolist() == [Status.CONVERGED] * 3 + [Status.NOT_CONVEX_CONCAVE]
    close(solutions.x[0], np.linalg.lstsq(A, B)[0], 1e-9)
    close(solutions.value[1], LASSO.optimum(), 1e-9)
    assert not solutions.x[2].any()


@soak
def test_least_absolute_deviations():
    x = cp.Variable(10)
    solved(minimising(lambda x: jnp.sum(jnp.abs(A @ x - B)), (), x, cp.norm1(A @ x - B)))


@soak
def test_the_best_cubic_for_an_exponential():
    t, c = np.linspace(0, 1, 41), cp.Variable(4)
    powers, values = np.vander(t, 4), np.exp(2 * t)
    error = cp.norm_inf(powers @ c - values)
    solution = solved(minimising(lambda c: jnp.max(jnp.abs(powers @ c - values)), (), c, error))
    close(solution.value, 0.014986)


@pytest.mark.parametrize("radius", [1.0, 20.0])
def test_robust_least_squares_off_and_at_the_tip(radius):
    def worst_case(x, radius):
        return jnp.linalg.norm(A @ x - B) + radius * jnp.linalg.norm(x)

    x = cp.Variable(10)
    solution = solved(
        minimising(worst_case, (radius,), x, cp.norm(A @ x - B) + radius * cp.norm(x))
    )
    assert solution.x.any() == (radius == 1)


def test_hinge_losses_under_the_other_players_class_weights():
    features, labels = cases.synthetic_samples(40, 4)
    members = np.stack([labels > 0, labels < 0])
    averages = members / members.sum(1, keepdims=True)

    def f(w, shares):
        return shares @ averages @ jax.nn.relu(1 - labels * (features @ w)) + w @ w / 20

    w = cp.Variable(4)
    worst = cp.max(averages @ cp.pos(1 - cp.multiply(labels, features @ w)))
    problem = mj.problems.SaddleProblem(f, np.zeros(4), np.zeros(2), y_set=mj.Simplex())
    solved(kink_cases.playing(problem, w, worst + cp.sum_squares(w) / 20))


def test_a_second_order_cone_with_the_solution_at_its_tip():
    cone, z = mj.Constraint(lambda z: jnp.linalg.norm(z[1:]) - z[0]), cp.Variable(3)
    for target in np.array([[-2, 0.5, 1], [0.5, 3, -1]]):
        model = z, cp.sum_squares(z - target), cp.norm(z[1:]) <= z[0]
        solution = solved(
            minimising(lambda z, c: jnp.sum((z - c) ** 2), (target,), *model, x_set=cone)
        )
        close(solution.x, z.value, 1e-5 if target[0] > 0 else 1e-7)


def test_a_kink_of_the_wrong_sign_counts_only_within_the_set():
    def solve(lower):
        return mj.minimize(lambda x: x**2 - jnp.abs(x), 0.4, x_set=mj.Box(lower, 1.0))

    assert failing(Status.NOT_CONVEX_CONCAVE, solve, -1.0).gap == np.inf
    close(solve(0.1).x, 0.5)


def test_a_failure_names_the_kink_that_was_not_lifted():
    def h(x):
        return x / 3 + (1 + (size := jnp.abs(x - 1))) * jnp.log1p(size)

    solution = jax.jit(lambda x: mj.minimize(h, x))(0.0)
    assert solution.status == Status.STALLED
    line = h.__code__.co_firstlineno + 1
    assert f"abs at test_kinks.py:{line}. Instead, put a new variable" in solution.message


@pytest.mark.parametrize("tol", [1e-9, 1e-4])
def test_a_kink_that_is_cancelled_in_disguise_gives_no_false_answer(tol):
    features, labels = cases.synthetic_samples(40, 4)

    def h(w):
        t = -labels * (features @ w)
        return (
            jnp.sum(jax.nn.relu(t) + jnp.log1p(jnp.exp(jnp.where(t > 0, -t, t)))) + jnp.abs(w).sum()
        )

    w = cp.Variable(4)
    best = optimum(cp.sum(cp.logistic(-cp.multiply(labels, features @ w))) + cp.norm1(w))
    solution = mj.minimize(h, np.ones(4), x_set=mj.Box(-9, 9), tol=tol)
    assert solution.converged and solution.value - best <= solution.gap + 1e-9
