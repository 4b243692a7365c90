"""Sums, norms and maxima in one pass."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

from minimax_jax.reductions import largest, norm, one_pass
from testbed import cases


@pytest.mark.parametrize("length", [1, 33, 3000])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_joint_reductions_agree_with_numpy(length, dtype):
    long, short = cases.gaussian(2, length).astype(dtype), -np.ones((2, length // 2), dtype)
    results = one_pass(sums=[long, short, long > 0], norms=[long], maxima=[long, short])
    expected = [long.sum(1), short.sum(1), (long > 0).sum(1), np.linalg.norm(long, axis=1)]
    expected += [long.max(1), short.max(1, initial=-np.inf)]
    close(results, expected, 1e3 * np.finfo(dtype).eps)
    close(one_pass(maxima=[-abs(long)])[0], -abs(long).min(1), 0)
    assert {result.dtype for result in results} == {np.dtype(dtype)}


def test_float32_norms_cover_its_whole_range():
    sizes = np.logspace(-37, 37, 149)
    vectors = (sizes[:, None] * np.array([[3.0, 4]])).astype(np.float32)
    np.testing.assert_allclose(one_pass(norms=[vectors])[0], 5 * sizes, rtol=1e-6)
    for size in np.float32([0, 1e-30, 1, 1e30]):
        np.testing.assert_allclose(norm(np.array([-size])), size, rtol=1e-6)


@pytest.mark.parametrize("length", [2, 100, 4096, 100_000])
def test_no_reduction_drops_a_nan(length):
    """XLA's own maximum of a long vector does, in JAX 0.10."""

    @jax.jit
    def reduced(v):
        return jnp.stack([largest(v), norm(v), *one_pass(sums=[v], norms=[v], maxima=[v, -v])])

    for place in (0, length // 2, -1):
        vector = np.ones(length)
        vector[place] = np.nan
        assert np.isnan(reduced(vector)).all()


def test_reductions_have_derivatives_also_beside_a_constant():
    v, change = cases.gaussian(2, 9)
    found = jax.jvp(lambda v: one_pass([v, np.ones(9)], [v], [v]), [v], [change])[1]
    close(found, [change.sum(), 0, v @ change / np.linalg.norm(v), change[v.argmax()]], 1e-12)
