"""`worst_case` in constraints, in f and by itself."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, failing, sampled, soak

from minimax_jax import (
    Ball,
    Box,
    Constraint,
    L1Ball,
    NonNegative,
    Polytope,
    Simplex,
    Status,
    duality_gap,
    minimax_solve,
    minimize,
    worst_case,
)
from testbed import robust_cases
from testbed.cases import gaussian
from testbed.robust_cases import FACTORS, SETS

BUDGET, ORIGIN = Box(-1, 1) & L1Ball(2.0), np.zeros(4)


def two_largest(t):
    """The support function of that budget."""
    return jnp.sort(jnp.abs(t))[-2:].sum()


@pytest.mark.parametrize("name", sampled(SETS, "ellipsoid", "budget"))
def test_robust_programs_agree_with_their_duals(name):
    solve, width = robust_cases.solver(name), 1e-4
    for seed in range(3):
        data = robust_cases.data(6, seed)
        found, (optimum, prices) = solve(data), robust_cases.reference(name, data)
        assert found.converged
        assert found.stats.steps <= 40
        close(found.value, optimum, 1e-7)
        close(found.x_multipliers[1]["ub"], prices, 1e-4)
        slope = jax.grad(lambda r, data=data: solve(data._replace(radius=r)).value)(data.radius)
        nearby = (data._replace(radius=data.radius + h) for h in (width, -width))
        above, below = (robust_cases.reference(name, own)[0] for own in nearby)
        close(slope, (above - below) / (2 * width), 1e-4)


@soak
@pytest.mark.parametrize("name", ["ellipsoid", "budget"])
def test_a_batch_of_radii(name):
    data, radii = robust_cases.data(3), np.array([0, 0.1, 1])
    solve = jax.jit(jax.vmap(lambda r: robust_cases.solver(name)(data._replace(radius=r))))
    found = solve(radii)
    assert found.converged.all()
    close(found.value, [robust_cases.reference(name, data._replace(radius=r))[0] for r in radii])


@soak
@pytest.mark.parametrize("name", ["box", "ellipsoid", "budget", "simplex"])
def test_robust_programs_in_float32(name, float32):
    data = robust_cases.data(6)
    found = robust_cases.solver(name)(jax.tree.map(jnp.asarray, data))
    assert found.converged
    close(found.value, robust_cases.reference(name, data)[0], 1e-3)


@pytest.mark.parametrize("name", sampled(SETS, "box", "ellipsoid", "simplex", "polytope"))
def test_the_value_by_itself_and_its_derivatives(name):
    def value(t, radius):
        return worst_case(lambda u: 3 + t @ u, jnp.zeros(FACTORS), SETS[name][0](radius))

    def by_hand(t, radius):
        bound, limits = SETS[name][1](cp.Constant(t), radius)
        options = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11}
        return 3 + cp.Problem(cp.Minimize(bound), limits).solve(cp.CLARABEL, **options)

    t, dt, h = *gaussian(2, FACTORS, seed=1), 1e-4
    found, (by_slope, by_radius) = jax.value_and_grad(value, (0, 1))(t, 0.4)
    close(found, by_hand(t, 0.4))
    above, below = (by_hand(t + step * dt, 0.4 + step) for step in (h, -h))
    close(by_slope @ dt + by_radius, (above - below) / (2 * h), 1e-5)


@soak
def test_empty_and_unbounded_sets():
    def value(slope, limit):
        sets = NonNegative() & Polytope(np.array([[1.0, 0]]), limit[None])
        return worst_case(lambda u: u @ slope, jnp.zeros(2), sets)

    slopes, limits = jnp.array([[1, -1.0], [1, 1], [1, -1]]), jnp.array([2, 2, -1.0])
    close(jax.vmap(value)(slopes, limits), [2, np.inf, -np.inf])


@soak
def test_both_players_may_face_one():
    A, c = gaussian(4, 4, seed=2), gaussian(4, seed=3)

    def game(risk):
        def f(x, y):
            return risk(x - c) + x @ A @ y + x @ x - y @ y - risk(y + c) / 2

        return f

    f = game(lambda t: worst_case(lambda u: u @ t, ORIGIN, BUDGET))
    found, x, y = minimax_solve(f, ORIGIN, ORIGIN), cp.Variable(4), cp.Variable(4)
    assert found.converged
    close(found.value, game(two_largest)(found.x, found.y))
    for own, slope, shift, weight, answer in (
        (x, A @ found.y, -c, 1, found.x),
        (y, -found.x @ A, c, 0.5, found.y),
    ):
        risk = weight * cp.sum_largest(cp.abs(own + shift), 2)
        cp.Problem(cp.Minimize(risk + np.asarray(slope) @ own + cp.sum_squares(own))).solve(
            cp.CLARABEL
        )
        close(answer, own.value, 1e-5)


@soak
def test_the_gap_of_any_pair():
    c = gaussian(4, seed=3)

    def f(x, y):
        return worst_case(lambda u: u @ (x - c), ORIGIN, BUDGET) - y**2

    lower, _ = duality_gap(f, ORIGIN, 1.0)
    close(lower, two_largest(c) + 1)


@soak
def test_one_with_the_wrong_sign_is_not_convex():
    def f(x):
        return x @ x - worst_case(lambda u: u @ x, ORIGIN, BUDGET)

    failing(Status.NOT_CONVEX_CONCAVE, minimize, f, ORIGIN)


@soak
def test_a_worst_loss_over_weights_and_a_pytree_of_sets():
    A, b = gaussian(6, 2, seed=4), gaussian(6, seed=5)
    sets = {"weights": Simplex() & Box(0, 0.25), "noise": Ball(0.3)}

    def f(x):
        u0 = {"weights": jnp.zeros(6), "noise": jnp.zeros(2)}
        return worst_case(lambda u: u["weights"] @ (A @ x - b) ** 2 + u["noise"] @ x, u0, sets)

    found, x = minimize(f, jnp.zeros(2)), cp.Variable(2)
    goal = cp.sum_largest(cp.square(A @ x - b), 4) / 4 + 0.3 * cp.norm(x)
    assert found.converged
    close(found.value, cp.Problem(cp.Minimize(goal)).solve(cp.CLARABEL))


@soak
def test_limits_that_no_point_meets_are_infeasible():
    risk = Constraint(lambda x: worst_case(lambda u: u @ (x - 2) - 1, ORIGIN, BUDGET))
    failing(Status.INFEASIBLE, minimize, jnp.sum, ORIGIN, x_set=Box(0, 1) & risk)
