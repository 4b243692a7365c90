"""Each line of the progress bar, drawn without a pause."""

import re

import jax
import numpy as np

import minimax_jax as mj
from testbed import cases

GAME = cases.game([[1, 2], [3, 1]]).problem


def test_a_batch_draws_one_bar(capsys, monkeypatch):
    monkeypatch.setattr(mj.control.bar, "_SECONDS_BETWEEN_DRAWS", 0)
    solve = jax.vmap(lambda payoffs: GAME.solve(args=(payoffs,), progress=True))
    batch = jax.block_until_ready(solve(cases.gaussian(64, 2, 2)))
    jax.effects_barrier()
    drawn, steps = capsys.readouterr().err, int(batch.stats.steps.max())
    assert drawn.count("\n") == 1 and drawn.endswith("CONVERGED\n")
    assert [int(n) for n in re.findall(r"step (\d+)", drawn)] == [*range(steps + 1), steps]


def test_a_shorter_line_covers_the_last(capsys, monkeypatch):
    """The gap becomes finite once a point is feasible, and its name is shorter."""
    monkeypatch.setattr(mj.control.bar, "_SECONDS_BETWEEN_DRAWS", 0)
    bar = mj.control.bar.Bar()
    for step, gap in enumerate([np.inf, 0.5]):
        bar._draw(step, gap, 0.5, 100.0, -1)
    _, first, second = capsys.readouterr().err.split("\r")
    assert "residual" in first and "gap" in second and len(second) == len(first)
