"""Smoothed derivatives, against those of barriers that are written out."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, sampled, soak
from jax.flatten_util import ravel_pytree
from scipy import sparse

import minimax_jax as mj
from testbed import barriers, layers
from testbed.cases import gaussian


def flat(solution):
    return jnp.r_[ravel_pytree((solution.x, solution.y))[0], solution.value]


def barrier_problems(case, mu, size):
    """Its point and its optimal value, as a function of the data."""
    near = barriers.central(case, mu)
    return lambda data: jnp.r_[(w := near(data))[: size - 1], case.lagrangian(w, data, mu)]


def nearly(actual, expected, share):
    assert np.isfinite(expected).all()
    close(actual, expected, share * np.abs(expected).max())


@pytest.mark.parametrize("name", sampled(list(barriers.CASES), 0, 3))
def test_both_modes_match_the_barrier(name):
    case = barriers.CASES[name]()

    @jax.jit
    def found(data, mu):
        def solve(data):
            return (answer := flat(case.solve(data, smoothing=mu))), answer

        return jax.jacfwd(solve, has_aux=True)(data), jax.jacrev(solve, has_aux=True)(data)[0]

    (exact, answer), _ = found(case.data, 0.0)
    for mu in (10.0, 1e-2, 1e-5):
        (forward, same), reverse = found(case.data, mu)
        expected = jax.jacfwd(barrier_problems(case, mu, answer.size))(case.data)
        assert np.array_equal(same, answer)
        nearly(forward, expected, 1e-6)
        nearly(reverse, expected, 1e-6)
    nearly(found(case.data, 1e-30)[1], exact, 1e-4)
    (forward, same), reverse = found(case.data, -1.0)
    assert np.array_equal(same, answer) and np.isnan(forward).all() and np.isnan(reverse).all()


@soak
@pytest.mark.parametrize("name", barriers.CASES)
def test_float32(name):
    case = barriers.CASES[name]()
    with jax.enable_x64(False):
        found = jax.jit(jax.jacrev(lambda data, mu: flat(case.solve(data, smoothing=mu))))
        jacobians = {mu: np.asarray(found(case.data, mu)) for mu in (100.0, 1e-2, 1e-9)}
    case = barriers.CASES[name]()  # JAX would go on reading the first one's arrays as float32
    assert np.isfinite(jacobians.pop(1e-9)).all()
    for mu, jacobian in jacobians.items():
        nearly(jacobian, jax.jacfwd(barrier_problems(case, mu, len(jacobian)))(case.data), 2e-3)


@soak
@pytest.mark.parametrize("name", ["LP", "discs", "lasso", "top eigenvalue", "absolute eigenvalues"])
def test_second_derivatives(name):
    case = barriers.CASES[name]()
    found = jax.jit(jax.hessian(lambda data: flat(case.solve(data, smoothing=0.1))))(case.data)
    nearly(found, jax.hessian(barrier_problems(case, 0.1, len(found)))(case.data), 1e-6)


@soak
@pytest.mark.parametrize(
    "options",
    [
        {"method": mj.PrimalDual()},
        {"method": mj.Extragradient(), "tol": 1e-4},
        {"method": mj.NPE(rho=1.0), "tol": 1e-4},
        {"hessian": "matrix-free"},
        {"hessian": "sparse"},
    ],
    ids=["primal-dual", "extragradient", "NPE", "matrix-free", "sparse"],
)
def test_it_does_not_matter_how_the_solution_was_found(options):
    case = barriers.game()
    found = jax.jacrev(lambda data: flat(case.solve(data, smoothing=0.1, **options)))(case.data)
    nearly(found, jax.jacfwd(barrier_problems(case, 0.1, len(found)))(case.data), 1e-6)


def on_the_unit_interval(cost, mu):
    """Where cost = μ/x − μ/(1 − x)."""
    return 2 * mu / (cost + 2 * mu + jnp.sqrt(cost**2 + 4 * mu**2))


@soak
def test_both_bounds_have_multipliers_and_a_fixed_entry_follows_its_bound():
    def found(cost, level):
        box = mj.Box(jnp.array([0, level]), jnp.array([1, level]))
        solution = mj.minimize(lambda x: cost * x.sum(), np.zeros(2), x_set=box, smoothing=0.3)
        return jnp.r_[solution.x, *(solution.x_multipliers[side] for side in ("lower", "upper"))]

    def expected(cost, level):
        x = on_the_unit_interval(cost, 0.3)
        return jnp.array([x, level, 0.3 / x, cost, 0.3 / (1 - x), 0])

    for mode in (jax.jacfwd, jax.jacrev):
        close(mode(found, (0, 1))(2.0, 5.0), jax.jacfwd(expected, (0, 1))(2.0, 5.0))


@soak
@pytest.mark.parametrize("entry", ["vi_solve", "nash_solve"])
def test_equilibria(entry):
    """The first cost is given, and the second is the first player's move."""

    def found(cost):
        options = {"x_set": mj.Box(0, 1), "smoothing": 0.2}
        if entry == "vi_solve":
            return mj.vi_solve(lambda x: (cost + 0 * x[0], x[0]), (0.5, 0.5), **options).x
        return mj.nash_solve(lambda x: (cost * x[0], x[0] * x[1]), (0.5, 0.5), **options).x

    def expected(cost):
        return (x := on_the_unit_interval(cost, 0.2)), on_the_unit_interval(x, 0.2)

    for mode in (jax.jacfwd, jax.jacrev):
        close(mode(found)(-1.0), jax.jacfwd(expected)(-1.0))


