"""Everyday problems with zeros in the solution or with awkward units, at the default tolerance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SIMPLICES, close, sampled, soak
from scipy.optimize import linprog
from sklearn.linear_model import Lasso

import minimax_jax as mj
from minimax_jax import NonNegative, minimax_solve
from testbed import cases


@pytest.fixture(params=sampled([1e-9, 1e-4], 1), ids=["float64", "float32"])
def accuracy(request):
    with jax.enable_x64(request.param < 1e-6):
        yield request.param


@soak
def test_lasso_has_exact_zeros(accuracy):
    def f(x, y, features, targets):
        return jnp.sum((features @ x - targets) ** 2) / 2 + y @ x

    for seed, weight in enumerate([5.0, 5.0, 20.0, 1e4]):  # the last solution is all zeros
        features = cases.gaussian(50, 20, seed=seed)
        data = features, features[:, :4].sum(1) + 0.1 * cases.gaussian(50)
        solution = minimax_solve(f, np.zeros(20), np.zeros(20), data, y_set=mj.Box(-weight, weight))
        reference = Lasso(weight / 50, fit_intercept=False, tol=1e-14).fit(*data)
        close(solution.x, reference.coef_, accuracy)


def test_linear_programs_in_any_units(accuracy):
    def f(x, y, costs, rows, limits):
        return costs @ x + y @ (rows @ x - limits)

    rng = np.random.default_rng(0)
    rows = rng.normal(size=(20, 30))
    costs, limits = rng.random(30) - rng.random(20) @ rows, rows @ rng.random(30) + rng.random(20)
    optimum = linprog(costs, rows, limits).fun
    for price, amount in ((1, 1), (1e5, 1), (1, 1e5), (1e-4, 1), (1, 1e-4)):
        data, sets = (price * costs, rows, amount * limits), NonNegative()
        solution = minimax_solve(f, np.zeros(30), np.zeros(20), data, x_set=sets, y_set=sets)
        close(solution.value / (price * amount * optimum), 1, accuracy)


@soak
def test_a_polytope_far_from_the_start(accuracy):
    """A transport problem, whose equalities are redundant."""
    rows = np.r_[np.kron(np.eye(2), np.ones(3)), np.kron(np.ones(2), np.eye(3))]
    costs = np.array([4.0, 6, 9, 5, 3, 8])
    optimum = linprog(costs, A_eq=rows, b_eq=[3, 5, 2, 4, 2]).fun
    for unit in (1e-4, 1.0, 1e4, 1e7):
        flows = NonNegative() & mj.Polytope(A_eq=rows, b_eq=unit * np.array([3.0, 5, 2, 4, 2]))
        solution = mj.minimize(jnp.dot, np.zeros(6), (costs,), x_set=flows)
        close(solution.value / (unit * optimum), 1, accuracy)


@soak
def test_large_multipliers_are_no_divergence(accuracy):
    def f(x, y, stiffness):
        return stiffness * x @ x / 2 + y * (x.sum() - 1)

    for stiffness in (1.0, 1e4, 1e6):
        solution = minimax_solve(f, np.zeros(3), 0.0, (stiffness,), x_set=NonNegative())
        close([*solution.x, -solution.y / stiffness], 1 / 3, accuracy)


@soak
def test_a_start_on_a_pole(accuracy):
    solution = mj.minimize(lambda x: jnp.sum(x - jnp.log(x)), np.zeros(3), x_set=NonNegative())
    close(solution.x, 1, accuracy)
    assert solution.stats.steps <= 20


@soak
def test_an_offset_in_the_payoffs(float32):
    payoffs = jnp.array([[1.0, 2], [3, 1]]) + 1e4
    solution = minimax_solve(lambda x, y: x @ payoffs @ y, jnp.ones(2), jnp.ones(2), **SIMPLICES)
    close(solution.x, [2 / 3, 1 / 3], 0.01)  # float32 holds only three digits of the differences


def test_regression_on_calendar_years(float32):
    years = np.arange(1990.0, 2025)
    features, targets = np.c_[np.ones(35), years], (years - 2000) / 2 + cases.gaussian(35)
    solution = mj.minimize(lambda w: jnp.sum((features @ w - targets) ** 2), np.zeros(2))
    np.testing.assert_allclose(solution.x, np.linalg.lstsq(features, targets)[0], rtol=1e-2)


@soak
def test_the_gap_of_an_infeasible_pair_is_infinite():
    payoffs = np.array([[1.0, 2], [3, 1]])
    sets = {"x_set": mj.Simplex(), "y_set": NonNegative() & mj.Polytope(A_eq=[[1, 1]], b_eq=[1])}

    def bracket(x, y):
        return mj.duality_gap(lambda x, y: x @ payoffs @ y, x, y, **sets)

    inside, outside = np.array([0.5, 0.5 + 1e-9]), np.zeros(2)
    assert bracket(outside, inside) == bracket(inside, outside) == (np.inf, np.inf)
    close(bracket(inside, inside)[0], 0.5)
