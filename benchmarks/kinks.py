"""Kinks and cones against their peers, at a checked relative error of 1e-8 in the cost.

Run `python -m benchmarks.kinks`, optionally with words that pick rows.
"""

import functools

import cvxpy as cp
import jax

from benchmarks import floors, peers
from benchmarks.by_hand import learning, structured
from benchmarks.comparison import begin, best_peers, compare, picked
from benchmarks.families import TOL
from testbed import kink_cases


def relative_error(pair):
    optimum = pair.optimum()
    return lambda x, _: (pair.cost(x) - optimum) / abs(optimum)


def by_cvxpy(pair, **options):
    model = cp.Problem(cp.Minimize(pair.objective), list(pair.constraints))
    return peers.conic(model, lambda: (pair.x.value, None), **options)


def compare_pair(title, pair, general, by_hand, floor):
    solve, error = functools.partial(pair.solve, tol=TOL), relative_error(pair)
    jitted, rivals = jax.jit(solve), best_peers(error, general, by_hand)
    compare(title, lambda: solve(*pair.args), lambda: jitted(*pair.args), error, rivals, floor)


def lasso(title):
    pair = kink_cases.lasso(2_000, 200)
    general = by_cvxpy(pair) | {"PIQP": peers.piqp_lasso(*pair.args)}
    by_hand = {"coordinate descent": learning.lasso(*pair.args)}
    compare_pair(title, pair, general, by_hand, floors.dense(200, once=[2_000]))


def svm(title):
    pair = kink_cases.svm(5_000, 50)
    general = by_cvxpy(pair) | {"PIQP": peers.piqp_svm(*pair.args)}
    by_hand = {"LIBLINEAR": learning.svm(*pair.args)}
    compare_pair(title, pair, general, by_hand, floors.dense(50, [5_000]))


def eigenvalue(title):
    pair = kink_cases.least_top_eigenvalue(30, 30)
    by_hand = {"smoothing, SLSQP": structured.smoothed_top_eigenvalue(*pair.args)}
    # We eliminate the mixture, and keep the triangle of the matrix.
    compare_pair(title, pair, by_cvxpy(pair, scs=True), by_hand, floors.dense(30 * 31 // 2, [30]))


def denoising(title, discs):
    pair = kink_cases.denoising(64, discs=discs)
    by_hand = {"Chambolle–Pock": structured.chambolle_pock(*pair.args)}
    compare_pair(title, pair, by_cvxpy(pair), by_hand, floors.denoising(64, discs))


ROWS = {
    "Lasso, 2,000×200": lasso,
    "Hinge SVM, 5,000×50": svm,
    "30 matrices of 30×30 against trace 1": eigenvalue,
    "Isotropic denoising, 64×64, by discs": functools.partial(denoising, discs=True),
    "Isotropic denoising, 64×64, by norms": functools.partial(denoising, discs=False),
}

if __name__ == "__main__":
    begin()
    for title, run in ROWS.items():
        if picked(title):
            run(title)
