"""Sets, methods and problems that a released version stored still solve."""

import jax.numpy as jnp
import numpy as np
from helpers import close, soak, stored_by

import minimax_jax as mj


def test_stored_sets_and_methods_solve():
    """One entry of `answers` for each set: the point in it that is nearest to the target."""
    old, new = stored_by(1), stored_by(2)
    flat, square = np.array([3.0, 0]), np.diag([3.0, -4])
    answers = [
        (old["sets"]["polytope"], flat, [0.75, 0.25]),
        (old["sets"]["constraint"], flat, [1, 0]),
        (old["sets"]["intersection"], flat, [0.75, 0.25]),
        (new["sets"]["SciPy polytope"] & new["sets"]["BCSR polytope"], flat, [1, 0.5]),
        (new["sets"]["balls"], square, np.diag([1, -2])),
        (new["sets"]["semidefinite"], square, np.diag([3, 0])),
        (new["sets"]["spectraplex"], square, np.diag([2, 0])),
        (new["sets"]["treeplex"], np.array([0.0, 9, 0, 0, 9]), [1, 1, 0, 0, 1]),
    ]
    sets, targets, nearest = zip(*answers, strict=True)

    def distance(parts):
        return sum(jnp.sum((z - t) ** 2) for z, t in zip(parts, targets, strict=True))

    solution = mj.minimize(distance, targets, x_set=sets, method=old["methods"]["anpe"])
    for part, expected in zip(solution.x, nearest, strict=True):
        close(part, expected)


@soak
def test_a_stored_problem_solves_by_a_stored_method():
    game = stored_by(2)["problems"]["matrix_game"]
    close(game.solve(method=stored_by(1)["methods"]["len"]).value, 5 / 3)
