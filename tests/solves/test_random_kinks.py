"""Random convex functions in random spellings, each of its own structure, judged by CVXPY."""

import jax
import pytest
from helpers import sampled

from testbed.random_kinks import Shape


@pytest.mark.parametrize("seed", sampled(range(200), 2))
def test_random_compositions_have_no_false_certificate(seed):
    verdicts = Shape.draw(seed).verdicts()
    assert [v for v in verdicts if v.refuted] == []
    assert [v for v in verdicts if v.stop == "default" and not v.converged] == []
    jax.clear_caches()  # or hundreds of solvers would exhaust the process's memory maps
