"""Problems of design, completion and relaxation. Each gives a solve, its data and the optimum."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from jax.numpy.linalg import eigvalsh, norm
from scipy.linalg import solve_continuous_lyapunov

from minimax_jax import Box, Constraint, Semidefinite, Simplex, minimize


class Case(NamedTuple):
    solve: Callable
    data: np.ndarray
    optimum: float


def _least(goal, limits=()):
    return cp.Problem(cp.Minimize(goal), list(limits)).solve(cp.CLARABEL)


def laplacian(order, seed):
    edges = np.triu(np.random.default_rng(seed).random((order, order)) < 0.5, 1)
    edges = 1.0 * (edges + edges.T)
    return np.diag(edges.sum(1)) - edges


def design(seed=0):
    """The experiments whose information matrix has the largest least eigenvalue."""

    def solve(V):
        return minimize(lambda w: -eigvalsh(V.T * w[None] @ V)[0], jnp.ones(12), x_set=Simplex())

    V, w = np.random.default_rng(seed).normal(size=(12, 4)), cp.Variable(12, nonneg=True)
    return Case(solve, V, _least(-cp.lambda_min(V.T @ cp.diag(w) @ V), [cp.sum(w) == 1]))


def completion(seed=0, shape=(8, 6)):
    rng = np.random.default_rng(seed)
    seen = np.random.default_rng(0).random(shape) < 0.6

    def solve(Y):
        def loss(X):
            return jnp.sum((seen * (X - Y)) ** 2) / 2 + norm(X, "nuc") / 2

        return minimize(loss, jnp.zeros(shape))

    Y, X = rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1])), cp.Variable(shape)
    return Case(solve, Y, _least(cp.sum_squares(cp.multiply(seen, X - Y)) / 2 + cp.normNuc(X) / 2))


def mixing(order=8):
    """The fastest averaging on a ring, where eigenvalues come in pairs. The data are its edges."""
    unit = np.eye(order)

    def solve(B):
        return minimize(lambda w: norm(unit - B.T * w[None] @ B - 1 / order, 2), jnp.zeros(order))

    low, high = 2 - 2 * np.cos(2 * np.pi / order * np.array([1, order // 2]))
    return Case(solve, unit - np.roll(unit, 1, 1), (high - low) / (high + low))


def lyapunov(seed=0):
    """The least trace of a P with AᵀP + PA + I ≤ 0, which then holds with equality."""

    def solve(A):
        def decay(P):
            return eigvalsh(A.T @ (P + P.T) / 2 + (P + P.T) @ A / 2 + jnp.eye(4))[-1]

        return minimize(jnp.trace, jnp.zeros((4, 4)), x_set=Constraint(decay))

    A = np.random.default_rng(seed).normal(size=(4, 4))
    A -= (np.linalg.eigvals(A).real.max() + 0.5) * np.eye(4)
    return Case(solve, A, np.trace(solve_continuous_lyapunov(A.T, -np.eye(4))))


def max_cut(seed=0, order=12):
    def solve(L):
        sets = Semidefinite() & Box(2 * np.eye(order) - 1, 1.0)
        return minimize(lambda X: -jnp.vdot(L, X) / 4, jnp.eye(order), x_set=sets)

    L, X = laplacian(order, seed), cp.Variable((order, order), PSD=True)
    return Case(solve, L, _least(-cp.trace(L @ X) / 4, [cp.diag(X) == 1]))


def isolated_vertex(seed=0, order=12):
    """The dual of that. At the start, some variables have no part in the top eigenvector."""

    def solve(L):
        above = Constraint(lambda x: eigvalsh(L / 4 - jnp.diag(x))[-1])
        return minimize(jnp.sum, jnp.zeros(order), x_set=above)

    L, x = np.pad(laplacian(order - 2, seed), 1), cp.Variable(order)
    return Case(solve, L, _least(cp.sum(x), [cp.diag(x) >> L / 4]))


CASES = {f.__name__: f for f in (design, completion, mixing, lyapunov, max_cut, isolated_vertex)}
