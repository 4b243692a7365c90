"""The parts of a dense Newton solve, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

from minimax_jax.kkt import bordered, kernels
from minimax_jax.kkt.coupling import Unformed
from minimax_jax.trace.units import at_unit
from testbed import cases


@pytest.mark.parametrize(
    ("rank", "barrier", "attempts", "error"),
    [(90, 1.0, 1, 1e-3), (3, 1e-6, 2, 1e-6), (90, 1e-12, 1, 1e-9)],
    ids=["float32 will do", "small pivots", "small barriers"],
)
def test_the_precision_of_a_factorisation(rank, barrier, attempts, error):
    columns = cases.gaussian(40, rank) @ cases.gaussian(rank, 90, seed=1) / rank**0.5
    corner, rows, rhs = np.full(40, barrier), np.ones((1, 40)), cases.gaussian(41, seed=2)
    matrix = bordered.Matrix(corner, rows, np.zeros((1, 1)), np.ones(40), -np.ones(1))
    parts = Unformed(columns, np.zeros((1, 90)), np.ones(90))
    factors = jax.jit(lambda: bordered.cholesky(jax.tree.map(jnp.asarray, matrix), 0.0, parts))()
    whole = np.block([[np.diag(corner) + columns @ columns.T, rows.T], [rows, np.zeros((1, 1))]])
    expected = np.linalg.solve(whole, rhs)
    assert factors.attempts == attempts
    assert np.abs(factors.solve(rhs) - expected).max() <= error * np.abs(expected).max()


@pytest.mark.parametrize("rows", [0, 5, 70, 131, 200])
def test_gram_matrices_by_blocks(rows):
    matrix = cases.gaussian(rows, 20)
    close(jax.jit(kernels.gram)(matrix), matrix @ matrix.T, 1e-12)


TALL, CUBE = cases.gaussian(1000, 12), cases.gaussian(3, 900, 4)


MAPS = {
    "on the right": (lambda v: TALL @ v, True),
    "on the left": (lambda v: -v[::-1] @ TALL.T, True),
    "a part": (lambda v: jax.jit(jnp.matmul)(CUBE, v[5:9]), True),
    "a matrix": (lambda v: CUBE.reshape(-1, 4) @ v.reshape(3, 4).T, True),
    "two axes": (lambda v: jnp.einsum("ikj,ij->k", CUBE, v.reshape(3, 4)), True),
    "a batch": (lambda v: jnp.einsum("ikj,ij->ik", CUBE, v.reshape(3, 4)), True),
    "spread first": (lambda v: TALL @ jnp.cumsum(v), False),
    "added to its mirror": (lambda v: TALL @ (v + v[::-1]), False),
}


@pytest.mark.parametrize(("linear_map", "picks"), MAPS.values(), ids=MAPS)
def test_unit_vectors_pick_columns(linear_map, picks):
    units, columns = jnp.eye(12), jax.vmap(lambda unit: at_unit(linear_map, unit))
    close(jax.jit(columns)(units), jax.jit(jax.vmap(linear_map))(units), 1e-14)
    assert ("argmax" in str(jax.make_jaxpr(columns)(units))) == picks
