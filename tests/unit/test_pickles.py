"""What a released version stored still opens, whole. `scripts/store_pickles.py` made the files."""

import pickle

import jax
import numpy as np
import pytest
from helpers import close, stored_by
from scripts import store_pickles as fresh

import minimax_jax as mj

# By format version: how many sets, methods, problems and solutions its file holds.
COUNTS = {1: (9, 8, 0, 2), 2: (15, 10, 8, 5)}


def assert_same_tree(old, new):
    (old, old_tree), (new, new_tree) = map(jax.tree.flatten, (old, new))
    assert old_tree == new_tree and all(map(np.array_equal, old, new))


@pytest.mark.parametrize("version", COUNTS)
def test_sets_methods_and_problems(version, float32):
    stored = {"problems": {}} | stored_by(version)
    kinds = "sets", "methods", "problems", "solutions"
    assert tuple(len(stored[kind]) for kind in kinds) == COUNTS[version]
    for name, old in stored["sets"].items():
        assert_same_tree(old, fresh.SETS[name])
    assert stored["methods"].items() <= fresh.METHODS.items()
    problems = fresh.ready_made()
    for name, old in stored["problems"].items():
        assert_same_tree(vars(old), vars(problems[name]))


@pytest.mark.parametrize("version", COUNTS)
def test_solutions(version):
    converged, failed, *_ = stored_by(version)["solutions"].values()
    close([*converged.x, *converged.y, converged.value], np.array([2, 1, 1, 2, 5]) / 3, 1e-4)
    assert converged.converged and converged.message.startswith("CONVERGED")
    assert converged.history.gap[converged.history.length - 1] == converged.gap
    assert failed.status == mj.Status.MAX_STEPS and failed.stats.steps == 1
    assert "Raise max_steps" in failed.message and "MAX_STEPS" in repr(failed)
    copy = jax.jit(lambda solution: solution)(failed)
    assert copy.message == failed.message and copy.residual == failed.residual


def test_what_version_2_added_to_a_solution():
    stored = stored_by(2)
    *_, infeasible, kinked, batch = stored["solutions"].values()
    assert "INFEASIBLE" in repr(infeasible)
    assert "violates the constraints by 1.4" in infeasible.message
    assert "abs at store_pickles.py" in kinked.message
    assert batch.converged.tolist() == [False, True] and len(batch.message.splitlines()) == 2
    assert stored["statuses"] == list(mj.Status)


@pytest.mark.parametrize("temperature", [(), (0.1,)], ids=["matrix game", "entropic game"])
def test_ready_made_games_pickle(temperature):
    make = mj.problems.entropic_game if temperature else mj.problems.matrix_game
    game = make([[1, 2], [3, 1]], *temperature)
    copy = pickle.loads(pickle.dumps(game))
    close(copy.f(copy.x0, copy.y0, *copy.args), 1.75)
