"""The default call against its peers, at an independently checked gap of 1e-8.

Run `python -m benchmarks.speed`, optionally with words that pick rows. It uses whichever device
JAX finds.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import minimax_jax as mj
from benchmarks import floors, learning_cases, peers
from benchmarks.by_hand import learning, matrix_games
from benchmarks.comparison import begin, best_peers, compare, picked
from benchmarks.families import TOL
from testbed import cases


def compare_case(title, case, general, by_hand, floor):
    def solve(arrays):
        args = tuple(arrays.get(i, arg) for i, arg in enumerate(case.problem.args))
        return case.problem.solve(args=args, tol=TOL)

    arrays = {i: arg for i, arg in enumerate(case.problem.args) if isinstance(arg, jax.Array)}
    jitted, rivals = jax.jit(solve), best_peers(case.check, general, by_hand)
    compare(title, lambda: solve(arrays), lambda: jitted(arrays), case.check, rivals, floor)


def games():
    for size in (200, 500):
        payoffs = cases.gaussian(size, size)
        compare_case(
            f"Gaussian game, {size}×{size}",
            cases.game(payoffs),
            {"PIQP": peers.piqp_game(payoffs), "HiGHS": peers.highs_game(payoffs)},
            {"simplex tableau": matrix_games.tableau(payoffs)},
            floors.dense(size, [size]),
        )


def entropic():
    payoffs, tau = cases.gaussian(200, 200), 0.01
    compare_case(
        f"Entropic game, 200×200, τ = {tau}",
        cases.entropic_game(payoffs, tau),
        peers.cvxpy_entropic(payoffs, tau),
        {"mirror-prox": matrix_games.mirror_prox(payoffs, tau)},
        floors.dense(200, [200]),
    )


def _reweighting_floor(features):
    """One product can serve both the losses' Hessian and the eliminated weights."""
    return floors.dense(features.shape[1], [len(features)])


def robust():
    for name, data in (
        ("breast cancer", cases.breast_cancer()),
        ("10,000×30", cases.synthetic_samples(10_000, 30)),
    ):
        compare_case(
            f"Robust logistic, {name}",
            cases.robust_logistic(*data),
            peers.cvxpy_robust_logistic(*data),
            learning.robust_logistic(*data),
            _reweighting_floor(data[0]),
        )


def cvar():
    # With the usual noise no model would beat w = 0 on the worst tenth.
    data, share = cases.synthetic_samples(2_000, 30, noise=0.5), 0.1
    compare_case(
        f"CVaR logistic, 2,000×30, α = {share}",
        learning_cases.cvar(*data, share),
        peers.cvxpy_cvar(*data, share),
        {"interior point": learning.cvar(*data, share)},
        _reweighting_floor(data[0]),
    )


def digits():
    features, labels = learning_cases.digits()
    case = learning_cases.worst_class(features, labels)
    compare_case(
        "Worst-class softmax, digits",
        case,
        {"SciPy's SLSQP": peers.slsqp_epigraph(case.problem)},  # Clarabel needs 30 s to start
        {"SQP with BFGS": learning.worst_class(features, labels)},
        floors.dense(case.problem.x0.size, [len(labels), case.problem.y0.size]),
    )


def cubic():
    case = cases.cubic_bilinear(200)
    general = {"Optimistix Newton": peers.newton(case.problem)}
    compare_case("Cubic-bilinear, n = 200", case, general, {}, floors.dense(200, [200]))


def batch():
    payoffs = cases.gaussian(1024, 10, 10)
    on_device = jnp.asarray(payoffs)
    solve = jax.jit(jax.vmap(lambda a: mj.problems.matrix_game(a).solve(tol=TOL)))

    def worst_gap(xs, ys):
        return np.max(list(map(cases.game_gap, payoffs, np.asarray(xs), np.asarray(ys))))

    rivals = best_peers(
        worst_gap,
        {"qpax under vmap": peers.batched_qpax(on_device)},
        {"simplex tableau": matrix_games.tableau(payoffs)},
    )
    ours, floor = functools.partial(solve, on_device), floors.stacked(1024, 10)
    compare("1,024 games of 10×10 under vmap", ours, ours, worst_gap, rivals, floor)


if __name__ == "__main__":
    begin()
    for rows in (games, entropic, robust, cvar, digits, cubic, batch):
        if picked(rows.__name__):
            rows()
