"""AEP's potential, its bound on the residual, and its restarts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import sampled, soak
from numpy.linalg import norm

import minimax_jax as mj
from minimax_jax.methods.paper.aep import Aep
from testbed import cases

LINKS = 20


@pytest.mark.parametrize("rho", sampled([8, None], 0))
def test_the_potential_falls_and_bounds_the_residual(rho, monkeypatch):
    states, step = [], Aep.step

    def watched(*arguments):
        found = step(*arguments)
        jax.debug.callback(lambda s: states.append(jax.device_get(s)), found[0], ordered=True)
        return found

    jax.clear_caches()
    monkeypatch.setattr(Aep, "step", watched)
    case = cases.chain_game(LINKS)
    solution = case.problem.solve(method=mj.AEP(rho), tol=LINKS / 100)
    jax.effects_barrier()
    jax.clear_caches()
    assert solution.converged and case.check(solution.x, solution.y) <= solution.gap
    assert len(states) == solution.stats.steps == solution.stats.hessians - 1  # the last check's

    answer, f = np.r_[np.arange(LINKS, 0.0, -1), np.ones(LINKS)], case.problem.f
    lower, upper = np.repeat([[-2 * LINKS, 0], [2 * LINKS, 2]], LINKS, 1)
    last, weight, falls = 0, 0, 0
    for anchor, z, g, A, *_ in states:
        if A == 0:  # a restart
            last = weight = 0
        elif weight != A:
            by_x, by_y = jax.grad(f, (0, 1))(*jnp.split(z, 2))
            normal = g - np.r_[by_x, -by_y]
            assert norm(np.clip(z + normal, lower, upper) - z) <= 1e-3 * norm(g)
            potential = A * g @ (z - anchor) + A**2 * g @ g / 2
            assert potential < last
            assert norm(g) <= 2 * norm(anchor - answer) / A
            last, weight, falls = potential, A, falls + 1
    assert falls > len(states) / 2


@soak
@pytest.mark.parametrize("method", [mj.AEP(1), mj.MinimaxAIPE(mj.AEP(), gamma=1)], ids=repr)
def test_restarts_reach_the_default_tolerance(method):
    case = cases.game([[1, 2], [3, 1]])
    solution = case.problem.solve(method=method)
    assert solution.converged and solution.stats.steps < 300
    assert case.check(solution.x, solution.y) < 1e-9
