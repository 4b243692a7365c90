"""Write the pickles that `test_pickles.py` loads. Run it once on a release, with a file name.

Entries are only ever added, so each older file holds some of them.
"""

import operator
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental.sparse import BCSR
from scipy import sparse

import minimax_jax as mj
from minimax_jax import problems

PAYOFFS = [[1.0, 2], [3, 1]]
FEATURES, LABELS = np.array([[1.0, 0], [0, 2], [1, 1]]), np.array([1.0, -1, 1])

SETS = {
    "reals": mj.Reals(),
    "nonnegative": mj.NonNegative(),
    "box": mj.Box(np.array([-1.0, 0]), 2),
    "ball": mj.Ball(2.0, center=np.array([1.0, 0])),
    "l1": mj.L1Ball(1.5),
    "simplex": mj.Simplex(2.0),
    "polytope": mj.Polytope([[1.0, 1]], [1], [[1.0, -1]], [0.5]),
    "constraint": mj.Constraint(operator.sub, (1.0,)),
    "intersection": mj.Simplex() & mj.Box(0, 0.75),
    "balls": mj.Ball(np.array([1.0, 2]), axis=1),
    "semidefinite": mj.Semidefinite(),
    "spectraplex": mj.Semidefinite(2.0),
    "treeplex": mj.Treeplex([[0, 1, 2], [1, 3, 2]]),
    "SciPy polytope": mj.Polytope(sparse.csr_array([[1.0, 0]]), [1]),
    "BCSR polytope": mj.Polytope(A_eq=BCSR.fromdense(np.array([[0, 2.0]])), b_eq=[1]),
}
METHODS = {
    "default": mj.MinimaxAIPE(),
    "nested": mj.MinimaxAIPE(mj.LEN(3), mj.ALEN(3), rho=2.0),
    "npe": mj.NPE(rho=1.0),
    "len": mj.LEN(4),
    "extragradient": mj.Extragradient(),
    "anpe": mj.ANPE(),
    "alen": mj.ALEN(5, rho=1.0),
    "aipe": mj.AIPE(operator.mul, 1.0),
    "weighted": mj.MinimaxAIPE(mj.Extragradient(0.1), gamma=0.5),
    # Optax's own optimisers are closures, which no pickle can hold.
    "first order": mj.FirstOrder(optax.GradientTransformation(operator.neg, operator.add)),
}


def ready_made():
    return {
        "matrix_game": problems.matrix_game(PAYOFFS),
        "sparse game": problems.matrix_game(sparse.csr_array(PAYOFFS)),
        "entropic_game": problems.entropic_game(PAYOFFS, 0.1),
        "lagrangian": problems.lagrangian(operator.pow, 1.0, (2,), inequality=operator.sub),
        "robust_learning": problems.robust_learning(
            operator.mul, np.ones(3), (LABELS,), penalty=0.5, divergence="kl", weight_decay=0.1
        ),
        "auc_maximization": problems.auc_maximization(FEATURES, LABELS, weight_decay=0.1),
        "robust_least_squares": problems.robust_least_squares(FEATURES, LABELS, radius=0.5),
        "by hand": problems.SaddleProblem(operator.mul, 0.5, 0.5, (), mj.Box(0, 1), mj.Box(0, 1)),
    }


def solutions():
    game, rows = problems.matrix_game(PAYOFFS), mj.Polytope([[1.0], [-1]], [-1, -1])
    return {
        "converged": game.solve(history=20),
        "failed": game.solve(max_steps=1),
        "infeasible": mj.minimize(jnp.square, 0.0, x_set=rows),
        "kinked": mj.minimize(lambda x: jnp.exp(jnp.abs(x - 1)) + x / 3, 0.0, max_steps=5),
        "batch": jax.vmap(lambda steps: game.solve(max_steps=steps))(jnp.array([1, 50])),
    }


if __name__ == "__main__":
    stored = {"sets": SETS, "methods": METHODS, "problems": ready_made(), "solutions": solutions()}
    with open(sys.argv[1], "wb") as file:
        pickle.dump(stored | {"statuses": list(mj.Status)}, file, protocol=4)
