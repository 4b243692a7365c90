"""Random convex-concave problems, judged in NumPy."""

import jax
import numpy as np
import pytest
from helpers import sampled

from testbed import programs, random_programs
from testbed.random_problems import SHAPES, draw, faults, solve

COUNT = 2 if jax.config.jax_check_tracer_leaks else 25
NAMES = ["-".join(map(str, [*x, *y])) for x, y in SHAPES]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("turn", sampled(range(len(SHAPES)), 12, 14), ids=NAMES)
def test_converged_means_correct(turn):
    # Each shape is compiled once, so the shapes take turns at dtypes and kinds of tolerance.
    sides = SHAPES[turn]
    dtype, given = np.float32 if turn % 3 == 2 else np.float64, turn % 2 == 1
    for seed in range(1000, 1000 + COUNT):
        instance = draw(sides, seed, dtype)
        scale = sum(np.abs(player.linear).sum() + player.weight for player in instance.players)
        tol = (
            dtype(scale * (1e-2 if dtype is np.float32 else 10.0 ** -(seed % 9))) if given else None
        )
        solution = solve(instance, tol=tol)
        assert faults(instance, solution, tol) == [], seed
        assert solution.converged or instance.condition > 100, seed


@pytest.mark.parametrize("form", sampled([programs.on_polytope, programs.as_lagrangian], 0))
def test_degenerate_linear_programs_are_solved(form):
    steps = []
    for seed in range(1000, 1000 + COUNT):
        program, optimum = random_programs.draw(seed)
        answer = programs.solver(form, program)()
        assert programs.verdict(program, optimum, answer) == "solved", seed
        steps.append(answer.steps)
    assert np.median(steps) <= 20 and max(steps) <= 60


@pytest.mark.parametrize("kind", ["infeasible", "unbounded"])
def test_degenerate_linear_programs_without_a_solution(kind):
    verdicts = []
    for seed in range(1000, 1000 + COUNT):
        program, optimum = random_programs.draw(seed, kind)
        answer = programs.solver(programs.on_polytope, program)()
        verdicts.append(programs.verdict(program, optimum, answer))
    assert "false" not in verdicts and verdicts.count("solved") >= 0.8 * COUNT
