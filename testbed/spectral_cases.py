"""Functions of eigenvalues and singular values, as JAX and CVXPY spell them."""

from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy.linalg import eigh, eigvalsh, matrix_norm, norm, svd, svdvals

from minimax_jax import Constraint, minimize

ORDER, SIZE = 5, 8  # so many variables let several eigenvalues coincide at a solution


def _upper(M):
    return M[:2, 2:]


def _pair(M):
    return jnp.stack([M[:3, :3], M[2:, 2:]])


def _blocks(atom, M):
    return cp.hstack([atom(M[:3, :3]), atom(M[2:, 2:])])


def _sum_of_positive(M):
    return (cp.normNuc(M) + cp.trace(M)) / 2


SPELLINGS = {
    "largest": (lambda M: eigvalsh(M)[-1], cp.lambda_max),
    "largest by max": (lambda M: eigvalsh(M).max(), cp.lambda_max),
    "largest by eigh": (lambda M: eigh(M)[0][-1], cp.lambda_max),
    "least": (lambda M: -eigvalsh(M)[0], lambda M: -cp.lambda_min(M)),
    "least by min": (lambda M: -eigh(M).eigenvalues.min(), lambda M: -cp.lambda_min(M)),
    "spread": (lambda M: jnp.ptp(eigvalsh(M)), lambda M: cp.lambda_max(M) - cp.lambda_min(M)),
    "two largest": (lambda M: eigvalsh(M)[-2:].sum(), lambda M: cp.lambda_sum_largest(M, 2)),
    "two largest by top_k": (
        lambda M: jax.lax.top_k(eigvalsh(M), 2)[0].sum(),
        lambda M: cp.lambda_sum_largest(M, 2),
    ),
    "two least": (lambda M: -eigvalsh(M)[:2].sum(), lambda M: -cp.lambda_sum_smallest(M, 2)),
    "rising weights": (
        lambda M: eigvalsh(M) @ jnp.array([0, 0, 1, 1, 3.0]),
        lambda M: cp.lambda_sum_largest(M, 3) + 2 * cp.lambda_max(M),
    ),
    "positive part": (lambda M: jax.nn.relu(eigvalsh(M)).sum(), _sum_of_positive),
    "radius": (lambda M: jnp.abs(eigvalsh(M)).max(), cp.sigma_max),
    "trace norm": (lambda M: jnp.abs(eigvalsh(M)).sum(), cp.normNuc),
    "spectral norm": (lambda M: norm(_upper(M), 2), lambda M: cp.sigma_max(_upper(M))),
    "spectral by svd": (lambda M: svd(M[1:], compute_uv=False)[0], lambda M: cp.sigma_max(M[1:])),
    "nuclear norm": (lambda M: norm(_upper(M), "nuc"), lambda M: cp.normNuc(_upper(M))),
    "nuclear by svd": (
        lambda M: svd(M[1:], full_matrices=False)[1].sum(),
        lambda M: cp.normNuc(M[1:]),
    ),
    "nuclear by svdvals": (lambda M: svdvals(M[:, 1:]).sum(), lambda M: cp.normNuc(M[:, 1:])),
    "a batch": (
        lambda M: eigvalsh(_pair(M))[:, -1].sum(),
        lambda M: cp.sum(_blocks(cp.lambda_max, M)),
    ),
    "the worst of a batch": (
        lambda M: jax.vmap(lambda B: norm(B, 2))(_pair(M)).max(),
        lambda M: cp.max(_blocks(cp.sigma_max, M)),
    ),
    "a batch of nuclear norms": (
        lambda M: matrix_norm(_pair(M), ord="nuc").sum(),
        lambda M: cp.sum(_blocks(cp.normNuc, M)),
    ),
    "squared": (lambda M: norm(M, 2) ** 2, lambda M: cp.sigma_max(M) ** 2),
    "beside other kinks": (
        lambda M: jnp.maximum(eigvalsh(M)[-1], M[0, 1]) + jnp.abs(M[0]).sum(),
        lambda M: cp.maximum(cp.lambda_max(M), M[0, 1]) + cp.norm1(M[0]),
    ),
}


class Data(NamedTuple):
    F: np.ndarray  # the matrix is F₀ + Σ xᵢFᵢ
    target: np.ndarray
    limit: float


def matrix(x, F):
    return F[0] + jnp.tensordot(x, F[1:], 1)


def data(name, seed):
    """The origin is just within the limit."""
    rng = np.random.default_rng(seed)
    F = rng.normal(size=(1 + SIZE, ORDER, ORDER))
    F = (F + F.mT) / 2
    return Data(F, 2 * rng.normal(size=SIZE), float(SPELLINGS[name][0](F[0])) + 0.5)


def solver(name, constrained):
    """It takes `Data`, and finds a point near the target, with the atom as a cost or a limit."""
    atom = SPELLINGS[name][0]

    def f(x, data):
        return jnp.sum((x - data.target) ** 2) / 8 + (0 if constrained else atom(matrix(x, data.F)))

    def g(x, data):
        return atom(matrix(x, data.F)) - data.limit

    def solve(data):
        sets = {"x_set": Constraint(g, (data,))} if constrained else {}
        return minimize(f, jnp.zeros(SIZE), (data,), **sets)

    return solve


def optimum(name, constrained, data):
    x = cp.Variable(SIZE)
    M = data.F[0] + sum(x[k] * F for k, F in enumerate(data.F[1:]))
    distance, atom = cp.sum_squares(x - data.target) / 8, SPELLINGS[name][1](M)
    goal, limits = (distance, [atom <= data.limit]) if constrained else (distance + atom, [])
    return cp.Problem(cp.Minimize(goal), limits).solve(cp.CLARABEL)
