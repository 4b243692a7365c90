"""Write the pickles that `test_pickles.py` loads. Run it once on a release, with a file name."""

import operator
import pickle
import sys

import numpy as np

import minimax_jax as mj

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
}

if __name__ == "__main__":
    game = mj.problems.matrix_game([[1.0, 2], [3, 1]])
    solutions = {"converged": game.solve(history=20), "failed": game.solve(max_steps=1)}
    with open(sys.argv[1], "wb") as file:
        pickle.dump({"sets": SETS, "methods": METHODS, "solutions": solutions}, file, protocol=4)
