"""`PrimalDual()` on each kind of set and kink, in any units, and as the default's opening."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, failing, sampled, soak

import minimax_jax as mj
from testbed import cases, deblurring
from testbed.cases import gaussian

METHOD = mj.PrimalDual()
A, B = gaussian(30, 20), gaussian(30, seed=3)
SCALES, SQUARE = np.geomspace(1, 1e4, 30), A[:4, :4] + A[:4, :4].T


def test_a_game_takes_as_many_steps_in_any_units():
    def solve(offset, x_total, y_total):
        sets = {"x_set": mj.Simplex(x_total), "y_set": mj.Simplex(y_total)}
        starts = np.full(30, x_total / 30), np.full(20, y_total / 20)
        found = mj.minimax_solve(
            lambda x, y, A: x @ A @ y, *starts, (A + offset,), method=METHOD, **sets
        )
        x, y = found.x / x_total, found.y / y_total
        assert found.converged and (x @ A).max() - (A @ y).min() < 1e-8
        return int(found.stats.steps)

    steps = [solve(0, 1.0, 1.0), solve(0, 1e4, 1e-3), solve(0, 1e-3, 1e5), solve(100, 1.0, 1.0)]
    assert max(steps) <= min(50, 1.5 * min(steps))


SMOOTH = {
    "bilinear": (
        lambda x, y: x[:20] @ A[:20] @ y + x[:20].sum() - B[:20] @ y + x[20:] @ x[20:],
        {},
    ),
    "stiff": (lambda x, y: 1e3 * x @ (A @ y + B) + 1e6 * x @ x / 2 - y @ y / 200, {}),
    "steep": (lambda x, y: x @ A @ y + jnp.exp(5 * x).sum() - (y**4).sum() + x @ x - y @ y, {}),
    "entropic": (
        lambda x, y: x @ A @ y + x @ jnp.log(x) - y @ jnp.log(y),
        {"x_set": mj.Simplex(), "y_set": mj.Simplex()},
    ),
    "the worst rows": (
        lambda x, y: -x @ jnp.logaddexp(0, A @ y + B) - y @ y / 100,
        {"x_set": mj.Simplex() & mj.Box(0, 0.1)},
    ),
    "weighted hinges": (
        lambda x, y: x @ x - x @ jax.nn.relu(A @ y + B) - y @ y,
        {"x_set": mj.Simplex()},
    ),
}


@soak
@pytest.mark.parametrize("name", SMOOTH)
def test_it_agrees_with_newton_steps(name):
    f, sets = SMOOTH[name]
    found, wanted = (
        mj.minimax_solve(f, np.ones(30), np.ones(20), method=method, **sets)
        for method in (METHOD, mj.NPE())
    )
    assert found.converged and found.stats.steps < 400
    close(np.r_[found.x, found.y], np.r_[wanted.x, wanted.y], 1e-5)


def linear(x):
    return B[:20] @ x


PROGRAMS = {
    "lasso": (
        lambda x: jnp.sum((A @ x - B) ** 2) / 2 + 2 * abs(x).sum(),
        mj.Reals(),
        lambda x: (cp.sum_squares(A @ x - B) / 2 + 2 * cp.norm1(x), []),
    ),
    "largest miss": (
        lambda x: abs(A @ x - B).max(),
        mj.Reals(),
        lambda x: (cp.norm_inf(A @ x - B), []),
    ),
    "five largest": (
        lambda x: jnp.sort(A @ x - B)[-5:].sum() + x @ x,
        mj.Reals(),
        lambda x: (cp.sum_largest(A @ x - B, 5) + cp.sum_squares(x), []),
    ),
    "a norm in a polytope": (
        lambda x: linear(x) + jnp.linalg.norm(A @ x - B),
        mj.Box(-3, 3) & mj.Polytope(A * SCALES[:, None], SCALES, np.ones((1, 20)), 1.0),
        lambda x: (linear(x) + cp.norm(A @ x - B), [cp.abs(x) <= 3, A @ x <= 1, cp.sum(x) == 1]),
    ),
    "a curved row": (
        linear,
        mj.Constraint(lambda x: jnp.sum((A @ x) ** 2) - 4),
        lambda x: (linear(x), [cp.sum_squares(A @ x) <= 4]),
    ),
    "a kinked row": (
        lambda x: jnp.sum((A @ x - B) ** 2),
        mj.Constraint(lambda x: abs(x).sum() - 1),
        lambda x: (cp.sum_squares(A @ x - B), [cp.norm1(x) <= 1]),
    ),
    "an eigenvalue": (
        lambda x: jnp.linalg.eigvalsh(SQUARE + jnp.diag(x[:4]))[-1] + x @ x / 9,
        mj.Reals(),
        lambda x: (cp.lambda_max(SQUARE + cp.diag(x[:4])) + cp.sum_squares(x) / 9, []),
    ),
}


@pytest.mark.parametrize("name", sampled(PROGRAMS, "a norm in a polytope"))
def test_kinks_and_sets_without_a_projection(name):
    h, x_set, model = PROGRAMS[name]
    found = mj.minimize(h, np.ones(20), x_set=x_set, method=METHOD)
    objective, constraints = model(x := cp.Variable(20))
    assert found.converged and found.stats.steps < 300
    close(found.value, cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL), 1e-5)
    if name == "lasso":
        np.testing.assert_array_equal(found.x == 0, abs(x.value) < 1e-5)


@soak
def test_derivatives_of_a_batch():
    def answer(t, method):
        found = mj.minimax_solve(
            lambda x, y: x @ A @ y + t * (x @ x - y @ y) + B @ x,
            *(np.ones(30), np.ones(20)),
            x_set=mj.Simplex() & mj.Box(0, 0.2),
            method=method,
        )
        return found.y @ found.y

    ts = jnp.array([0.5, 2.0])
    slopes = jax.vmap(jax.grad(answer), (0, None))(ts, METHOD)
    close(slopes, [(answer(t + 1e-4, METHOD) - answer(t - 1e-4, METHOD)) / 2e-4 for t in ts], 1e-5)


@soak
@pytest.mark.parametrize("gamma", [None, 0.01])
def test_it_serves_inside_minimax_aipe(gamma):
    case = cases.chain_game(20)
    found = case.problem.solve(method=mj.MinimaxAIPE(METHOD, gamma=gamma), tol=1e-3)
    assert case.check(found.x, found.y) <= found.gap <= 1e-3
    # With a measured weight, a solve may end before any outer step is complete.
    assert found.stats.outer_steps > 0 or gamma is None


@soak
def test_an_empty_set():
    nothing = mj.NonNegative() & mj.Polytope(np.ones((1, 2)), -1.0)
    failing(mj.Status.INFEASIBLE, mj.minimize, jnp.sum, np.ones(2), x_set=nothing, method=METHOD)


@soak
@pytest.mark.parametrize("spelling", deblurring.SPELLINGS)
def test_the_default_turns_to_it_to_deblur(spelling, float32, caplog):
    jax.clear_caches()  # only a compilation is logged
    seen = deblurring.picture(128, blur := deblurring.by_fft)
    with caplog.at_level("INFO", "minimax_jax"):
        found = deblurring.SPELLINGS[spelling](blur, seen)
    assert "PrimalDual() goes first" in caplog.text and found.converged and found.stats.steps < 150
    loop = deblurring.condat_vu(blur, seen, 0.3, 3000)[0]
    ours, theirs = (deblurring.objective(image, blur, seen) for image in (found.x, loop))
    assert ours <= (1 + 1e-5) * theirs
