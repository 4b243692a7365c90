"""Warnings about input that may not mean what it says. They arise when a solve is traced."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from jax.experimental.sparse import BCOO
from scipy import sparse

import minimax_jax as mj
from minimax_jax.trace.program import trace
from testbed import sparse_cases

A = np.array([[2.0, 1], [0, 3]])


def test_a_simplex_on_a_column_warns_at_the_users_line():
    with pytest.warns(UserWarning, match="last axis") as caught:
        jax.eval_shape(lambda: mj.minimize(jnp.sum, np.zeros((5, 1)), x_set=mj.Simplex()))
    assert caught[0].filename == __file__


AMBIGUOUS = {
    "power": lambda x, A: (A**2 @ x) @ x,
    "product": lambda x, A: ((A.T * A) @ x) @ x,
    "of a sum": lambda x, A: ((2 * A + A) ** 2 @ x) @ x,
    "with a vector": lambda x, A: (A * x[None]).sum() + x @ (A @ x),
}


@pytest.mark.parametrize("name", AMBIGUOUS)
def test_an_operator_that_scipy_reads_otherwise_warns(name):
    with pytest.warns(UserWarning, match="entrywise"):
        trace(AMBIGUOUS[name], (jnp.ones(2),), (sparse.csr_matrix(A),))


@pytest.mark.parametrize(
    ("kind", "f", "value"),
    [
        (sparse.csr_array, AMBIGUOUS["power"], (A**2).sum()),
        (sparse.csr_matrix, lambda x, A: x @ (2 * A.T @ x), 2 * A.sum()),
    ],
    ids=["entrywise in SciPy too", "a scalar factor"],
)
def test_an_operator_with_one_meaning_does_not_warn(kind, f, value):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        close(trace(f, (jnp.ones(2),), (kind(A),))(jnp.ones(2)), value)


def test_traced_indices_of_a_large_problem_warn_before_it_compiles():
    problem = sparse_cases.sequence_form(sparse_cases.poker()).problem
    payoffs = BCOO.from_scipy_sparse(problem.args[0])

    def solve(payoffs):
        return problem.solve(args=(payoffs,)).value

    with pytest.warns(UserWarning, match="close over them") as caught:
        jax.eval_shape(solve, payoffs)
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jax.eval_shape(
            lambda v: solve(BCOO((v, payoffs.indices), shape=payoffs.shape)), payoffs.data
        )
