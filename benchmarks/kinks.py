"""Kinks and cones against CVXPY with Clarabel, at a checked relative error of 1e-8 in the cost.

Run `python -m benchmarks.kinks`, optionally with words that pick rows.
"""

import functools
import sys

import cvxpy as cp
import jax

from benchmarks import kink_cases, peers
from benchmarks.speed import TOL, begin, compare

ROWS = {
    "Lasso, 2,000×200": functools.partial(kink_cases.lasso, 2_000, 200),
    "Hinge SVM, 5,000×50": functools.partial(kink_cases.svm, 5_000, 50),
    "30 matrices of 30×30 against trace 1": functools.partial(
        kink_cases.least_top_eigenvalue, 30, 30
    ),
    "Isotropic denoising, 64×64, by discs": functools.partial(kink_cases.denoising, 64),
    "Isotropic denoising, 64×64, by norms": functools.partial(
        kink_cases.denoising, 64, discs=False
    ),
}


def compare_pair(title, pair):
    solve = functools.partial(pair.solve, tol=TOL)
    optimum, jitted = pair.optimum(), jax.jit(solve)
    model = cp.Problem(cp.Minimize(pair.objective), list(pair.constraints))
    compare(
        title,
        lambda: solve(*pair.args),
        lambda: jitted(*pair.args),
        lambda x, _: (pair.cost(x) - optimum) / abs(optimum),
        {"CVXPY, Clarabel": peers.clarabel(model, lambda: (pair.x.value, None))},
    )


if __name__ == "__main__":
    begin()
    for title, build in ROWS.items():
        if any(word in title for word in sys.argv[1:] or [""]):
            compare_pair(title, build())
