"""Semidefinite programs as SDPLIB states them, two ways to write one, and their judge."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from minimax_jax import Constraint, NonNegative, Polytope, Semidefinite, Status, minimize
from testbed.programs import ACCURACY, Answer


class Sdp(NamedTuple):
    """Minimise cᵀx where Σ xᵢFᵢ − F₀ is semidefinite, in each of its diagonal blocks.

    The dual maximises ⟨F₀, Y⟩ over semidefinite Y where ⟨Fᵢ, Y⟩ = cᵢ.
    """

    c: np.ndarray
    shapes: list  # of the blocks; one that is itself diagonal is a vector
    blocks: list  # for each, a sparse matrix whose rows are the flattened F₀, F₁, …

    def slacks(self, x):
        pairs = zip(self.blocks, self.shapes, strict=True)
        return [(np.r_[-1, x] @ F).reshape(shape) for F, shape in pairs]

    def products(self, Y):
        """⟨Fᵢ, Y⟩, from i = 0."""
        return sum(F @ np.ravel(own) for F, own in zip(self.blocks, Y, strict=True))


def _least(block):
    return np.linalg.eigvalsh(block)[0] if block.ndim == 2 else block.min()


def error(sdp, optimum, point):
    """The larger of the relative errors in the value and in feasibility, of an x or a list Y."""
    if isinstance(point, list):
        found, sizes = (
            sdp.products(point),
            sum(abs(F) @ np.abs(Y).ravel() for F, Y in zip(sdp.blocks, point, strict=True)),
        )
        misses = [*np.abs(found[1:] - sdp.c) / (1 + sizes[1:])]
        misses += [-_least(Y) / (1 + np.abs(Y).max()) for Y in point]
        value = found[0]
    else:
        sizes = (1 + (np.abs(np.r_[1, point]) @ abs(F)).max() for F in sdp.blocks)
        misses = [-_least(S) / size for S, size in zip(sdp.slacks(point), sizes, strict=True)]
        value = sdp.c @ point
    return max(abs(value - optimum) / max(1, abs(optimum)), *misses)


def verdict(sdp, optimum, answer):
    """ "solved", "false" or "failed". The optimum is inf without an x, and −inf without a Y."""
    if answer.status in ("INFEASIBLE", "UNBOUNDED"):
        no_x = (answer.status == "INFEASIBLE") != isinstance(answer.x, list)
        return "solved" if optimum == (np.inf if no_x else -np.inf) else "false"
    if answer.status != "CONVERGED":
        return "false" if answer.status == "NOT_CONVEX_CONCAVE" else "failed"
    return (
        "solved" if np.isfinite(optimum) and error(sdp, optimum, answer.x) <= ACCURACY else "false"
    )


def _cost(x, c):
    return c @ x


def _excess(x, stacks):
    """For each block, minus its least eigenvalue. Those of one shape form a batch."""
    slacks = (jnp.tensordot(x, F[1:], 1) - F[0] for F in stacks)
    return [-(jnp.linalg.eigvalsh(S)[:, 0] if S.ndim == 3 else S) for S in slacks]


def by_eigenvalues(sdp):
    """A call that solves for x, with dense Fᵢ."""
    alike = {}
    for F, shape in zip(sdp.blocks, sdp.shapes, strict=True):
        alike.setdefault(shape, []).append(F.toarray().reshape(-1, *shape))
    stacks = [jnp.asarray(np.stack(own, 1)) for own in alike.values()]
    start, inequality = np.zeros(sdp.c.size), Constraint(_excess, (stacks,))
    return lambda: minimize(_cost, start, (sdp.c,), x_set=inequality)


def _loss(Y, F0):
    return -sum(jnp.vdot(F, own) for F, own in zip(F0, Y, strict=True))


def by_matrices(sdp):
    """A call that solves for Y."""
    F0 = [F[[0]].toarray().reshape(shape) for F, shape in zip(sdp.blocks, sdp.shapes, strict=True)]
    cones = [Semidefinite() if len(shape) == 2 else NonNegative() for shape in sdp.shapes]
    rows = Polytope(A_eq=sparse.hstack(sdp.blocks, "csr")[1:], b_eq=sdp.c)
    return lambda: minimize(_loss, list(map(np.zeros, sdp.shapes)), (F0,), x_set=cones & rows)


def answer_of(solution):
    x = (
        list(map(np.asarray, solution.x))
        if isinstance(solution.x, list)
        else np.asarray(solution.x)
    )
    return Answer(Status(int(solution.status)).name, x, int(solution.stats.steps))
