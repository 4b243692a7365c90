"""Problems with kinks and cones, as people write them and in CVXPY."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import minimax_jax as mj
from minimax_jax.problems import SaddleProblem
from testbed.cases import gaussian, on_simplex, synthetic_samples


def optimum(objective, constraints=()):
    """The least value, as accurately as Clarabel finds it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of missing these tolerances
        tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
        return cp.Problem(cp.Minimize(objective), list(constraints)).solve("CLARABEL", **tolerances)


class Pair(NamedTuple):
    """One problem in both languages. CVXPY's has only x, with y maximised out."""

    solve: Callable[..., mj.Solution]
    args: tuple[Any, ...]
    x: cp.Variable
    objective: cp.Expression
    constraints: tuple[cp.Constraint, ...] = ()
    feasible: Callable[[np.ndarray], np.ndarray] = np.asarray

    def optimum(self):
        return optimum(self.objective, self.constraints)

    def cost(self, x):
        """The worst case at x, computed by NumPy."""
        self.x.value = self.feasible(np.asarray(x, float))
        return float(self.objective.value)


def minimising(h, args, x, objective, *constraints, x0=None, **sets):
    def solve(*args, **options):
        return mj.minimize(h, np.zeros(x.shape) if x0 is None else x0, args, **sets, **options)

    return Pair(solve, tuple(map(jnp.asarray, args)), x, objective, constraints)


def playing(problem, *model, **more):
    def solve(*args, **options):
        return problem.solve(args=args, **options)

    return Pair(solve, tuple(map(jnp.asarray, problem.args)), *model, **more)


def regression(rows, columns):
    """A design, and noisy targets to which only every fifth column contributes."""
    a, truth = gaussian(rows, columns), gaussian(columns, seed=1) * (np.arange(columns) % 5 == 0)
    return a, a @ truth + gaussian(rows, seed=2) / 2


def lasso_loss(x, a, b, penalty):
    return jnp.mean((a @ x - b) ** 2) / 2 + penalty * jnp.sum(jnp.abs(x))


def lasso(rows, columns, penalty=0.1):
    (a, b), x = regression(rows, columns), cp.Variable(columns)
    objective = cp.sum_squares(a @ x - b) / (2 * rows) + penalty * cp.norm1(x)
    return minimising(lasso_loss, (a, b, penalty), x, objective)


def hinge_loss(w, features, labels, decay):
    return jnp.mean(jnp.maximum(0, 1 - labels * (features @ w))) + decay * w @ w / 2


def svm(rows, columns, decay=0.01):
    (features, labels), w = synthetic_samples(rows, columns), cp.Variable(columns)
    losses = cp.pos(1 - cp.multiply(labels, features @ w))
    objective = cp.sum(losses) / rows + decay * cp.sum_squares(w) / 2
    return minimising(hinge_loss, (features, labels, decay), w, objective)


def symmetric(*shape, seed=0):
    matrices = gaussian(*shape, shape[-1], seed=seed)
    return (matrices + matrices.mT) / 2


def mixture_payoff(p, density, matrices):
    return jnp.einsum("i,ijk,jk", p, matrices, density)


def least_top_eigenvalue(count, order):
    """A mixture of symmetric matrices plays against a semidefinite one of trace 1."""
    matrices, p = symmetric(count, order), cp.Variable(count)
    starts, sets = (np.zeros(count), np.zeros((order, order))), (mj.Simplex(), mj.Semidefinite(1))
    mixed = cp.reshape(p @ matrices.reshape(count, -1), (order, order), order="C")
    problem = SaddleProblem(mixture_payoff, *starts, (matrices,), *sets)
    return playing(problem, p, cp.lambda_max(mixed), (p >= 0, cp.sum(p) == 1), feasible=on_simplex)


def slopes(u):
    """Each pixel's differences to its two neighbours, which are zero at the far edges."""
    return jnp.stack(
        [jnp.diff(u, 1, k, append=jnp.take(u, jnp.array([-1]), k)) for k in (0, 1)], -1
    )


def _with_discs(u, p, image, weight):
    return jnp.sum((u - image) ** 2) / 2 + weight * jnp.sum(p * slopes(u))


def _with_norms(u, image, weight):
    return jnp.sum((u - image) ** 2) / 2 + weight * jnp.linalg.norm(slopes(u), axis=-1).sum()


def denoising(side, weight=0.1, discs=True):
    """Isotropic total variation, as a game with a disc for each pixel, or as a sum of norms."""
    rows, columns = np.mgrid[:side, :side] / side
    image = (np.hypot(rows - 0.5, columns - 0.4) < 0.3) + gaussian(side, side) / 10
    u, step = cp.Variable((side, side)), np.eye(side, k=1) - np.diag(np.arange(side) < side - 1)
    lengths = cp.norm(cp.vstack(list(map(_flat, (step @ u, u @ step.T)))), axis=0)
    objective = cp.sum_squares(u - image) / 2 + weight * cp.sum(lengths)
    if not discs:
        return minimising(_with_norms, (image, weight), u, objective)
    starts, sets = (0 * image, np.zeros((side, side, 2))), (mj.Reals(), mj.Ball(axis=-1))
    return playing(SaddleProblem(_with_discs, *starts, (image, weight), *sets), u, objective)


_flat = functools.partial(cp.vec, order="C")
