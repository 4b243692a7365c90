"""Input as people write it."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SIMPLICES, close, distance_to, q, sampled, soak, summed_q
from jax.scipy.special import entr, xlogy

import minimax_jax as mj
from minimax_jax import minimax_solve
from testbed import cases


@pytest.mark.parametrize("start", sampled([0, [0, 0], np.zeros(2), np.zeros(2, int)], 1), ids=repr)
def test_starts_of_any_kind(start):
    solution = minimax_solve(summed_q, start, start, (1,))
    assert solution.x.shape == np.shape(start)
    close([solution.x, solution.y], 0.5)


@pytest.mark.parametrize(
    ("x64", "x0", "y0", "a", "dtype"),
    sampled(
        [
            (True, np.float32(0), np.float32(0), 1.0, np.float32),
            (False, np.float64(0), np.float64(0), 1.0, np.float32),
            (True, np.float32(0), np.float64(0), 1.0, np.float64),
            (True, np.float32(0), np.float32(0), np.float64(1), np.float64),
        ],
        3,
    ),
)
def test_solves_in_the_promoted_dtype(x64, x0, y0, a, dtype):
    with jax.enable_x64(x64):
        solution = minimax_solve(q, x0, y0, (a,))
    assert solution.x.dtype == solution.y.dtype == solution.value.dtype == dtype
    close(solution.x, 0.5, 1e-4)


def test_pytrees_with_a_prefix_of_sets():
    def f(x, y):
        own = jnp.sum((x["a"] - 2) ** 2) + sum(jnp.sum((leaf - 3) ** 2) for leaf in x["b"])
        return own - jnp.sum((y - jnp.array([[1.0, 0], [0, 0]])) ** 2)

    x0 = {"a": jnp.zeros(2), "b": (0.0, jnp.zeros(3))}
    x_set = {"a": mj.Box(0, [1, 5]), "b": mj.Ball(2)}
    solution = minimax_solve(f, x0, jnp.zeros((2, 2)), x_set=x_set, y_set=mj.Simplex([1, 4]))
    expected = {"a": np.array([1.0, 2]), "b": (1.0, np.ones(3))}, np.array([[1.0, 0], [2, 2]])
    chex.assert_trees_all_close((solution.x, solution.y), expected, atol=1e-4)


def rescaled_q(x, y, factor, offset, unit):
    return factor * q(x / unit, y, 2.0) + offset


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-8), (np.float32, 1e-3)])
def test_default_tolerance_ignores_units_and_starts(dtype, accuracy):
    settings = [(factor, 0.0, 1.0, 0.0) for factor in (1e-8, 1e8)]
    settings += [(1.0, 1e8, 1.0, 0.0), (1.0, 0.0, 1.0, 1e8)]
    settings += [(1.0, 0.0, unit, start) for unit in (1e-6, 1e6) for start in (0.0, 1.0)]
    for factor, offset, unit, start in settings:
        solution = minimax_solve(rescaled_q, dtype(start), dtype(start), (factor, offset, unit))
        close([solution.x / unit, solution.y], 1, accuracy)


@pytest.mark.parametrize(
    "case",
    sampled(
        [
            cases.game(cases.gaussian(6, 7)),
            cases.entropic_game(cases.gaussian(6, 7), 0.01),
            cases.cubic_bilinear(6),
        ],
        1,
    ),
    ids=["game", "entropic", "cubic-bilinear"],
)
def test_a_start_at_the_solution_is_recognised(case):
    first = case.problem.solve()
    again = case.problem.solve(x0=np.array(first.x), y0=np.array(first.y))
    assert again.converged and again.stats.steps <= 3


@soak
def test_a_solution_at_zero_is_reached_and_recognised():
    def f(x, y):
        return jnp.exp(x) - x + x * y - y**4

    for start in (0.0, 1.0):
        solution = minimax_solve(f, start, start)
        close([solution.x, solution.y], 0, 1e-9)


@soak
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_solution_that_is_zero_up_to_rounding(dtype):
    data = cases.gaussian(50, 8).astype(dtype)
    data -= data.mean(0, keepdims=True)
    close(mj.minimize(lambda x: jnp.sum((data - x[None]) ** 2), np.zeros(8, dtype)).x, 0)


@soak
def test_unstandardised_features():
    case = cases.robust_logistic(*cases.breast_cancer(standardise=False))
    solution = case.problem.solve()
    assert case.check(solution.x, solution.y) <= 1e-8


@soak
def test_nan_gradient_at_the_start():
    def f(x, y):
        return jnp.linalg.norm(x) ** 2 - 2 * x[0] - y**2

    solution = minimax_solve(f, jnp.zeros(2), 0.0)
    close([*solution.x, solution.value], [1, 0, -1])

    def cubic(x, y, b):
        return jnp.linalg.norm(x) ** 3 / (120 * 8) + y @ (cases.differences(x) - b)

    b = np.sign(cases.gaussian(8))
    solution = minimax_solve(cubic, np.zeros(8), np.zeros(8), (b,))
    close([solution.x, solution.y], cases.cubic_bilinear_solution(b))


ENTROPIES = {
    "log": lambda x: x * jnp.log(x),
    "xlogy": lambda x: xlogy(x, x),
    "entr": lambda x: -entr(x),
    "where": lambda x: x * jnp.log(jnp.where(x > 0, x, 1)),
}


@pytest.mark.parametrize("name", sampled(ENTROPIES, "xlogy"))
def test_entropy_from_a_vertex(name):
    def f(x, y, tau):
        return x[1] + tau * jnp.sum(ENTROPIES[name](x)) - y**2

    for tau, expected in ((0.1, 4.5398e-5), (0.001, 0)):
        solution = minimax_solve(f, [1, 0], 0, (tau,), x_set=mj.Simplex())
        close(solution.x, [1 - expected, expected], 1e-9)


def test_the_domain_of_log_needs_no_set():
    for start in (9.0, 0.0, -3.0, 1e-17):
        close(minimax_solve(lambda x, y: x - jnp.log(x) - y**2, start, 0.0).x, 1)


@soak
def test_where_plain_newton_diverges_or_f_overflows():
    for start in (2.0, 1e5):
        solution = minimax_solve(lambda x, y: jnp.hypot(1, x) - jnp.hypot(1, y), start, start)
        close([solution.x, solution.y], 0)
    close(minimax_solve(lambda x, y: jnp.cosh(x - 1) - y**2, 1000.0, 0.0).x, 1)


@pytest.mark.parametrize(
    ("x_set", "expected"),
    sampled(
        [
            (mj.Box([2, -1], [2, 1]), [2, 1]),
            (mj.Ball(0, center=[1, 2]), [1, 2]),
            (mj.Ball(1), [0.6, 0.8]),
            (mj.L1Ball(0), [0, 0]),
            (mj.Simplex(0), [0, 0]),
        ],
        1,
    ),
    ids=repr,
)
def test_degenerate_sets_and_a_start_outside(x_set, expected):
    solution = minimax_solve(distance_to, [-50.0, 9.0], 1.0, (np.array([3.0, 4]),), x_set=x_set)
    close(solution.x, expected)


@soak
def test_simplex_of_one_entry():
    close(minimax_solve(lambda x, y: q(x, y[0], 4.0), 7.0, [3.0], **SIMPLICES).value, 5)


@soak
def test_huge_entries_on_a_simplex_in_float32(float32):
    c = jnp.array([1e8, 1e8, 0])
    x = minimax_solve(distance_to, jnp.ones(3), 0.0, (c,), x_set=mj.Simplex()).x
    assert x[2] == 0 and x.min() >= 0
    close(x.sum(), 1)


@soak
def test_once_differentiable_losses():
    data = np.array([0.0, 0.5, 1, 30])

    def huber(x, y):
        error = jnp.abs(x - data)
        return jnp.sum(jnp.where(error < 1, error**2 / 2, error - 0.5)) - y**2

    close(minimax_solve(huber, 100.0, 1.0).x, 2.5 / 3)
    hinge = minimax_solve(lambda x, y: jnp.maximum(1 - x, 0) ** 2 + x * y - y**2 / 2, 5.0, 0.0)
    close(hinge.x, 2 / 3)


@soak
def test_a_simplex_on_a_column_warns():
    with pytest.warns(UserWarning, match="last axis"):
        close(mj.minimize(lambda x: jnp.sum(x**2), np.zeros((3, 1)), x_set=mj.Simplex()).x, 1)


@pytest.mark.parametrize(("dtype", "far"), sampled([(np.float64, 1e11), (np.float32, 1e5)], 1))
def test_a_narrow_valley_is_followed_to_its_end(dtype, far):
    """At two starts the gradient is below the default tolerance, but the minimum is at (1, 1)."""

    def h(x, stiffness):
        return stiffness * (x[0] - x[1]) ** 2 + jnp.logaddexp(x[0] - 1, 1 - x[0])

    solve = jax.jit(lambda start, stiffness: mj.minimize(h, start, (stiffness,)))
    for start, stiffness in ((far, 1.0), (3, far), (3, 1.0)):
        solution = solve(np.full(2, start, dtype), dtype(stiffness))
        assert solution.converged
        close(solution.x, 1, 0.2)


@soak
def test_a_distant_solution_is_not_taken_for_a_missing_one(float32):
    close(mj.minimize(lambda x: (x - 1e12) ** 2, 0.0).x / 1e12, 1, 1e-5)


@soak
@pytest.mark.parametrize(("dtype", "shift"), [(np.float64, 1e6), (np.float32, 1e3)])
def test_fast_growth_does_not_loosen_the_default_tolerance(dtype, shift):
    close(
        mj.minimize(lambda x: jnp.cosh(x - shift), dtype(shift - 3)).x, shift, dtype(shift) * 2e-5
    )


@soak
def test_a_stiff_entry_does_not_hide_a_slow_one(float32):
    with pytest.warns(RuntimeWarning, match="STALLED|MAX_STEPS"):
        minimax_solve(
            lambda x, y: 1e6 * (x - 1) ** 2 - (y - 1) ** 2,
            0,
            0,
            method=mj.Extragradient(),
            max_steps=5000,
        )


def test_a_wrong_gradient_on_the_boundary_is_never_certified():
    def f(x, y):
        return x[1] + 0.1 * jnp.sum(ENTROPIES["where"](x)) - y**2

    solution = minimax_solve(f, [1, 1], 0, x_set=mj.Simplex(), method=mj.Extragradient(), tol=1e-8)
    close(solution.x[1], 4.5398e-5, 1e-7)
