"""The cone of pairs, batched congruences and stored pencils, against NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

from minimax_jax.atoms.expression import Function
from minimax_jax.atoms.lowering import trace_atoms
from minimax_jax.cones.pairs import PairCone
from minimax_jax.kkt.congruences import congruences
from minimax_jax.svec import Svec
from testbed.cases import gaussian

PAIRS, SVEC = PairCone((12, 1)), Svec(2, 3)


def test_a_pairs_margin_states_the_sum_of_the_positive_eigenvalues():
    M = gaussian(3, 3)
    column = SVEC.pack(jnp.stack([M, 0 * M]))[:, None]
    close(-3 * PAIRS.margin(-column), np.maximum(np.linalg.eigvalsh(M + M.T) / 2, 0).sum(), 1e-13)


def test_a_pairs_projection_leaves_a_dual_as_moreau_says():
    v = jnp.asarray(gaussian(12, 1, seed=1)) - PAIRS.identity(jnp.ones(()))
    inside = PAIRS.project(v)
    duals = SVEC.unpack(inside - v)
    close(PAIRS.margin(inside), 0, 1e-13)
    close(jnp.vdot(inside, inside - v), 0, 1e-13)
    assert np.linalg.eigvalsh(duals).min() > -1e-13
    assert (level := duals.sum(0)[0, 0]) > 0
    close(duals.sum(0), level * np.eye(3), 1e-13)


@pytest.mark.parametrize("full", [0, 2, 3])
def test_congruences_of_rows_with_one_entry_and_with_many(full):
    svec, basis = Svec(1, 33), gaussian(1, 33, 33)
    rows = np.eye(svec.width)[[0, 1, 2, 40, 560, 7, 7, 9]] * np.arange(-2, 6)[:, None]
    rows[4 : 4 + full] = gaussian(full, svec.width, seed=1)
    expected = [svec.pack(basis @ svec.unpack(jnp.asarray(row)) @ basis.mT) for row in rows]
    close(congruences(jnp.asarray(basis), jnp.asarray(rows)), np.array(expected), 1e-11)


def test_only_a_large_pencil_with_dense_data_is_stored():
    def tables(h):
        traced = trace_atoms(h, (x := jnp.asarray(gaussian(60)),), ())
        lifting = traced.program.analysis
        function = Function(traced, lifting.tabulate(traced.inputs([x]), traced.constants))
        close(function.output([x])[0], h(x), 1e-11)
        return [step.name for step in lifting.tables]

    def largest(M):
        return jnp.linalg.eigvalsh(M)[-1]

    F = gaussian(61, 60, 60, seed=1)
    assert tables(lambda x: largest(F[0] + jnp.tensordot(x, F[1:], 1))) == ["pencil"]
    assert tables(lambda x: largest(F[0] + jnp.tensordot(x**2, F[1:], 1))) == []
    assert tables(lambda x: largest(F[0] + jnp.diag(x))) == []
