import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import (
    SIMPLICES,
    close,
    distance_to,
    q,
    sampled,
    soak,
)
from jax.test_util import check_grads
from scipy.special import softmax

import minimax_jax as mj
from minimax_jax import minimax_solve, problems
from testbed import cases


def through_args(a, **options):
    return minimax_solve(q, 0.0, 0.0, (a,), **options).x


@soak
def test_args_closures_and_batches():
    close(jax.grad(through_args)(3.0), 0.5)
    close(jax.grad(lambda a: minimax_solve(lambda x, y: q(x, y, a), 0.0, 0.0).x)(3.0), 0.5)
    close(jax.jit(jax.vmap(jax.grad(through_args)))(jnp.arange(3.0)), 0.5)


def test_closure_over_a_traced_integer():
    def x(a, n):
        return minimax_solve(lambda x, y: q(x, y, a * n), 0.0, 0.0).x

    close(jax.jit(jax.grad(x))(1.0, 3), 1.5)


@pytest.mark.parametrize(
    ("outer", "inner"), sampled(list(itertools.product([jax.jacfwd, jax.jacrev], repeat=2)), 2)
)
def test_second_derivatives_in_every_order(outer, inner):
    close(jax.jit(outer(inner(lambda a: through_args(a**2))))(1.5), 1)


@soak
@pytest.mark.parametrize("method", [mj.NPE(1.0), mj.Extragradient()], ids=repr)
def test_every_kind_of_method_has_the_same_derivative(method):
    close(jax.jit(jax.grad(lambda a: through_args(a, method=method)))(3.0), 0.5)


@soak
def test_an_active_bound():
    def answer(upper):
        solution = minimax_solve(q, 0.0, 0.0, (4.0,), x_set=mj.Box(0, upper))
        return solution.x, solution.value

    close(jax.jit(jax.jacrev(answer))(1.0), [1, -2])


@soak
def test_entropy_on_a_simplex_even_near_its_boundary():
    def f(x, y, b):
        return b * x[0] + x @ jnp.log(x) - y**2

    slope = jax.jit(jax.grad(lambda b: minimax_solve(f, [1, 1], 0, (b,), x_set=mj.Simplex()).x[0]))
    for b in (0.0, 12.0):
        np.testing.assert_allclose(slope(b), -0.25 / np.cosh(b / 2) ** 2, rtol=1e-3)


@jax.jit
def game_derivatives(payoffs):
    def answer(payoffs):
        solution = problems.matrix_game(payoffs).solve()
        return solution.x, solution.value, solution.y

    return jax.jacrev(answer)(payoffs), answer(payoffs)


def test_games():
    (dx, dvalue, _), _ = game_derivatives(jnp.array([[1.0, 2], [3, 4]]))
    close(dx, 0)
    close(dvalue, [[0, 1], [0, 0]])
    # Matching pennies has value 0, where the payoff matrix is singular.
    (dx, dvalue, _), _ = game_derivatives(jnp.array([[1.0, -1], [-1, 1]]))
    close(dx[0], np.array([[-1, 1], [-1, 1]]) / 8)
    close(dvalue, 0.25)


def test_non_unique_solution_has_a_value_gradient_but_no_other():
    (dx, dvalue, _), (x, _, y) = game_derivatives(jnp.zeros((2, 2)))
    close(dvalue, np.outer(x, y))
    assert np.isnan(dx).any()


@soak
def test_an_interior_entry_whose_field_is_only_rounding():
    def x(a):
        return minimax_solve(lambda x, y: y * (x - a) - y**2 / 2, 0.5, 0.5, x_set=mj.Box(-1, 1)).x

    close(jax.jit(jax.vmap(jax.grad(x)))(jnp.array([0, 0.3, 0.6, 0.95, -0.8])), 1)