@soak
@pytest.mark.parametrize("robust", [False, True])
def test_a_games_losses_on_a_kink(robust):
    """The first player rests at 0 while |target| < 1, and the second follows it."""

    def losses(x, target):
        return (x[0] - target) ** 2 / 2 + jnp.abs(x[0]), (x[1] - x[0]) ** 2 + 3 * x[0]

    def far_limit(x):  # it gives the solver more variables than the user has
        rows = mj.Polytope(np.array([[1.0], [-1.0]]), np.ones(2))
        return mj.worst_case(lambda u: u[0] * x[1], jnp.zeros(1), rows) - 1e4

    def found(target, mu):
        x_set = mj.Constraint(far_limit) if robust else mj.Reals()
        sol = mj.nash_solve(losses, (1.0, 1.0), (target,), x_set=x_set, smoothing=mu)
        return jnp.array(sol.value)

    def expected(target, mu):
        def newton(_, x):  # the barrier's slope for |x| is x / (mu + hypot(mu, x))
            force = lambda x: x - target + x / (mu + jnp.hypot(mu, x))  # noqa: E731
            return x - force(x) / jax.grad(force)(x)

        x = jax.lax.fori_loop(0, 30, newton, 0.0)
        return jnp.array(losses((x, x), target))

    targets = np.array([-0.6, -0.05, 0.05, 0.6])
    for mode in (jax.jacfwd, jax.jacrev):
        both = jax.jit(jax.vmap(mode(lambda *a: (found(*a),) * 2, has_aux=True), (0, None)))
        slopes, values = both(targets, 0.2)
        close(values, np.c_[targets**2 / 2, 0 * targets], 1e-7)
        close(slopes, jax.vmap(mode(expected), (0, None))(targets, 0.2), 1e-6)
        close(both(targets, 0.0)[0], np.c_[targets, 0 * targets], 1e-7)
    close(jax.hessian(found)(0.6, 0.2), jax.hessian(expected)(0.6, 0.2), 1e-5)


@soak
def test_a_batch_of_smoothings_with_a_failed_member():
    def x(cost, mu):
        return mj.minimize(lambda x: cost * x, 0.5, x_set=mj.Box(0, 1), smoothing=mu).x

    costs, mus = jnp.array([1.0, 0.0, 1.0, jnp.nan]), jnp.array([0.5, 0.1, 0.0, 0.1])
    expected = [jax.grad(on_the_unit_interval)(1.0, 0.5), -1 / 0.8, 0, np.nan]
    close(jax.jit(jax.vmap(jax.grad(x)))(costs, mus), expected)
    close(jax.jit(jax.grad(lambda costs: jax.vmap(x)(costs, mus).sum()))(costs), expected)


