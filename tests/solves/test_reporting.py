"""History, the progress bar, plots and repr."""

import operator

import jax
import numpy as np
import pytest
from helpers import SCRIPTS, close, finish, start_python

import minimax_jax as mj
from testbed import cases

GAME = cases.game([[1, 2], [3, 1]]).problem


def test_history_spans_the_solve_evenly_under_vmap():
    def solve(tol):
        return GAME.solve(method=mj.Extragradient(0.1), tol=tol, history=16)

    batch = jax.jit(jax.vmap(solve))(np.array([10, 0.4, 1e-3, 1e-9]))
    for member in range(4):
        solution = jax.tree.map(lambda leaf, member=member: np.array(leaf[member]), batch)
        history, length = solution.history, solution.history.length
        steps = history.stats.steps[:length]
        assert min(solution.stats.steps + 1, 8) <= length <= 16
        assert steps[0] == 0 and len(set(np.diff(steps[:-1]))) <= 1 and (np.diff(steps) > 0).all()
        assert jax.tree.map(operator.itemgetter(length - 1), history.stats) == solution.stats
        close(history.gap[length - 1 :], solution.gap, 0)
        close(history.value[length - 1], solution.value, 0)


def test_progress_plot_and_repr(capsys):
    solution = GAME.solve(progress=True, history=20)
    jax.effects_barrier()
    lines = capsys.readouterr().err.split("\r")
    assert "step 0  gap" in lines[1] and lines[-1].endswith("CONVERGED\n")
    assert repr(solution).startswith("Solution(CONVERGED, value=1.6666667, gap=")

    axes = mj.plot.convergence({"default": solution}, by="gradients")
    work, gaps = axes.lines[0].get_data()
    assert (work[-1], gaps[-1]) == (solution.stats.gradients, solution.gap)
    with pytest.raises(ValueError, match="by must be one of"):
        mj.plot.convergence(solution, by="seconds")


def test_ctrl_c_ends_a_solve_that_shows_its_progress():
    assert "interrupted 3.0" in finish(start_python(SCRIPTS / "interrupt.py"), seconds=120)
