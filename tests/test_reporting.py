"""History, the progress bar, plots and repr."""

import operator
import re

import jax
import numpy as np
import pytest
from helpers import close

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


def test_a_batch_draws_one_bar(capsys, monkeypatch):
    monkeypatch.setattr(mj.control.progress, "_SECONDS_BETWEEN_DRAWS", 0)
    solve = jax.vmap(lambda payoffs: GAME.solve(args=(payoffs,), progress=True))
    batch = jax.block_until_ready(solve(cases.gaussian(64, 2, 2)))
    jax.effects_barrier()
    drawn, steps = capsys.readouterr().err, int(batch.stats.steps.max())
    assert drawn.count("\n") == 1 and drawn.endswith("CONVERGED\n")
    assert [int(n) for n in re.findall(r"step (\d+)", drawn)] == [*range(steps + 1), steps]


def test_a_shorter_line_covers_the_last(capsys, monkeypatch):
    """The gap becomes finite once a point is feasible, and its name is shorter."""
    monkeypatch.setattr(mj.control.progress, "_SECONDS_BETWEEN_DRAWS", 0)
    bar = mj.control.progress.Bar()
    for step, gap in enumerate([np.inf, 0.5]):
        bar._draw(step, gap, 0.5, 100.0, -1)
    _, first, second = capsys.readouterr().err.split("\r")
    assert "residual" in first and "gap" in second and len(second) == len(first)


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
