"""Random convex functions in random spellings, each of its own structure, judged by CVXPY."""

import jax
import pytest
from helpers import sampled

from testbed.random_kinks import Player, Shape, Term


@pytest.mark.parametrize("seed", sampled(range(200), 2))
def test_random_compositions_have_no_false_certificate(seed):
    verdicts = Shape.draw(seed).verdicts()
    assert [v for v in verdicts if v.refuted] == []
    assert [v for v in verdicts if v.stop == "default" and not v.converged] == []


@pytest.mark.parametrize("name", sampled(["three largest", "squared 1-norm"], 0))
def test_hidden_unknowns_of_a_constraint_take_few_steps(name):
    limited = Player((), (Term(name, 0, False),), "free")
    shape = Shape((limited, Player((), (), "simplex")), False)
    solve = jax.jit(shape.solve)
    for data in map(shape.data, range(6)):
        solution = solve(data)
        assert solution.converged and solution.stats.steps <= 30
        assert not shape.refutes(solution, data)
