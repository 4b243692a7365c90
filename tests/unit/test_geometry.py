"""Projections on simplices and treeplexes, and the checks of a treeplex's table."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, random_tree
from scipy.optimize import linprog

import minimax_jax as mj
from minimax_jax.sets.geometry import project_rows
from minimax_jax.sets.trees import Plans, Tree
from testbed import sparse_cases as cases
from testbed.cases import gaussian, project_on_simplex

KUHN_LIKE = cases.poker(ranks=2, bets=(1,), raises=1)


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


@pytest.mark.parametrize("width", [1, 5, 200])
def test_simplex_projection(width):
    rows = gaussian(6, width) * 10.0 ** np.arange(-3, 3)[:, None]
    close(project_rows(rows, np.ones((6, 1))), [project_on_simplex(row) for row in rows], 1e-12)
