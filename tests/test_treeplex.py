"""Games in sequence form."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from jax.experimental.sparse import BCOO
from scipy.optimize import linprog

import minimax_jax as mj
from minimax_jax.sets.trees import Plans, Tree
from testbed import sparse_cases as cases
from testbed.cases import gaussian

KUHN_LIKE = cases.poker(ranks=2, bets=(1,), raises=1)


def random_tree(count, seed):
    rng, rows, size = np.random.default_rng(seed), [], 1
    for actions in rng.integers(1, 4, count):
        rows.append((rng.integers(size), size, actions))
        size += actions
    return np.array(rows), size


@pytest.mark.parametrize("make_set", [mj.Treeplex, cases.as_polytope])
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
    sol = case.problem.solve(method=mj.Extragradient(), tol=1e-3)
    assert sol.converged and sol.gap > 1e-6
    close(sol.gap, case.error(np.asarray(sol.x), np.asarray(sol.y)), 1e-12)
    for infosets, plan in zip(KUHN_LIKE.infosets, (sol.x, sol.y), strict=True):
        close(cases.as_plan(infosets, plan), plan, 1e-14)


@pytest.mark.parametrize("seed", range(2))
def test_projection_and_best_response_agree_with_a_linear_program(seed):
    infosets, size = random_tree(30, seed)
    plans, (rows, limits) = Plans.on(Tree(infosets)), cases.flows(infosets)
    for v in gaussian(4, size) * [[0.1], [1], [10], [1e3]]:
        nearest = np.asarray(plans.project(v))
        close(rows @ nearest, limits, 1e-14)
        assert nearest.min() >= 0
        least = linprog(nearest - v, A_eq=rows, b_eq=limits).fun
        close((nearest - v) @ nearest, least, 1e-9)
        close((nearest - v) @ plans.support(nearest, nearest - v)[0], least, 1e-9)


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


@pytest.mark.parametrize(
    ("infosets", "error", "message"),
    [
        ([0, 1, 2], ValueError, "a row .* for each information set"),
        ([[0, 1, 2], [1, 3]], ValueError, "a row .* for each information set"),
        ([[0.0, 1, 2]], TypeError, "must hold integers"),
        ([[0, 1, 2], [1, 3, 0]], ValueError, "Row 1 .* no action"),
        ([[0, 1, 2], [1, 2, 2]], ValueError, "Row 1 .* overlaps"),
        ([[0, 1, 2], [1, 4, 2]], ValueError, "Row 1 .* gap"),
        ([[0, 0, 2]], ValueError, "Row 0 .* from 1 on"),
        ([[0, 1, 2], [5, 3, 2]], ValueError, "Row 1 .* no sequence"),
        ([[-1, 1, 2]], ValueError, "Row 0 .* no sequence"),
        ([[1, 1, 2]], ValueError, "Row 0 .* after the row that holds its parent"),
        ([[3, 1, 2], [0, 3, 2]], ValueError, "Row 0 .* after the row that holds its parent"),
    ],
)
def test_a_malformed_tree_is_refused(infosets, error, message):
    with pytest.raises(error, match=message):
        mj.Treeplex(infosets)


def test_a_tree_must_be_concrete_and_fit_its_variable():
    with pytest.raises(TypeError, match="infosets must be concrete"):
        jax.jit(mj.Treeplex)(np.array([[0, 1, 2]]))
    with pytest.raises(ValueError, match="3 sequences.* 2 entries"):
        mj.minimize(jnp.sum, np.zeros(2), x_set=mj.Treeplex([[0, 1, 2]]))


def test_a_treeplex_can_be_pickled():
    tree = mj.Treeplex(KUHN_LIKE.infosets[0])
    loaded = pickle.loads(pickle.dumps(tree))
    assert np.array_equal(loaded.infosets, KUHN_LIKE.infosets[0])
    assert jax.tree.structure(loaded) == jax.tree.structure(tree)