@soak
def test_degenerate_assignments_that_nearly_tie(float32):
    sums = np.vstack([np.kron(np.eye(6), np.ones(6)), np.kron(np.ones(6), np.eye(6))])
    plans = mj.NonNegative() & mj.Polytope(A_eq=sums, b_eq=np.ones(12))

    def score(costs):
        return np.cos(np.arange(36)) @ mj.minimize(costs.dot, jnp.ones(36) / 6, x_set=plans).x

    costs = np.random.default_rng(0).normal(size=(4096, 36))
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(score)))(costs), 0, atol=1e-3)


@soak
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_failed_solve_near_a_vertex_has_no_derivative(mode):
    def x(costs):
        return mj.minimize(costs.dot, jnp.full(2, 0.5), x_set=mj.Box(0, 1), max_steps=1).x

    assert np.isnan(jax.jit(mode(x))(jnp.array([1.0, -2]))).all()


@soak
def test_centre_of_a_ball():
    def x(c):
        return minimax_solve(distance_to, jnp.zeros(2), 0.0, (c,), x_set=mj.Ball()).x

    close(jax.jit(jax.jacfwd(x))(jnp.zeros(2)), np.eye(2))


def test_failed_solve_has_nan_derivatives_that_can_be_masked():
    def loss(a, steps):
        solution = minimax_solve(q, 0.0, 0.0, (a,), max_steps=steps)
        masked = jnp.where(solution.converged, solution.x + solution.value, 0)
        return solution.x, solution.value, masked

    dx, dvalue, masked = jax.jit(jax.jacrev(loss))(3.0, 0)
    assert np.isnan(dx) and np.isnan(dvalue) and masked == 0


TARGET, COUPLING = np.array([1.5, -1.0, 0.4, 0.05]), cases.gaussian(4, 2) / 5
# Each set has active and inactive constraints at the solution.
SETS = {
    "Reals": lambda t: mj.Reals(),
    "NonNegative": lambda t: mj.NonNegative(),
    "Box": lambda t: mj.Box(-t / 3, t / 2),
    "Ball": lambda t: mj.Ball(t / 2, center=t / 10),
    "L1Ball": lambda t: mj.L1Ball(t * 0.8, center=t / 20),
    "Simplex": lambda t: mj.Simplex(1.5 * t),
    "Treeplex": lambda t: mj.Treeplex([[0, 1, 1], [1, 2, 2]]) & mj.Box(0, t * np.r_[2, 2, 0.6, 2]),
    "Polytope": lambda t: mj.Polytope(t * np.eye(4)[:2], [0.3, 1], [[0, 1, t, 1]], [t]),
    "Constraint": lambda t: mj.Constraint(
        lambda z: jnp.stack([jnp.sum(jnp.cosh(z)) - 4.2 * t, z[0] - 5])
    ),
    "intersection": lambda t: mj.Simplex(t) & mj.Box(0, 0.6 * t) & mj.Ball(2),
}


def coupled(x, y, target):
    return jnp.sum(jnp.cosh(x - target)) + x @ COUPLING @ y - jnp.sum(jnp.cosh(y))


def answer_on(name, **options):
    def answer(target, t):
        s = minimax_solve(
            coupled, np.zeros(4), np.zeros(2), (target,), x_set=SETS[name](t), tol=1e-12, **options
        )
        return jnp.concatenate([s.x, s.y, s.value[None]])

    return answer


@pytest.mark.parametrize("name", sampled(SETS, "L1Ball", "Constraint"))
def test_against_finite_differences_to_second_order(name):
    answer = answer_on(name)
    check_grads(
        answer, (TARGET, np.ones(())), order=2, modes=["rev"], eps=1e-5, atol=1e-5, rtol=1e-5
    )


@pytest.mark.parametrize(
    "name", sampled(["Box", "Ball", "L1Ball", "Simplex", "Polytope", "Constraint"], 4)
)
def test_matrix_free_against_finite_differences(name):
    answer = answer_on(name, hessian="matrix-free")
    check_grads(
        answer, (TARGET, np.ones(())), order=1, modes=["fwd"], eps=1e-4, atol=1e-5, rtol=1e-5
    )


