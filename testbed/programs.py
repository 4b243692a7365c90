"""Linear and quadratic programs: two ways to hand them to the solver, and a judge in NumPy."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

import minimax_jax as mj
from minimax_jax.problems import lagrangian

ACCURACY = 1e-6  # of the value and of each row, for an answer to count


class Program(NamedTuple):
    P: sparse.csc_array
    q: np.ndarray
    r: float
    A_ub: sparse.csc_array
    b_ub: np.ndarray
    A_eq: sparse.csc_array
    b_eq: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def dense(self):
        return Program(*(part.toarray() if sparse.issparse(part) else part for part in self))

    def value(self, x):
        return x @ (self.P @ x) / 2 + self.q @ x + self.r

    def violation(self, x):
        """The most that a row or bound is broken by, relative to 1 + |row| · |x|."""
        misses = (
            (self.A_ub @ x - self.b_ub) / (1 + abs(self.A_ub) @ abs(x)),
            abs(self.A_eq @ x - self.b_eq) / (1 + abs(self.A_eq) @ abs(x)),
            np.maximum(self.lower - x, x - self.upper) / (1 + abs(x)),
        )
        return np.concatenate(misses).max()

    def error(self, x, optimum):
        return max(abs(self.value(x) - optimum) / max(1, abs(optimum)), self.violation(x))


class Answer(NamedTuple):
    status: str  # CONVERGED, INFEASIBLE and UNBOUNDED are claims; anything else is a failure
    x: np.ndarray
    steps: int


def reordered(program, seed, decades):
    """The same program in another order, and with units that are up to 10^decades times off."""
    rng = np.random.default_rng(seed)

    def change(size):
        units = 10 ** rng.uniform(-decades, decades, size)
        return sparse.csc_array((units, (np.arange(size), rng.permutation(size))), (size, size))

    P, q, r, A_ub, b_ub, A_eq, b_eq, lower, upper = program
    x, ub, eq = change(q.size), change(b_ub.size), change(b_eq.size)
    inverse = x.power(-1)
    return Program(
        (x @ P @ x.T).tocsc(),
        x @ q,
        r,
        (ub @ A_ub @ x.T).tocsc(),
        ub @ b_ub,
        (eq @ A_eq @ x.T).tocsc(),
        eq @ b_eq,
        inverse @ lower,
        inverse @ upper,
    )


def _objective(x, data):
    return (0 if data.P is None else x @ (data.P @ x) / 2) + data.q @ x + data.r


def _inequalities(x, data):
    return data.A_ub @ x - data.b_ub


def _equalities(x, data):
    return data.A_eq @ x - data.b_eq


def on_polytope(data):
    x_set = mj.Box(data.lower, data.upper)
    if data.b_ub.size or data.b_eq.size:
        x_set &= mj.Polytope(data.A_ub, data.b_ub, data.A_eq, data.b_eq)
    return mj.minimize(_objective, np.zeros(data.q.size), (data,), x_set=x_set)


def as_lagrangian(data):
    return lagrangian(
        _objective,
        np.zeros(data.q.size),
        (data,),
        inequality=_inequalities,
        equality=_equalities,
        x_set=mj.Box(data.lower, data.upper),
    ).solve()


def solver(form, program, dense=True):
    """A call that solves the program in the given form: as it is, or dense under `jit`."""
    data = program.dense() if dense else program
    data = data if program.P.nnz else data._replace(P=None)
    if dense:
        form, data = jax.jit(form), jax.device_put(data)

    def call():
        solution = form(data)
        status, steps = mj.Status(int(solution.status)), int(solution.stats.steps)
        return Answer(status.name, np.asarray(solution.x), steps)

    return call


def verdict(program, optimum, answer):
    """Whether the answer has "solved" the program, has "failed", or makes a "false" claim.

    The optimum is `inf` if the program is infeasible, and `-inf` if it is unbounded.
    """
    if answer.status not in ("CONVERGED", "INFEASIBLE", "UNBOUNDED"):
        return "failed"
    right = answer.status == {np.inf: "INFEASIBLE", -np.inf: "UNBOUNDED"}.get(optimum, "CONVERGED")
    if right and np.isfinite(optimum):
        right = program.error(answer.x, optimum) <= ACCURACY
    return "solved" if right else "false"
