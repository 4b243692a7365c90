"""Variational inequalities and Nash games, judged by published answers, plants and differences."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close, failing, sampled, soak

import minimax_jax as mj
from minimax_jax import Status, nash_solve, vi_solve
from testbed import equilibria
from testbed.cases import gaussian
from testbed.equilibria import KNOWN

TURN = gaussian(4, 4) - gaussian(4, 4).T + np.eye(4) / 10
PUSH = 3 * gaussian(4, seed=1)


def flat(solution):
    return jnp.hstack(jax.tree.leaves((solution.x, solution.value, solution.x_multipliers)))


def check_derivatives(solve, t, tolerance=1e-6):
    def answer(t):
        return flat(solve(t))

    difference = (answer(t + 1e-4) - answer(t - 1e-4)) / 2e-4
    assert np.abs(difference).max() > 0.01
    for mode in jax.jacfwd, jax.jacrev:
        close(mode(answer)(t), difference, tolerance * np.abs(difference).max())


@pytest.mark.parametrize(
    "name", sampled(KNOWN, "five firms", "capped firms by losses", "river basin", "A17", "Braess")
)
def test_published_equilibria(name):
    known = KNOWN[name]
    solution = known.solve()
    assert solution.converged and solution.stats.steps <= 30 and solution.y is None
    close(np.array(solution.x), known.x)
    if known.multipliers:
        close(solution.x_multipliers[-1]["ub"], known.multipliers)
    if name == "Braess":  # the multiplier of the first node is the time of a trip
        close(-solution.x_multipliers[-1]["eq"][0], 92)
        assert solution.value is None
    if name == "river basin":
        close(solution.value, equilibria.river_losses(solution.x), 1e-12)


def test_derivatives_of_a_game():
    check_derivatives(equilibria.capped_firms, 1.0)


@pytest.mark.parametrize(
    ("size", "rows", "curved", "hessian"),
    sampled(
        [
            (5, 3, True, "auto"),
            (5, 3, False, "auto"),
            (3, 0, False, "auto"),
            (20, 8, True, "auto"),
            (20, 8, True, "sparse"),
            (20, 0, False, "matrix-free"),
        ],
        0,
    ),
)
def test_planted_solutions_are_found(size, rows, curved, hessian):
    field = equilibria.curved_field if curved else equilibria.planted_field
    solve = jax.jit(lambda data: equilibria.solve_planted(data, field, hessian=hessian))
    cycled = [581, 985, 2052, 2435, 3721, 4016]  # plain predictor-corrector steps do, on some shape
    for seed in [*range(1000 if size < 10 else 200), *cycled]:
        solution = jax.device_get(
            solve(data := equilibria.planted(seed, size, rows, curved=curved))
        )
        assert solution.converged and equilibria.planted_error(data, solution) < 1e-5, seed


def affine(matrix, offset, lower):
    box = mj.Box(np.array(lower, float), None)
    data = np.array(matrix, float), np.array(offset, float)
    return vi_solve(lambda x, M, q: M @ x + q, np.ones(2), data, x_set=box, history=3)


def test_statuses_of_inequalities():
    free, rotation, opposed = [-np.inf] * 2, [[0, 1], [-1, 0]], -np.eye(2)
    solution = affine(opposed, [2, 3], free)
    assert solution.converged and "monotone" not in solution.message
    close(solution.x, [2, 3])
    assert solution.history.value is None and "value" not in repr(solution)
    assert pickle.loads(pickle.dumps(solution)).message == solution.message
    assert affine(np.zeros((2, 2)), [0, 0], free).converged
    close(affine(rotation, [0, 0], free).x, 0)

    # Neither has a solution, but only a monotone F can prove that.
    assert "monotone" not in failing(Status.UNBOUNDED, affine, rotation, [-1, -1], [0, 0]).message
    assert "not monotone" in failing(Status.STALLED, affine, opposed, [-1, -1], [0, 0]).message
    # Far along the null space, F is tiny beside its terms.
    failing(Status.UNBOUNDED, affine, np.ones((2, 2)), [1, -1], free)
    failing(Status.NONFINITE, affine, rotation, [np.nan, 0], free)


def fees(x, fee=3.0, curvature=0.0):
    """Each of twelve firms pays a fee for leaving its output of 1."""
    q = jnp.stack(x)
    return q * (0.3 * np.arange(12) - 20 + q.sum() + curvature * q) + fee * abs(q - 1)


def test_kinks_are_lifted_from_losses_that_are_written_as_one_array():
    def solve(*args):
        return nash_solve(fees, (2.0,) * 12, args, x_set=mj.Box(0, 10))

    solution = solve(3.0, 0.0)
    q = np.array(solution.x)
    slope = 0.3 * np.arange(12) - 20 + q.sum() + q
    assert solution.converged and solution.stats.steps <= 15 and 2 < np.sum(q == 1) < 12
    close(np.where(q == 1, np.maximum(abs(slope) - 3, 0), slope + 3 * np.sign(q - 1)), 0)
    close(solution.value, fees(solution.x), 1e-12)
    for args in (-3.0, 0.0), (3.0, -2.0):
        assert "own variables" in failing(Status.NOT_CONVEX_CONCAVE, solve, *args).message


@soak
def test_the_gap_bounds_what_the_players_could_gain():
    grid = np.linspace(0, 10, 1001)
    for steps in range(4):
        with pytest.warns(RuntimeWarning, match="MAX_STEPS"):
            solution = nash_solve(fees, (2.0,) * 12, x_set=mj.Box(0, 10), max_steps=steps)
        q = np.array(solution.x)
        others = (0.3 * np.arange(12) - 20 + q.sum() - q)[:, None]
        best = (grid * (others + grid) + 3 * abs(grid - 1)).min(1)
        assert np.sum(solution.value - best) <= solution.gap < np.inf


@soak
@pytest.mark.parametrize("kinked", ["both players", "weighted by the other"])
def test_a_game_of_zero_sum_is_a_saddle_point(kinked):
    A = gaussian(4, 3)

    def f(x, y, t):
        smooth = 2 * x @ x - y @ y / 2 + t * x.sum()
        if kinked == "both players":
            return smooth + x @ A @ y + 0.7 * abs(x).sum() - 0.3 * abs(y - 0.1).sum()
        return smooth + y @ jax.nn.relu(0.1 - x @ A)

    def solve(t):
        sets = mj.Reals(), mj.Simplex()
        return nash_solve(lambda z: (f(*z, t), -f(*z, t)), (np.ones(4), np.ones(3)), x_set=sets)

    saddle = mj.minimax_solve(f, np.ones(4), np.ones(3), (0.5,), y_set=mj.Simplex())
    close(flat(solve(0.5))[:9], np.r_[saddle.x, saddle.y, saddle.value, -saddle.value])
    check_derivatives(solve, 0.5)


@soak
def test_losses_have_derivatives_at_the_tips_of_norms():
    def losses(x, t):
        X = jnp.stack(x)
        misfit = jnp.sum((X - np.arange(18).reshape(6, 3) / 6) ** 2, 1) / 2
        return misfit + X @ X.sum(0) / 10 + t * jnp.linalg.norm(X, axis=1)

    check_derivatives(lambda t: nash_solve(losses, (np.ones(3),) * 6, (t,)), 2.0)


@soak
def test_a_kink_between_players_is_named():
    def losses(x):
        return (x[0] - 1) ** 2 + 5 * abs(x[0] - x[1]), (x[1] - 2) ** 2

    assert "only one player" in failing(Status.STALLED, nash_solve, losses, (0.0, 0.0)).message


def robust_excess(x):
    return mj.worst_case(lambda u: u @ x, np.zeros(4), mj.Box(-1, 1) & mj.L1Ball(2.0)) - 1


SETS = {
    "ball": mj.Ball(1.0),
    "balls": mj.Ball(1.0, axis=0),
    "l1": mj.L1Ball(1.0),
    "simplex": mj.Simplex(),
    "tree": mj.Treeplex([(0, 1, 3)]),
    "kinked": mj.Box(-2, 2) & mj.Constraint(lambda x: jnp.sort(abs(x))[-2:].sum() - 1),
    "equality": mj.Box(-2, 2) & mj.Equality(lambda x: x.sum() - 1),
    "robust": mj.Constraint(robust_excess),
    "semidefinite": mj.Semidefinite(1.0),
}


@soak
@pytest.mark.parametrize("name", SETS)
def test_every_set(name):
    """A solution minimises ⟨F there, u⟩."""
    start, x_set = np.ones((2, 2) if name == "semidefinite" else 4), SETS[name]

    def F(x):
        return (TURN @ x.ravel() + PUSH).reshape(x.shape)

    solution = vi_solve(F, start, x_set=x_set)
    least = mj.minimize(jnp.vdot, start, (F(solution.x),), x_set=x_set)
    assert solution.converged and least.converged
    close(np.vdot(F(solution.x), solution.x), least.value)


@soak
@pytest.mark.parametrize("hessian", ["dense", "sparse", "matrix-free"])
def test_derivatives_of_an_inequality(hessian):
    def solve(t):
        x_set = mj.Ball(t) & mj.Box(-0.7, 0.7)
        return vi_solve(lambda x: t * TURN @ x + PUSH, np.ones(4), x_set=x_set, hessian=hessian)

    check_derivatives(solve, 1.0, 1e-5)


def test_a_large_obstacle_problem_is_sparse(caplog):
    F, start, floor = equilibria.obstacle(142)
    with caplog.at_level("INFO", "minimax_jax"):
        solution = vi_solve(F, start, x_set=floor)
    assert "sparse, on the host" in caplog.text
    assert solution.converged and solution.stats.steps <= 40
    assert (
        equilibria.obstacle_error(solution.x, floor.lower, equilibria.obstacle_matrix(142)) < 1e-10
    )


METHODS = [
    mj.AEP(),
    mj.AEP(1),
    mj.LEN(),
    mj.NPE(1),
    mj.LEN(3, 1),
    mj.Extragradient(),
    mj.FirstOrder(optax.sgd(0.5)),
]


@pytest.mark.parametrize("method", sampled(METHODS), ids=lambda method: repr(method)[:20])
def test_methods(method):
    known = KNOWN["five firms by losses"]
    solution = known.solve(method=method)
    assert solution.converged
    close(np.array(solution.x), known.x)


@soak
def test_a_batch_in_float32_with_one_bad_member(float32):
    jax.clear_caches()  # of the float64 copies of NumPy's constants
    solutions = jax.jit(jax.vmap(equilibria.capped_firms))(jnp.array([1, 2, jnp.nan]))
    assert solutions.converged.tolist() == [True, True, False]
    close(np.array(solutions.x)[:, 0], KNOWN["capped firms"].x, 1e-4)
