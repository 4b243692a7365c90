"""Problems with known answers, for every self-tuning second-order method."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, q, sampled, soak
from scipy.optimize import linprog

import minimax_jax as mj
from minimax_jax.problems import SaddleProblem
from testbed import cases


def game_value(payoffs):
    m, n = payoffs.shape
    return linprog(
        np.eye(m + 1)[m], np.c_[payoffs.T, -np.ones(n)], np.zeros(n), [[1] * m + [0]], [1],
        bounds=[(0, None)] * m + [(None, None)],
    ).fun  # fmt: skip


def at(problem, x, y):
    return cases.Case(problem, lambda u, v: max(abs(u - x), abs(v - y)) / 10)


SQUARE, WIDE = cases.gaussian(50, 50), cases.gaussian(20, 150)
BILINEAR = SaddleProblem(lambda x, y: x * (1 + y), 0.5, 0.0, (), mj.Box(-1, 1), mj.Box(-1.2, -0.8))
LAGRANGIAN = SaddleProblem(lambda x, y: jnp.exp(x) + y * (x - 1), 0.0, 0.0, (), mj.Box(-10, np.inf))
# Name: the case, and its value where one is known.
KNOWN = {
    "mixed": (cases.game([[1, 2], [3, 1]]), 5 / 3),
    "pure": (cases.game([[-1, -2], [-3, -4]]), -3),
    "degenerate": (cases.game([[2, -1, -1], [-1, 1, 1], [2, -1, -1]]), 0.2),
    "one by one": (cases.game([[3]]), 3),
    "all zero": (cases.game(np.zeros((3, 3))), 0),
    "square": (cases.game(SQUARE), game_value(SQUARE)),
    "wide": (cases.game(WIDE), game_value(WIDE)),
    "bilinear": (at(BILINEAR, 0, -1), 0),
    "lagrangian": (at(LAGRANGIAN, 1, -np.e), np.e),
    "active bound": (at(SaddleProblem(q, 0.0, 0.0, (4.0,), mj.Box(0, 1)), 1, 1), 5),
    "cubic-bilinear": (cases.cubic_bilinear(80), None),
    "chain game": (cases.chain_game(10), -20 / 3),
    **{f"entropic {t}": (cases.entropic_game(SQUARE, t), None) for t in (1.0, 0.1, 0.01, 0.001)},
    "robust logistic": (cases.robust_logistic(*cases.breast_cancer()), None),
}
RARE = {"one by one", "wide", "bilinear", "active bound"}
DEFAULT, NPE = mj.MinimaxAIPE(), mj.NPE()


@functools.cache
def solved(name, method):
    return KNOWN[name][0].problem.solve(method=method, tol=1e-8)


def check(name, solution):
    case, value = KNOWN[name]
    assert solution.converged
    assert solution.residual <= 1e-8
    assert case.check(solution.x, solution.y) <= 1e-8
    if value is not None:
        close(solution.value, value, 3e-8)


@pytest.mark.parametrize(
    "method", sampled([DEFAULT, NPE, mj.LEN()], 0), ids=["default", "NPE", "LEN"]
)
@pytest.mark.parametrize("name", sampled(KNOWN, *KNOWN.keys() - RARE))
def test_solves(name, method):
    check(name, solved(name, method))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def jitted(f, static_args, method, x0, y0, args, sets):
    return mj.minimax_solve(f, x0, y0, (*static_args, *args), method=method, tol=1e-8, **sets)


@soak
@pytest.mark.parametrize("method", [DEFAULT, NPE], ids=["default", "NPE"])
@pytest.mark.parametrize("name", KNOWN)
def test_solves_under_jit(name, method):
    p = KNOWN[name][0].problem
    static = 2 if name == "robust logistic" else 0
    sets = {"x_set": p.x_set, "y_set": p.y_set}
    check(name, jitted(p.f, p.args[:static], method, p.x0, p.y0, p.args[static:], sets))


@pytest.mark.parametrize(
    "name", sampled(["mixed", "cubic-bilinear", "entropic 0.001", "robust logistic"], 2)
)
def test_triple_loop_around_len_solves(name):
    check(name, solved(name, mj.MinimaxAIPE(mj.LEN())))


def test_strategies_match_the_closed_forms():
    mixed, degenerate = solved("mixed", DEFAULT), solved("degenerate", DEFAULT)
    close([mixed.x, mixed.y], [[2 / 3, 1 / 3], [1 / 3, 2 / 3]])
    close([degenerate.x[1], degenerate.y[0]], [0.6, 0.4])
    chain, cubic = solved("chain game", DEFAULT), solved("cubic-bilinear", DEFAULT)
    close([chain.x, chain.y], [np.arange(10, 0, -1), np.ones(10)])
    close(
        [cubic.x, cubic.y], cases.cubic_bilinear_solution(*KNOWN["cubic-bilinear"][0].problem.args)
    )
    entropic = solved("entropic 0.1", DEFAULT)
    close(entropic.x, jax.nn.softmax(-SQUARE @ entropic.y / 0.1))


@pytest.mark.parametrize("name", sampled(KNOWN, *KNOWN.keys() - RARE))
def test_the_default_needs_few_factorisations(name):
    """Interior-point methods take 10 to 40, whatever the size."""
    assert solved(name, DEFAULT).stats.factorizations <= 40


@soak
def test_npe_needs_few_factorisations():
    case = cases.game(cases.gaussian(300, 300))
    solution = case.problem.solve(method=NPE, tol=1e-8)
    assert case.check(solution.x, solution.y) <= 1e-8
    assert solution.stats.factorizations <= 25
    assert solved("entropic 0.01", NPE).stats.factorizations <= 25


@pytest.mark.parametrize(
    "name", sampled(["square", "degenerate", "entropic 0.1", "entropic 0.001"], 2, 3)
)
def test_gap_bounds_the_true_gap(name):
    case = KNOWN[name][0]
    for tol in (1e-1, 1e-3, 1e-6, 1e-10):
        solution = case.problem.solve(tol=tol)
        assert case.check(solution.x, solution.y) <= solution.gap <= tol
    for steps in range(4):
        with pytest.warns(RuntimeWarning, match="MAX_STEPS"):
            solution = case.problem.solve(tol=1e-10, max_steps=steps)
        assert solution.stats.steps == steps
        assert case.check(solution.x, solution.y) <= solution.gap < np.inf


@pytest.mark.parametrize("method", sampled([mj.ANPE(), mj.ALEN()], 1), ids=repr)
def test_chain_function(method):
    solution = mj.minimize(cases.chain_function, np.zeros(20), method=method, tol=1e-8)
    assert solution.converged and solution.y is None
    close(solution.value, -40 / 3, 1e-8)
    close(solution.x, np.arange(20, 0, -1))


@soak
@pytest.mark.parametrize("method", [DEFAULT, NPE, mj.LEN()], ids=["default", "NPE", "LEN"])
def test_kuhn_poker(method):
    solution = cases.kuhn_poker().solve(method=method, tol=1e-9)
    assert solution.converged
    close(-solution.value, -1 / 18, 1e-8)
