"""What a released version stored still opens, whole. `scripts/store_pickles.py` made the file."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from scripts.store_pickles import METHODS, SETS

import minimax_jax as mj


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((Path(__file__).parent / "data" / "version1.pickle").read_bytes())


def test_solutions(stored):
    converged, failed = stored["solutions"].values()
    close([*converged.x, *converged.y, converged.value], np.array([2, 1, 1, 2, 5]) / 3, 1e-4)
    assert converged.converged and converged.message.startswith("CONVERGED")
    assert converged.history.gap[converged.history.length - 1] == converged.gap
    assert failed.status == mj.Status.MAX_STEPS and failed.stats.steps == 1
    assert "Raise max_steps" in failed.message and "MAX_STEPS" in repr(failed)
    copy = jax.jit(lambda solution: solution)(failed)
    assert copy.message == failed.message and copy.residual == failed.residual


def test_sets(stored):
    assert stored["sets"].keys() == SETS.keys()
    for name, expected in SETS.items():
        (old, old_tree), (new, new_tree) = map(jax.tree.flatten, (stored["sets"][name], expected))
        assert old_tree == new_tree and all(map(np.array_equal, old, new)), name
    x_set = [stored["sets"][name] for name in ("polytope", "constraint", "intersection")]
    target = np.array([3.0, 0])
    solution = mj.minimize(
        lambda parts: jnp.sum((jnp.stack(parts) - target[None]) ** 2), [target] * 3, x_set=x_set
    )
    close(solution.x, [[0.75, 0.25], [1, 0], [0.75, 0.25]])


def test_methods(stored):
    assert stored["methods"] == METHODS
    game = mj.problems.matrix_game([[1.0, 2], [3, 1]])
    close(game.solve(method=stored["methods"]["len"]).value, 5 / 3)


@pytest.mark.parametrize("temperature", [(), (0.1,)], ids=["matrix game", "entropic game"])
def test_ready_made_games_pickle(temperature):
    make = mj.problems.entropic_game if temperature else mj.problems.matrix_game
    game = make([[1, 2], [3, 1]], *temperature)
    copy = pickle.loads(pickle.dumps(game))
    close(copy.f(copy.x0, copy.y0, *copy.args), 1.75)
