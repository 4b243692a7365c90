"""Sparsity patterns against dense derivatives, and the steps from a pattern to a solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qdldl
from helpers import close
from jax import lax
from jax.experimental.sparse import BCOO, BCSR
from scipy import sparse

from minimax_jax.kkt import costs, fill, host
from minimax_jax.kkt.factorisers import Ldl, best_offer
from minimax_jax.matrices import Entries
from minimax_jax.trace.colouring import Colouring
from minimax_jax.trace.dependencies import TooDense
from minimax_jax.trace.sparsity import Indices, find_pattern
from testbed.cases import gaussian

N = 24
INDICES = np.random.default_rng(0).integers(N, size=(N, 2))
MATRIX = sparse.random_array((9, N), density=0.1, random_state=0).toarray()
PADDED, COMPRESSED = BCOO.fromdense(MATRIX, nse=30), BCSR.fromdense(MATRIX)
BY_ROWS = BCOO.fromdense(MATRIX, n_batch=1)


def grid(z):
    return z.reshape(4, 6)


def strided(z, _):
    layout = "NHWC", "HWIO", "NHWC"
    kernel = gaussian(2, 2, 1, 4)
    image = z.reshape(1, 3, 4, 2)
    return lax.conv_general_dilated(
        image, kernel, (1, 2), ((1, 0), (0, 2)), (2, 1), (1, 2), layout, feature_group_count=2
    )


# Maps of a vector and an integer array, whose patterns are found exactly.
EXACT = {
    "diff": lambda z, _: jnp.diff(z, 2, prepend=1.0),
    "roll": lambda z, _: z * jnp.roll(z, 5) + z[::-1],
    "laplacian": lambda z, _: jnp.pad(grid(z), 1, "edge")[2:, 1:-1] - 2 * grid(z),
    "transpose": lambda z, _: grid(z).T + lax.reshape(grid(z), (6, 4), (1, 0))[::-1],
    "stack": lambda z, _: jnp.stack(jnp.split(z, 3)[::2], 1) + jnp.tile(z[:4], 2)[:, None],
    "sums": lambda z, _: jnp.concatenate([grid(z).sum(0), jax.nn.logsumexp(grid(z), 1)]),
    "gather": lambda z, i: z[i[:, 0]] - jnp.exp(z[i[:, 1] - N]),
    "out of range": lambda z, i: z.at[2 * i].get(mode="fill", fill_value=0) + z[i + 9],
    "along an axis": lambda z, i: jnp.take_along_axis(grid(z), i[:4] % 6, 1),
    "segment_sum": lambda z, i: jax.ops.segment_sum(z, i[:, 0], 20),
    "scatter rows": lambda z, i: grid(z).at[i[:2, 0] % 4].add(grid(z)[:2] ** 2),
    "dynamic slice": lambda z, i: lax.dynamic_slice(z, (i[0, 0],), (9,)),
    "dense product": lambda z, _: gaussian(3, 4) @ grid(z)[:, :3] + grid(z)[:3] @ gaussian(6, 3),
    "batched product": lambda z, _: jnp.einsum("bij,bj->ib", gaussian(4, 2, 6), grid(z)),
    "BCOO": lambda z, _: (PADDED @ z) @ PADDED + PADDED.T @ (PADDED @ z),
    "BCSR": lambda z, _: COMPRESSED @ jnp.stack([z, z[::-1]], 1),
    "BCOO by rows": lambda z, _: BY_ROWS @ z,
    "device_put": lambda z, i: jax.device_put((z, i))[0],
    "convolve": lambda z, _: jnp.convolve(z, gaussian(3), "same"),
    "strided convolution": strided,
    "window": lambda z, _: lax.reduce_window(grid(z), 0.0, lax.add, (2, 3), (1, 2), "SAME"),
    "calls": lambda z, _: jax.checkpoint(jax.nn.softplus)(jax.jit(jnp.diff)(z)),
}
# And those for which the pattern may be too large.
COVERED = {
    "cumsum": lambda z, _: jnp.cumsum(grid(z), 1),
    "sort": lambda z, _: jnp.sort(z),
    "overwrite": lambda z, i: z.at[3:9].set(z[i[:6, 0]]),
    "moving index": lambda z, _: z[jnp.argmax(z)] * z,
    "scan": lambda z, _: lax.scan(lambda c, row: (jnp.sin(c + row), c), z[:6], grid(z))[1],
    "cond": lambda z, _: lax.cond(z[0] > 0, jnp.sin, jnp.flip, z),
    "fft": lambda z, _: jnp.fft.fft(grid(z)).real,
    "solve": lambda z, _: jnp.linalg.solve(gaussian(4, 4), grid(z)),
}


def pattern_of(function):
    def product(indices, z, v):
        return jax.jvp(lambda z: function(z, indices), (z,), (v,))[1].ravel()

    linear_map = jax.make_jaxpr(product)(INDICES, np.zeros(N), np.zeros(N))
    return find_pattern(linear_map, Indices([INDICES], set())).toarray()


def nonzeros(function):
    jacobian = jax.jit(jax.vmap(jax.jacfwd(lambda z: function(z, INDICES).ravel())))
    return np.any(jacobian(gaussian(6, N)) != 0, 0)


@pytest.mark.parametrize("name", EXACT | COVERED)
def test_a_pattern_holds_every_nonzero(name):
    function = (EXACT | COVERED)[name]
    gradient = jax.grad(lambda z, indices: jnp.sum(jnp.cosh(function(z, indices))))
    for linear in (function, gradient):
        found, true = pattern_of(linear), nonzeros(linear)
        assert np.all(found >= true)
        assert name in COVERED or np.array_equal(found, true)


def test_a_pattern_does_not_rest_on_zeros_in_the_data():
    assert pattern_of(lambda z, _: np.eye(N) @ z).all()


def test_a_dense_pattern_is_given_up_before_it_is_stored():
    linear_map = jax.make_jaxpr(lambda _, v: v - v.mean())(*np.zeros((2, 5000)))
    with pytest.raises(TooDense):
        find_pattern(linear_map, Indices([], set()))


def test_entries_agree_with_jax_on_negative_repeated_and_padded_indices():
    matrix = BCOO((gaussian(5), np.array([[0, -1], [0, 2], [-2, 1], [2, 3], [1, 0]])), shape=(2, 3))
    close(Entries.of(matrix, float).dense(), matrix.todense(), 1e-15)


def symmetric(size, density, seed=0):
    matrix = sparse.random_array((size, size), density=density, random_state=seed)
    return (matrix + matrix.T).tolil()


@pytest.mark.parametrize("seed", range(3))
def test_colouring_recovers_a_matrix_with_dense_rows_from_few_products(seed):
    matrix = symmetric(300, 0.003, seed)
    matrix[7], matrix[:, 7] = 1, 1
    colouring, dense = Colouring.of(matrix.tocsr().astype(bool)), matrix.toarray()
    half = colouring.symmetric(lambda v: dense @ v, np.float64).dense()
    close(half + half.T - np.diag(half.diagonal()), dense, 1e-14)
    assert colouring.products <= 12
    rows = Colouring.of_rows(matrix[:40].tocsr().astype(bool))
    close(rows.jacobian(lambda v: dense[:40] @ v, jnp.zeros(300)).dense(), dense[:40], 1e-14)


def lattice(*shape):
    paths = [sparse.diags_array([1.0, 1], offsets=[-1, 1], shape=(n, n)) for n in shape]
    while len(paths) > 1:
        paths.append(sparse.kronsum(paths.pop(), paths.pop()))
    return paths[0]


@pytest.mark.parametrize(
    "graph",
    [lattice(3000), lattice(60, 60), lattice(14, 14, 14), symmetric(1500, 0.002)],
    ids=["line", "square", "cube", "random"],
)
def test_the_size_of_a_factor_is_foreseen(graph):
    upper = sparse.triu(graph + 50 * sparse.eye_array(graph.shape[0]), format="csc")
    true = qdldl.Solver(sparse.csc_matrix(upper), upper=True).factors()[0].nnz
    assert true / 2 <= fill.foresee(fill.edges(upper), lambda _: True).entries <= 2 * true


def quasi_definite(rows, density, seed=0):
    coupling = sparse.random_array((rows, 2000), density=density, random_state=seed)
    lower = sparse.block_array([[None, 0 * coupling.T], [coupling, None]], format="coo")
    signs = np.r_[np.ones(2000), -np.ones(rows)]
    matrix = host.Matrix(*lower.coords, lower.data, signs / 100, signs, np.array(0.0))
    return matrix, lower + lower.T + sparse.diags_array(matrix.diagonal)


@pytest.mark.parametrize(
    ("density", "way"), [(0.0005, "sparse factorisation"), (0.015, "dense complement")]
)
def test_host_solves_agree_with_the_matrix(density, way):
    matrix, whole = quasi_definite(500, density)
    assert way in best_offer(sparse.triu(whole, format="csc")).name
    rhs = gaussian(2500)
    close(whole @ jax.jit(lambda m: host.Factorised.of(m).solve(rhs))(matrix), rhs, 1e-8)


def test_factors_outlive_the_hosts_cache():
    factor, solve = jax.jit(host.Factorised.of), jax.jit(host.Factorised.solve)
    matrix, whole = quasi_definite(50, 0.002)
    kept, rhs = jax.block_until_ready(factor(matrix)), gaussian(2050)
    for others in [matrix._replace(values=2 * matrix.values)], range(1, 7):
        for other in others:
            other = quasi_definite(50, 0.002, other)[0] if isinstance(other, int) else other
            jax.block_until_ready(factor(other))
        close(whole @ solve(kept, rhs), rhs, 1e-8)


def test_a_zero_pivot_in_a_later_factorisation_is_noticed():
    """The matrices are [[a, b], [b, c]], of which the last two have a zero pivot."""
    factoriser = Ldl(sparse.csc_array(np.triu(np.ones((2, 2)))))
    for a, b, c in ((2.0, 1, -1), (2.0, 1, -1), (3.0, 1, -2)):
        factoriser.factor(np.array([a, b, c]))
        close(np.array([[a, b], [b, c]]) @ factoriser.solve(np.ones(2)), 1)
    for values in ([0.0, 1, 0], [1.0, 1, 1]):
        with pytest.raises(RuntimeError, match="pivot"):
            factoriser.factor(np.array(values))


def test_the_host_iterates_where_no_factor_would_fit(monkeypatch):
    monkeypatch.setattr(costs, "MEMORY_LIMIT", 1)
    matrix, whole = quasi_definite(40, 0.002, seed=9)
    rhs = gaussian(2040)
    close(whole @ host.Factorised.of(matrix).solve(rhs), rhs, 1e-4)


def test_a_zero_diagonal_is_raised_and_a_zero_right_side_is_solved():
    matrix, whole = quasi_definite(40, 0.01, seed=10)
    diagonal = np.r_[matrix.diagonal[:2000], np.zeros(40)]
    whole += sparse.diags_array(diagonal - matrix.diagonal)
    factors, rhs = host.Factorised.of(matrix._replace(diagonal=diagonal)), gaussian(2040)
    close(whole @ factors.solve(rhs), rhs, 1e-8)
    close(factors.solve(0 * rhs), 0, 0)