@soak
@pytest.mark.parametrize("matrix", [np.array, sparse.csr_array])
def test_constraints_that_leave_no_room_and_a_kink_that_costs_nothing(matrix, precision):
    def x(cost, weights):
        rows = mj.Polytope(matrix([[0.0, 1.0, 1.0], [0.0, 0.0, -1.0]]), np.array([1.0, -1.0]))

        def h(x):
            return cost * x.sum() + weights @ jnp.abs(x - 0.3)

        return mj.minimize(h, np.zeros(3), x_set=rows & mj.Box(0, 1), smoothing=0.1).x

    found = jax.jit(jax.jacrev(x))(1.0, np.zeros(3))
    close(found, [jax.grad(on_the_unit_interval)(1.0, 0.1), 0, 0], 1e-4)


@soak
def test_a_large_entry_does_not_disturb_the_others(float32):
    def x(target, rows):
        region = mj.Polytope(rows, np.ones(2)) & mj.NonNegative()
        sol = mj.minimize(lambda x: jnp.sum((x - target) ** 2), target, x_set=region, smoothing=1)
        return sol.x[:4]

    jacobian, rng = jax.jit(jax.jacfwd(x)), np.random.default_rng(0)
    for _ in range(10):
        target, rows = rng.uniform(-0.5, 1.5, 4), np.c_[rng.uniform(0.2, 1, (2, 4)), [0, 0]]
        nearly(jacobian(np.r_[target, 1e4], rows), jacobian(np.r_[target, 1], rows), 0.01)


@soak
def test_a_traced_negative_smoothing_gives_nan_without_inequalities_too():
    def x(target, mu):
        return mj.minimize(lambda x: (x - target) ** 2, 0.0, smoothing=mu).x

    close(jax.jit(jax.vmap(jax.grad(x), (None, 0)))(1.0, jnp.array([1, 0, -1.0])), [1, 1, np.nan])


@soak
def test_a_barrier_that_has_no_minimum_gives_nan():
    def x(cost):
        return mj.minimize(lambda x: cost * x[0], np.ones(2), x_set=mj.NonNegative(), smoothing=1).x

    answer, change = jax.jvp(x, [1.0], [1.0])
    assert np.isfinite(answer).all() and np.isnan(change).all()


@soak
def test_a_sharp_soft_maximum_with_its_barrier_in_f():
    @jax.jit
    def slopes(offsets, sharpness):
        def first_entry(offsets, mu, smoothing):
            def h(x):
                soft = jax.nn.logsumexp(sharpness * (x + offsets)) / sharpness
                return soft - mu * jnp.log(x).sum()

            return mj.minimize(h, np.ones(5), x_set=mj.Simplex(), smoothing=smoothing).x[0]

        return jax.grad(first_entry)(offsets, 0, 0.1), jax.grad(first_entry)(offsets, 0.1, 0)

    for seed, sharpness in itertools.product(range(20), (1e2, 1e4)):
        found, expected = slopes(0.3 * gaussian(5, seed=seed), sharpness)
        assert np.abs(found - expected).max() < 1e-6


@soak
def test_a_game_tree():
    """With one decision each, it is a game on simplices."""
    case = barriers.game()
    trees = {"x_set": mj.Treeplex([(0, 1, 3)]), "y_set": mj.Treeplex([(0, 1, 4)])}

    def found(payoffs):
        starts = np.ones(4), np.ones(5)
        sol = mj.minimax_solve(
            lambda x, y: x[1:] @ payoffs @ y[1:], *starts, **trees, smoothing=0.1
        )
        return flat(dataclasses.replace(sol, x=sol.x[1:], y=sol.y[1:]))

    nearly(
        jax.jacrev(found)(case.data), jax.jacfwd(barrier_problems(case, 0.1, 8))(case.data), 1e-6
    )


@soak
def test_a_shortest_path_teaches_its_costs(float32):
    before, after = layers.learn_costs(lambda costs: layers.shortest_path(costs, smoothing=0.1).x)
    assert before > 0.4 and after < 0.05
