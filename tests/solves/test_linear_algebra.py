import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    close,
    failing,
    finish,
    sampled,
    soak,
    start_python,
)
from scipy.optimize import lsq_linear

import minimax_jax as mj
from testbed import cases


@soak
def test_a_constant_hessian_is_evaluated_once():
    case = cases.game(np.triu(cases.gaussian(70, 70)) - np.triu(cases.gaussian(70, 70)).T)
    solution = case.problem.solve(tol=1e-10)  # a symmetric game: its Schur complement is singular
    assert case.check(solution.x, solution.y) <= 1e-10
    assert solution.stats.hessians == 1 < solution.stats.factorizations <= 25


SQUARE = cases.gaussian(200, 220)
GAMES = {
    "Gaussian": SQUARE,
    "rank 3": SQUARE[:, :3] @ SQUARE[:3],
    "offset": SQUARE + 1e4,
    "repeated strategies": np.tile(SQUARE[:20, :22], (10, 10)),
    "rows of unlike sizes": SQUARE * np.geomspace(1e-3, 1e3, 200)[:, None],
    "beyond float32": SQUARE * 1e60,
    "below float32": SQUARE * 1e-60,
    "pure solution": SQUARE + 10 * np.add.outer(np.arange(200), np.arange(220)),
}


@pytest.mark.parametrize("payoffs", GAMES.values(), ids=GAMES)
def test_float32_factors_cost_no_accuracy(payoffs):
    solution = mj.problems.matrix_game(payoffs).solve()
    assert cases.game_gap(payoffs, solution.x, solution.y) <= 1e-10 * np.abs(payoffs).max()
    assert solution.stats.steps <= 25


@soak
def test_each_game_of_a_sharded_batch_chooses_its_own_precision():
    def solve(payoffs):
        return mj.problems.matrix_game(payoffs).solve()

    mesh = jax.make_mesh((1,), ("data",), (jax.sharding.AxisType.Auto,))
    batch = jax.shard_map(
        jax.vmap(solve), mesh=mesh, in_specs=jax.P("data"), out_specs=jax.P("data")
    )
    games = np.stack([GAMES["Gaussian"], GAMES["rank 3"], np.nan * SQUARE])
    solutions = jax.jit(batch)(games)
    assert solutions.converged.tolist() == [True, True, False]
    for payoffs, x, y in zip(games[:2], solutions.x, solutions.y, strict=False):
        assert cases.game_gap(payoffs, x, y) <= 1e-9
    stats = solutions.stats
    assert stats.factorizations[0] <= stats.steps[0] + 2


@pytest.mark.parametrize(
    ("case", "method"),
    sampled(
        [
            (cases.game(cases.gaussian(20, 30)), mj.MinimaxAIPE()),
            (cases.entropic_game(cases.gaussian(30, 30), 0.01), mj.LEN()),
            (cases.robust_logistic(*cases.breast_cancer()), mj.NPE()),
            (cases.cubic_bilinear(10), mj.NPE(rho=0.005)),
        ],
        1,
    ),
    ids=["game", "entropic", "robust logistic", "cubic-bilinear"],
)
def test_matrix_free(case, method):
    solution = case.problem.solve(hessian="matrix-free", method=method, tol=1e-8)
    assert case.check(solution.x, solution.y) <= 1e-8
    assert solution.stats.hessians == solution.stats.factorizations == 0
    assert solution.stats.hessian_products > solution.stats.steps


@soak
def test_matrix_free_stores_no_row_for_each_simplex():
    target = cases.gaussian(20_000, 10)
    x_set = mj.Simplex() & mj.Box(0, 0.5)
    solve = jax.jit(lambda t: mj.minimize(lambda x: jnp.sum(jnp.cosh(x - t)), t, x_set=x_set))
    compiled = solve.lower(target).compile({"xla_disable_hlo_passes": ""})
    assert compiled.memory_analysis().temp_size_in_bytes < 2**29


@pytest.mark.parametrize(("condition", "count"), sampled([(1, 70), (1, 80), (1e8, 80)], 1, 2))
def test_free_multipliers_of_any_conditioning(condition, count):
    left, right = (np.linalg.qr(cases.gaussian(80, 80, seed=seed))[0] for seed in (1, 2))
    rows = (left * np.geomspace(1, 1 / condition, 80)) @ right.T
    rows, planted = rows[:count, :70], cases.gaussian(70, seed=3)

    def lagrangian(x, y, rows):
        return jnp.sum(jnp.cosh(x - planted)) + (x - planted) @ (y @ rows) + jnp.sum(x) * 1e-3

    solution = mj.minimax_solve(lagrangian, np.zeros(70), np.zeros(count), (rows,), tol=1e-8)
    x, y = np.asarray(solution.x), np.asarray(solution.y)
    assert (
        np.linalg.norm(np.r_[np.sinh(x - planted) + y @ rows + 1e-3, rows @ (x - planted)]) <= 1e-8
    )
    assert solution.stats.steps <= 30
    fell_back = solution.stats.factorizations > solution.stats.steps
    if condition > 1 or count == 70:  # with merely redundant rows, rounding decides
        assert fell_back == (condition > 1)


def test_very_many_sample_weights():
    case = cases.robust_logistic(*cases.synthetic_samples(40_000, 3))
    solution = case.problem.solve(tol=1e-8)
    assert case.check(solution.x, solution.y) <= 1e-8
    assert solution.stats.steps == solution.stats.factorizations <= 15


def test_minimising_with_a_dense_singular_hessian():
    features, targets = cases.gaussian(100, 150), cases.gaussian(100, seed=1)

    def h(x, sign):
        return sign * jnp.sum((features @ x - targets) ** 2) / 2

    options = {"x_set": mj.Box(-0.1, 0.1), "tol": 1e-9}
    solution = mj.minimize(h, np.zeros(150), (1.0,), **options)
    close(solution.value, lsq_linear(features, targets, (-0.1, 0.1), "bvls").cost, 1e-8)
    failing(mj.Status.NOT_CONVEX_CONCAVE, mj.minimize, h, np.zeros(150), (-1.0,), **options)


@soak
def test_minimising_a_separable_function_needs_no_matrix():
    target = cases.gaussian(20_000)
    solution = mj.minimize(
        lambda x: jnp.sum(jnp.cosh(x - target)), 0 * target, x_set=mj.NonNegative(), hessian="dense"
    )
    close(solution.x, np.maximum(target, 0), 1e-5)


def test_dense_is_refused_past_its_limit():
    with pytest.raises(ValueError, match=r'needs [\d,.]+ GiB.*hessian="matrix-free"'):
        cases.neighbours(300_000).problem.solve(hessian="dense")


LARGE = r"""
import re, sys, jax, numpy as np
from testbed import cases
jax.config.update("jax_enable_x64", True)
case = cases.neighbours(300_000)
def loss(b):
    solution = case.problem.solve(args=(b,), tol=1e-8, hessian=sys.argv[1])
    return solution.x @ solution.x, solution
gradient, solution = jax.jit(jax.grad(loss, has_aux=True))(*case.problem.args)
assert case.check(solution.x, solution.y) <= 1e-8 and np.isfinite(gradient).all()
# Not getrusage, whose peak a child inherits from the test runner.
assert int(re.search(r"VmHWM:\s*(\d+) kB", open("/proc/self/status").read())[1]) < 2 * 2**20
"""


@soak
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("hessian", ["auto", "matrix-free"])
def test_large_problem_and_its_gradient_fit_in_memory(monkeypatch, hessian):
    monkeypatch.setenv("XLA_FLAGS", "")  # as for a user
    finish(start_python("-c", LARGE, hessian))
