"""Games in sequence form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, random_tree, sampled
from jax.experimental.sparse import BCOO

import minimax_jax as mj
from testbed import sparse_cases as cases
from testbed.cases import gaussian

KUHN_LIKE = cases.poker(ranks=2, bets=(1,), raises=1)


@pytest.mark.parametrize("make_set", sampled([mj.Treeplex, cases.as_polytope], 0))
def test_leduc_poker(make_set):
    case = cases.sequence_form(cases.poker(), make_set)
    sol = case.problem.solve()
    assert sol.converged and sol.stats.factorizations <= 40
    close(sol.value, 0.0856064241, 1e-9)
    exploitability = case.error(np.asarray(sol.x), np.asarray(sol.y))
    assert exploitability <= 1e-8
    if make_set is mj.Treeplex:
        assert exploitability <= sol.gap <= 1e-8


def test_the_gap_of_an_unfinished_solve_is_its_exploitability():
    case = cases.sequence_form(KUHN_LIKE)
    sol = case.problem.solve(method=mj.Extragradient(), tol=1e-2)  # a few steps later it is exact
    assert sol.converged and sol.gap > 1e-6
    close(sol.gap, case.error(np.asarray(sol.x), np.asarray(sol.y)), 1e-12)
    for infosets, plan in zip(KUHN_LIKE.infosets, (sol.x, sol.y), strict=True):
        close(cases.as_plan(infosets, plan), plan, 1e-14)


def test_derivatives_where_part_of_the_tree_is_never_reached():
    infosets, size = random_tree(12, 3)
    payoffs = BCOO.fromdense(gaussian(size, size) * (gaussian(size, size).T > 1))
    shunned = 20 * np.eye(size)[infosets[-1, 0]]  # so that the last information set is unreached
    tree, start = mj.Treeplex(infosets), np.zeros(size)

    def f(x, y, values):
        return (
            x @ (BCOO((values, payoffs.indices), shape=payoffs.shape) @ y)
            + x @ (x + shunned)
            - y @ y
        )

    @jax.jit
    def along(values, direction):
        def outputs(values):
            sol = mj.minimax_solve(f, start, start, (values,), x_set=tree, y_set=tree, tol=1e-13)
            return jnp.r_[sol.x, sol.y, sol.value]

        return jax.jvp(outputs, (values,), (direction,))

    direction = np.cos(np.arange(payoffs.nse))
    outputs, slopes = along(payoffs.data, direction)
    assert outputs[infosets[:, 0]].min() < 1e-9 and np.abs(slopes[:-1]).max() > 0.01
    ahead, behind = (along(payoffs.data + h * direction, direction)[0] for h in (1e-4, -1e-4))
    close(slopes, (ahead - behind) / 2e-4, 1e-5)
