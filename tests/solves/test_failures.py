"""Problems with no answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SIMPLICES, close, distance_to, failing, q, sampled, soak

import minimax_jax as mj
from minimax_jax import Status, minimax_solve
from testbed import cases


@pytest.mark.parametrize("dtype", sampled([np.float64, np.float32], 0))
@pytest.mark.parametrize(
    "f",
    sampled([lambda x, y: x[0] - y**2, lambda x, y: x[0] + (x[0] - x[1]) ** 2 - y**2], 1),
    ids=["linear", "valley"],
)
def test_unbounded(f, dtype):
    solution = failing(Status.UNBOUNDED, minimax_solve, f, np.zeros(2, dtype), dtype(0))
    assert np.isfinite(solution.x).all() and solution.gap == np.inf
    assert solution.stats.steps <= 100


UNIT = {"x_set": mj.Box(0, 1), "y_set": mj.Box(0, 1)}


@pytest.mark.parametrize(
    ("f", "start", "options"),
    sampled(
        [
            (lambda x, y: (x - y) ** 2, 0.5, UNIT),
            (lambda x, y: (x - y) ** 2, 0.5, UNIT | {"method": mj.Extragradient()}),
            (lambda x, y: -q(x, y, 1.0), 0.0, {}),
            (lambda x, y: x @ x - 2.02 * x[0] * x[1] - y @ y, np.zeros(200), {}),
            (lambda x, y: -x @ x - y @ y, np.ones(3), SIMPLICES),
        ],
        1,
        3,
    ),
    ids=["stationary", "first-order", "swapped", "one weak direction", "simplex"],
)
def test_not_convex_concave(f, start, options):
    solution = failing(Status.NOT_CONVEX_CONCAVE, minimax_solve, f, start, start, **options)
    assert solution.gap == np.inf


def test_a_concave_constraint_is_not_certified():
    x_set = mj.Box(-1, 2) & mj.Constraint(lambda x: 0.25 - x * x)
    failing(Status.NOT_CONVEX_CONCAVE, mj.minimize, lambda x: (x + 0.2) ** 2, 1.5, x_set=x_set)


def test_curvature_off_the_affine_hull_does_not_count():
    def f(x, y):
        return x @ x - 5 * jnp.sum(x) ** 2 - y**2

    close(minimax_solve(f, [1.0, 0, 0], 1.0, x_set=mj.Simplex()).x, 1 / 3)


@soak
def test_nan_in_the_data():
    assert failing(Status.NONFINITE, minimax_solve, q, 0.0, 0.0, (np.nan,)).stats.steps == 0


def test_unreachable_tolerance_in_float32(float32):
    case = cases.game(cases.gaussian(20, 20))
    solution = failing(Status.STALLED, case.problem.solve, tol=1e-12)
    assert solution.stats.steps <= 40
    assert case.check(solution.x, solution.y) <= solution.gap <= 1e-5
    assert "x64" in solution.message


@soak
def test_an_unlifted_kink_at_the_solution_stalls_with_a_given_gamma():
    def f(x, y):
        return jnp.where(x**3 > 0.027, x - 0.3, 0.3 - x) + x / 10 - y**2

    method = mj.MinimaxAIPE(gamma=1)
    solution = failing(Status.STALLED, minimax_solve, f, 1.0, 1.0, method=method, tol=1e-8)
    assert solution.stats.steps <= 10_000
    assert f"where at test_failures.py:{f.__code__.co_firstlineno + 1}." in solution.message


EMPTY = {
    "inequalities": mj.Polytope([[1.0, 1], [-1, -1]], [1, -2]),
    "equalities": mj.Polytope(A_eq=[[1.0, 1], [2, 2]], b_eq=[1, 3]),
    "balls": mj.Ball(1) & mj.Ball(1, center=[1.5, 1.5]),
    "capped simplex": mj.Simplex() & mj.Box(0, 0.4),
    "boxes": mj.Box(0, 1) & mj.Box(2, 3),
    "constraint": mj.Constraint(lambda z: z @ z + 1),
}


@pytest.mark.parametrize("name", sampled(EMPTY, "balls"))
def test_empty_sets(name):
    c, x_set = np.zeros(2), EMPTY[name]
    solution = failing(Status.INFEASIBLE, minimax_solve, distance_to, c, 0.0, (c,), x_set=x_set)
    assert solution.stats.steps <= 60 and solution.gap == np.inf


def test_bad_traced_values_give_a_status():
    @jax.jit
    def status(lower, radius, tol):
        sets = {"x_set": mj.Box(lower, 1), "y_set": mj.Ball(radius)}
        return minimax_solve(q, 0.0, 0.0, (1.0,), tol=tol, **sets).status

    assert status(0.0, 1.0, 1e-8) == Status.CONVERGED
    assert status(2.0, 1.0, 1e-8) == status(0.0, -1.0, 1e-8) == Status.INFEASIBLE
    assert status(np.nan, 1.0, 1e-8) == status(0.0, 1.0, np.nan) == Status.NONFINITE
    assert status(0.0, 1.0, -1.0) == Status.STALLED
