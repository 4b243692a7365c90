"""Random compositions of kinks, each with a structure of its own, judged by CVXPY."""

import jax
import pytest
from helpers import sampled

from testbed.random_kinks import Shape


# Kinks of both players, nested, in a constraint, weighted, and beside smooth ones.
@pytest.mark.parametrize("seed", sampled(range(200), 2))
def test_random_compositions_have_no_false_certificate(seed):
    shape = Shape.draw(seed)
    solve = jax.jit(shape.solve)
    for data in map(shape.data, range(8)):
        for steps in (3, 6, 200):
            solution = solve(data, max_steps=steps)
            assert not shape.refutes(solution, data)
        assert solution.converged
    jax.clear_caches()  # or hundreds of solvers would exhaust the process's memory maps
