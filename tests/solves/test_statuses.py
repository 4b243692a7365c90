"""The status matches the answer: right answers converge soon, and wrong ones are flagged."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, failing, sampled, soak
from scipy.optimize import linprog, lsq_linear

import minimax_jax as mj
from minimax_jax import Status
from testbed import cases

either_precision = pytest.mark.parametrize("dtype", sampled([np.float64, np.float32], 1))
may_fail = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def states(inputs, growth, first):
    return jax.lax.scan(lambda s, u: (growth * s + u,) * 2, first, inputs)[1]


def best_bounded_control(growth):
    """The least cost from s₀ = 1.5, over enough stages that the rest cost nothing."""
    steps = np.arange(12)
    response = np.tril(growth ** (steps[:, None] - steps[None]))
    targets = np.r_[-1.5 * growth ** (steps + 1), 0 * steps]
    return 2 * lsq_linear(np.r_[response, np.eye(12)], targets, (-1, 1), "bvls").cost


@may_fail
@pytest.mark.parametrize(("dtype", "stages"), sampled([(np.float32, 30), (np.float64, 60)], 0))
def test_an_unstable_plant_is_solved_or_flagged(dtype, stages):
    def cost(u, growth, unit):
        return unit * jnp.sum(states(u, growth, dtype(1.5)) ** 2 + u**2)

    close(best_bounded_control(1.3), 2.944173)
    for growth in (1.1, 1.2, 1.25, 1.3, 1.35, 1.45, 1.6):
        for unit in (1, 1e-4, 1e4):
            args = dtype(growth), dtype(unit)
            solution = mj.minimize(cost, np.zeros(stages, dtype), args, x_set=mj.Box(-1, 1))
            assert solution.converged or growth > 1.1
            if solution.converged:
                accuracy = 1e-3 if dtype is np.float32 else 1e-5
                close(solution.value / unit / best_bounded_control(growth), 1, accuracy)


@soak
@may_fail
@pytest.mark.parametrize(("dtype", "critical"), [(np.float64, 1.1), (np.float32, 1.04)])
def test_an_unstable_plant_with_a_disturbance_is_solved_or_flagged(dtype, critical):
    def cost(u, w, growth, penalty):
        return jnp.sum(states(u + w, growth, dtype(1)) ** 2 + u**2 - penalty * w**2)

    steps, start = np.arange(200), np.zeros(200, dtype)
    for growth in (0.9, 1.02, 1.03, critical, 1.07, 1.15):
        penalty = 2 * np.linalg.norm(np.tril(growth ** (steps[:, None] - steps[None])), 2) ** 2
        riccati = 0.0
        for _ in steps:
            riccati = growth**2 / (1 / (1 + riccati) + 1 - 1 / penalty)
        solution = mj.minimax_solve(cost, start, start, (dtype(growth), dtype(penalty)))
        assert solution.converged or growth > 1
        if solution.converged:
            close(solution.value, riccati, 1e-3 if dtype is np.float32 else 1e-6)


@soak
@either_precision
@pytest.mark.parametrize(
    ("x_set", "miss"),
    [
        (mj.Polytope(-np.eye(2), -1), lambda x: 1 - x.min()),
        (mj.Constraint(lambda x: jnp.sum((x - 3) ** 2) - 1), lambda x: np.hypot(*(x - 3)) - 1),
    ],
    ids=["polytope", "disc"],
)
def test_finding_a_feasible_point(x_set, miss, dtype):
    solution = mj.minimize(lambda x: 0 * x.sum(), np.zeros(2, dtype), x_set=x_set)
    assert miss(solution.x) <= 10 * np.finfo(dtype).eps and solution.stats.steps <= 40


@soak
def test_a_variable_that_the_objective_ignores():
    x_set = mj.Polytope([[-1, 0], [0, 1], [1, -1]], [-1, 10, -3]) & mj.NonNegative()
    solution = mj.minimize(lambda x: x[0], np.zeros(2), x_set=x_set)
    close(solution.value, 1, 1e-10)
    assert solution.stats.steps <= 25


@soak
@pytest.mark.parametrize(
    ("dtype", "limits"), [(np.float32, (1e6, 1e12, 1e20, 3e38)), (np.float64, (1e20, 1e160, 1e308))]
)
def test_a_huge_limit_is_as_good_as_none(dtype, limits):
    for limit in limits:
        x_set = mj.Polytope([[-1], [1]], np.array([-1, limit], dtype))
        solution = mj.minimize(jnp.square, dtype(0), x_set=x_set)
        close(solution.x, 1, 1e-4 if dtype is np.float32 else 1e-10)
        assert solution.stats.steps <= 20


@soak
def test_hinge_losses_as_slack_variables():
    features, labels = cases.synthetic_samples(60, 4)
    classes = np.stack([labels > 0, labels < 0]) / 30

    def f(x, weights):
        return x["w"] @ x["w"] / 20 + weights @ classes @ x["slack"]

    def margins(x):
        hinge = 1 - labels * (features @ x["w"] + x["b"]) - x["slack"]
        return jnp.concatenate([hinge, -x["slack"]])

    start = {"w": np.zeros(4), "b": 0.0, "slack": np.zeros(60)}
    sets = {"x_set": mj.Constraint(margins), "y_set": mj.Simplex()}
    solution = mj.minimax_solve(f, start, np.ones(2), **sets)
    w, b = cp.Variable(4), cp.Variable()
    worst = cp.max(classes @ cp.pos(1 - cp.multiply(labels, features @ w + b)))
    close(solution.value, cp.Problem(cp.Minimize(cp.sum_squares(w) / 20 + worst)).solve("CLARABEL"))
    assert solution.stats.steps <= 50


@pytest.mark.parametrize(("status", "steps"), [(Status.INFEASIBLE, 100), (Status.MAX_STEPS, 2)])
def test_a_failure_at_an_infeasible_point_shows_the_violation(status, steps):
    rows, limits = np.array([[1.0, 1], [-1, 0], [0, -1]]), np.array([1.0, -2, -2])
    options = {"x_set": mj.Polytope(rows, limits), "max_steps": steps}
    solution = failing(status, mj.minimize, lambda x: 0 * x.sum(), np.zeros(2), **options)
    violation = np.linalg.norm(np.maximum(rows @ solution.x - limits, 0))
    assert 1.7 < violation <= min(solution.residual * (1 + 1e-12), np.hypot(2, 2))
    assert f"violates the constraints by {violation:.2g}" in solution.message
    assert "tol" not in solution.message.replace("tolerance", "")


def test_a_failed_minimisation_returns_its_least_value():
    def kinked(x):
        return jnp.where(x**3 > 27, x - 3, 3 - x)  # a curved condition hides the kink

    solution = failing(Status.STALLED, mj.minimize, kinked, 0.0, history=2_000)
    assert solution.value == solution.history.value.min()
    close(solution.x, 3)


@either_precision
def test_logistic_regression_on_separable_data(dtype):
    def loss(w, features, labels, decay):
        return jnp.mean(cases.logistic_losses(w, features, labels)) + decay * w @ w

    features = cases.gaussian(50, 3).astype(dtype)
    labels, start = np.sign(features.sum(1)), np.zeros(3, dtype)
    for unit in (1, 1e3, 1e-3):
        args = dtype(unit) * features, labels, dtype(0)
        solution = failing(Status.UNBOUNDED, mj.minimize, loss, start, args)
        assert "no minimiser" in solution.message and solution.stats.steps <= 100
        assert (labels * (features @ solution.x) > 0).all()
    assert mj.minimize(loss, start, (features, labels, dtype(1e-7))).converged


@soak
@either_precision
def test_a_distant_solution_on_a_straight_slope_is_found(dtype):
    for shift in (1e2, 1e4, 1e6):
        solution = mj.minimize(lambda x, c: jnp.hypot(1, x - c), dtype(0), (dtype(shift),))
        close(solution.x / shift, 1, 1e-4)


@soak
@either_precision
def test_a_distant_bend_is_not_taken_for_a_runaway(dtype):
    solve = jax.jit(lambda c: mj.minimize(lambda x: jnp.hypot(1, x - c) + 0.6 * (x - c), dtype(0)))
    for shift in np.geomspace(1e5, 1e8, 40, dtype=dtype):
        solution = solve(shift)
        # float32 cannot resolve the bend, so it may stall there.
        assert solution.converged or (dtype is np.float32 and solution.status == Status.STALLED)
        close(solution.x, shift - 0.75, 1e-5 * shift if dtype is np.float32 else 1e-3)


@soak
def test_a_runaway_along_a_bend_is_unbounded():
    def loss(x, rows, costs):
        return jnp.sum(jnp.hypot(1, rows @ x - 1)) + costs @ x

    solve = jax.jit(lambda *args: mj.minimize(loss, np.zeros(12), args).status)
    data = (cases.gaussian(9, 12, seed=seed) for seed in range(20))
    statuses = [int(solve(table[1:], table[0])) for table in data]
    assert set(statuses) <= {Status.UNBOUNDED, Status.STALLED}
    assert statuses.count(Status.UNBOUNDED) >= 16


@soak
def test_programs_without_a_solution():
    rng, start = np.random.default_rng(0), np.zeros(12)

    def lagrangian(x, y, costs, rows, limits):
        return costs @ x + y @ (rows @ x - limits)

    for kind in ("infeasible", "unbounded") * 20:
        costs, rows = rng.normal(size=12), rng.normal(size=(8, 12))
        limits = rows @ rng.random(12) + rng.random(8)
        if kind == "infeasible":
            costs, rows[0], limits[0] = abs(costs), -rows[1:].sum(0), -limits[1:].sum() - 1
        else:
            costs[0], rows[:, 0] = -costs[1:].sum() - 1, -rows[:, 1:].sum(1) - rng.random(8)
        assert kind in linprog(costs, rows, limits).message
        status, x_set = Status[kind.upper()], mj.Polytope(rows, limits) & mj.NonNegative()
        failing(status, mj.minimize, jnp.dot, start, (costs,), x_set=x_set)
        sets, data = {"x_set": mj.NonNegative(), "y_set": mj.NonNegative()}, (costs, rows, limits)
        failing(Status.UNBOUNDED, mj.minimax_solve, lagrangian, start, np.zeros(8), data, **sets)


@soak
@either_precision
@pytest.mark.parametrize("rows", [40, 5], ids=["tall", "wide"])
def test_a_value_of_zero_is_no_obstacle(rows, dtype):
    features, planted = cases.gaussian(rows, 8).astype(dtype), cases.gaussian(8).astype(dtype)

    def loss(w, targets):
        return jnp.sum((features @ w - targets) ** 2)

    for unit in (1e-6, 1, 1e3):
        targets = dtype(unit) * features @ planted
        solution = mj.minimize(loss, np.zeros(8, dtype), (targets,))
        close((features @ solution.x - targets) / unit, 0, 1e3 * np.finfo(dtype).eps)