@soak
def test_with_an_eliminated_block():
    features, labels = cases.synthetic_samples(1500, 4)

    @jax.jit
    def weights(penalty):
        data = features, labels
        return (
            problems.robust_learning(cases.logistic_losses, np.zeros(4), data, penalty=penalty)
            .solve()
            .x
        )

    check_grads(weights, (0.5,), order=1, modes=["rev"], eps=1e-5, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("temperature", [1.0, 0.01, 1e-5])
def test_with_an_eliminated_block_of_any_stiffness(temperature):
    payoffs, change = cases.gaussian(2, 70, 70)

    def strategies(payoffs):
        solution = problems.entropic_game(payoffs, temperature).solve(tol=1e-13)
        return solution.x, solution.y

    (x, y), actual = jax.jvp(strategies, (payoffs,), (change,))
    # Differentiate x = softmax(−Ay/τ) and y = softmax(Aᵀx/τ).
    responses = softmax(-payoffs @ y / temperature), softmax(x @ payoffs / temperature)
    x_slope, y_slope = ((np.diag(p) - np.outer(p, p)) / temperature for p in responses)
    system = np.block([[np.eye(70), x_slope @ payoffs], [-y_slope @ payoffs.T, np.eye(70)]])
    expected = np.linalg.solve(system, np.r_[-x_slope @ change @ y, y_slope @ (x @ change)])
    close(np.concatenate(actual), expected, 1e-9 / temperature)


@soak
def test_float32(float32):
    def first_probability(payoffs):
        return problems.entropic_game(payoffs, 0.5).solve().x[0]

    payoffs = cases.gaussian(3, 3)
    single = jax.jit(jax.grad(first_probability))(payoffs)
    with jax.enable_x64(True):
        close(single, jax.jit(jax.grad(first_probability))(payoffs), 1e-4)


@soak
def test_nearly_degenerate_games_have_a_derivative(float32):
    """Within the tolerance, about one of these games in ten has two plausible supports."""
    games = jnp.asarray(cases.gaussian(40, 48, 48))
    gradients = jax.vmap(jax.grad(lambda a: jnp.sum(problems.matrix_game(a).solve().x ** 2)))(games)
    assert np.isfinite(gradients).all()
    # Scaling a game changes no strategy.
    close(jnp.sum(gradients * games, (1, 2)) / jnp.abs(gradients).sum((1, 2)), 0, 1e-4)


@soak
def test_payoffs_are_recovered_from_equilibria():
    truth, bonuses = cases.gaussian(3, 3), cases.gaussian(12, 3, 3, seed=1)

    def equilibria(payoffs):
        solution = jax.vmap(lambda bonus: problems.entropic_game(payoffs + bonus, 1.0).solve())(
            bonuses
        )
        return jnp.concatenate([solution.x, solution.y])

    optimiser = optax.adam(0.1)

    @jax.jit
    def fit():
        observed = equilibria(truth)

        def step(carry, _):
            payoffs, state = carry
            gradient = jax.grad(lambda p: jnp.sum((equilibria(p) - observed) ** 2))(payoffs)
            updates, state = optimiser.update(gradient, state)
            return (optax.apply_updates(payoffs, updates), state), None

        start = jnp.zeros((3, 3))
        return jax.lax.scan(step, (start, optimiser.init(start)), length=400)[0][0]

    fitted = fit()
    close(fitted - fitted.mean(), truth - truth.mean(), 1e-3)  # a constant changes no equilibrium


def test_memory_does_not_grow_with_the_steps():
    def x(payoffs, steps):
        return minimax_solve(
            lambda x, y: x @ payoffs @ y, np.ones(5), np.ones(5), max_steps=steps, **SIMPLICES
        ).x

    def stored(steps):
        pullback = jax.eval_shape(lambda a: jax.vjp(lambda a: x(a, steps), a)[1], np.eye(5))
        return sum(leaf.size for leaf in jax.tree.leaves(pullback))

    assert stored(10) == stored(10_000) < 1000
