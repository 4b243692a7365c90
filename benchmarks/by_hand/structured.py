"""The classical methods for decision processes, transport, chains, images and eigenvalues."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_banded, solveh_banded
from scipy.optimize import minimize
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spsolve

from benchmarks.by_hand.loops import iterate
from benchmarks.families import ladder
from testbed.sparse_cases import DISCOUNT, transitions

_TOLERANCES = 10 ** -np.arange(6, 12.5, 0.5)
_SWEEPS = 8  # of a policy's evaluation, between improvements
_MOST_ITERATIONS = 30_000  # on an image, which keeps a call under about 2 s


def policy_iteration(rewards, successors, chances):
    """Puterman and Shin's modified form (1978), which evaluates a policy by a few sweeps.

    MacQueen's bounds (1966) take out the constant part of the error, which alone decays slowly.
    """
    (states, actions), moves = rewards.shape, DISCOUNT * transitions(successors, chances)
    firsts, rewards = np.arange(states) * actions, rewards.ravel()

    def call(tol):
        values = np.zeros(states)
        while True:
            gains = rewards + moves @ values
            chosen = firsts + gains.reshape(states, actions).argmax(1)
            change, values = gains[chosen] - values, gains[chosen]
            if np.ptp(change) <= tol:
                return values + DISCOUNT / (1 - DISCOUNT) * (change.max() + change.min()) / 2, None
            own_moves, own_rewards = moves[chosen], rewards[chosen]
            for _ in range(_SWEEPS):
                values = own_rewards + own_moves @ values

    return ladder(call, _TOLERANCES)


def sinkhorn(cost, supply, demand, temperature):
    """With plain scalings, since at this temperature the kernel does not underflow."""

    def call(tol):
        kernel, right = np.exp(-cost / temperature), np.ones(demand.size)
        while True:
            for _ in range(5):
                left = supply / (kernel @ right)
                right = demand / (left @ kernel)
            if np.abs(left * (kernel @ right) - supply).sum() <= tol:
                return left[:, None] * kernel * right, None

    return ladder(call, _TOLERANCES)


def kkt_solve(program):
    """A QP with equalities alone is one linear system: for SuperLU, or reordered into a band."""
    size, rhs = program.q.size, np.r_[-program.q, program.b_eq]
    whole = sparse.block_array([[program.P, program.A_eq.T], [program.A_eq, None]], format="csc")
    whole.eliminate_zeros()
    order = reverse_cuthill_mckee(whole, symmetric_mode=True)
    entries, places = whole[order][:, order].tocoo(), np.argsort(order)[:size]
    width = np.abs(entries.row - entries.col).max()
    band = np.zeros((2 * width + 1, rhs.size))
    band[width + entries.row - entries.col, entries.col] = entries.data
    return [
        lambda: (spsolve(whole, rhs)[:size], None),
        lambda: (solve_banded((width, width), band, rhs[order], check_finite=False)[places], None),
    ]


def tridiagonal_solve(matrix, rhs):
    band = np.stack([np.r_[0, matrix.diagonal(1)], matrix.diagonal()])
    return [lambda: (solveh_banded(band, rhs, check_finite=False), None)]


def _slopes(u):
    return (
        jnp.pad(u[1:] - u[:-1], ((0, 1), (0, 0))),
        jnp.pad(u[:, 1:] - u[:, :-1], ((0, 0), (0, 1))),
    )


def _divergence(down, across):
    before = jnp.pad(down[:-1], ((1, 0), (0, 0))) + jnp.pad(across[:, :-1], ((0, 0), (1, 0)))
    return down + across - before


def _ascend(field, size, u, radius):
    down, across = (p + size * slope for p, slope in zip(field, _slopes(u), strict=True))
    shrink = radius / jnp.maximum(radius, jnp.sqrt(down**2 + across**2))
    return shrink * down, shrink * across


def chambolle_pock(image, weight):
    """Their Algorithm 2 (2011), with γ = 1/2, which is quicker here than 1/4 or 1."""

    @jax.jit
    def call(image, tol):
        def step(_, state):
            u, ahead, field, tau = state
            field = _ascend(field, 1 / (8 * tau), ahead, weight)
            new = (u + tau * (image + _divergence(*field))) / (1 + tau)
            theta = (1 + tau) ** -0.5
            return new, new + theta * (new - u), field, theta * tau

        def judge(state):
            u, _, field, _ = state
            upper = jnp.sum((u - image) ** 2) / 2 + weight * jnp.hypot(*_slopes(u)).sum()
            lower = jnp.sum(image**2 - (image + _divergence(*field)) ** 2) / 2
            return 1 - lower / upper, (u, None)

        start = image, image, (0 * image, 0 * image), 1.0
        return iterate(step, start, judge, _MOST_ITERATIONS, stride=50, tol=tol)

    return ladder(functools.partial(call, jnp.asarray(image)), (3e-8, 2e-8, 1.4e-8, 1e-8))


def smoothed_top_eigenvalue(matrices):
    """SLSQP on a log-sum-exp of the eigenvalues. Lowering the softness in stages is slower."""
    matrices = np.asarray(matrices)
    count, order, _ = matrices.shape
    flat = matrices.reshape(count, -1)

    def smoothed(p, softness):
        values, vectors, _ = lapack.dsyevd((p @ flat).reshape(order, order))
        odds = np.exp((values - values[-1]) / softness)
        density = (vectors * (odds / odds.sum())) @ vectors.T
        return values[-1] + softness * np.log(odds.sum()), flat @ density.ravel()

    def call(softness):
        result = minimize(
            smoothed, np.full(count, 1 / count), softness, "SLSQP", True,
            bounds=[(0, None)] * count,
            constraints={"type": "eq", "fun": lambda p: p.sum() - 1, "jac": np.ones_like},
            options={"ftol": softness / 1e3, "maxiter": 1000},
        )  # fmt: skip
        return result.x, None

    return ladder(call, (1e-7, 3e-8, 1e-8, 3e-9, 1e-9))
