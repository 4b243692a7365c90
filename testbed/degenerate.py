"""Seeded families of degenerate problems: zeros, ties, corners, the value 0 and extreme units.

A family's members differ only in their data, so they share one compiled solver. Each is drawn in
units of 1 and then multiplied by a scale. Its error is judged in NumPy, in the units of the draw.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

import minimax_jax as mj

SCALES = (1e-10, 1e-5, 1.0, 1e5, 1e10)
SIZE = 6


def _with_a_saddle_at_zero(rng):
    matrix = rng.normal(size=(SIZE, SIZE))
    matrix[0], matrix[:, 0] = -abs(matrix[0]), abs(matrix[:, 0])
    matrix[0, 0] = 0
    return matrix


def _skew(rng):
    upper = np.triu(rng.integers(-1, 2, (SIZE, SIZE)))
    return upper - upper.T


MATRICES = {
    "Gaussian": lambda rng: rng.normal(size=(SIZE, SIZE)),
    "few rewards": lambda rng: rng.random((SIZE, SIZE)) < 0.15,
    "few losses": lambda rng: -1.0 * (rng.random((SIZE, SIZE)) < 0.15),
    "sparse": lambda rng: rng.normal(size=(SIZE, SIZE)) * (rng.random((SIZE, SIZE)) < 0.2),
    "integers": lambda rng: rng.integers(-2, 3, (SIZE, SIZE)),
    "one entry": lambda rng: rng.permutation(np.eye(SIZE**2)[0]).reshape(SIZE, SIZE),
    "rank one": lambda rng: np.outer(*rng.integers(-1, 2, (2, SIZE))),
    "triangular": lambda rng: np.triu(rng.random((SIZE, SIZE)), 1),
    "skew": _skew,
    "saddle at zero": _with_a_saddle_at_zero,
    "constant": lambda rng: np.full((SIZE, SIZE), rng.integers(-2, 3)),
    "zero": lambda rng: np.zeros((SIZE, SIZE)),
}


def _few(rng, low=-2):
    """Small integers, of which most or all are zero."""
    return 1.0 * rng.integers(low, 3, SIZE) * (rng.random(SIZE) < rng.choice([0, 0.5]))


class Family(NamedTuple):
    draw: Callable  # the data, from a generator and a matrix
    solve: Callable  # from the scale and the data
    error: Callable  # from x, y and the data


def _bilinear(x, y, A, b, c):
    return x @ A @ y + b @ x + c @ y


def _between(player_set, support):
    """A bilinear game, whose gap is known from the set's support function."""

    def solve(scale, *data):
        start, args = jnp.ones(SIZE), tuple(scale * part for part in data)
        return mj.minimax_solve(_bilinear, start, start, args, x_set=player_set, y_set=player_set)

    def gap(x, y, A, b, c):
        return b @ x + support(x @ A + c) - c @ y + support(-A @ y - b)

    return Family(lambda rng, A: (A, _few(rng), _few(rng)), solve, gap)


def _game(scale, A):
    return mj.problems.matrix_game(scale * A).solve()


def _draw_program(rng, A):
    """Minimise cᵀx over x ≥ 0 with Ax ≤ b, which has a degenerate primal and dual solution."""
    x, y = _few(rng, 0), _few(rng, 0)
    return A, A @ x + _few(rng, 0) * (y == 0), _few(rng, 0) * (x == 0) - y @ A


def _program_error(x, _, A, b, c):
    best = linprog(c, A, b).fun
    return max(abs(c @ x - best) / (1 + abs(best)), (A @ x - b).max() / (1 + abs(x).max()))


def _on_a_polytope(scale, A, b, c):
    region = mj.NonNegative() & mj.Polytope(A, b)
    return mj.minimize(jnp.dot, jnp.zeros(SIZE), (scale * c,), x_set=region)


def _as_a_lagrangian(scale, A, b, c):
    start, args, orthant = jnp.zeros(SIZE), (scale * A.T, scale * c, -scale * b), mj.NonNegative()
    return mj.minimax_solve(_bilinear, start, start, args, x_set=orthant, y_set=orthant)


def _squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / 2


def _exact_fit(player_set):
    """Least squares with no residual, and with zeros in a solution."""

    def solve(scale, A, b):
        args = jnp.sqrt(scale) * A, jnp.sqrt(scale) * b
        return mj.minimize(_squares, jnp.ones(SIZE), args, x_set=player_set)

    def error(x, _, A, b):
        return np.sum((A @ x - b) ** 2) / 2

    return Family(lambda rng, A: (A, A @ _few(rng, 0)), solve, error)


def _deviations(scale, A, b):
    return mj.minimize(lambda x: scale * jnp.abs(A @ x - b).sum(), jnp.ones(SIZE))


def _curved_game(scale, A):
    """Not quadratic, with gradients that vanish on the faces of the cubes."""

    def f(x, y):
        return scale * jnp.expm1(x) @ A @ jnp.log1p(y)

    start, cube = jnp.ones(SIZE) / 2, mj.Box(0, 1)
    return mj.minimax_solve(f, start, start, x_set=cube, y_set=cube)


FAMILIES = {
    "game": Family(lambda _, A: (A,), _game, lambda x, y, A: (x @ A).max() - (A @ y).min()),
    "cubes": _between(mj.Box(0, 1), lambda g: np.maximum(g, 0).sum()),
    "balls": _between(mj.Ball(), np.linalg.norm),
    "polytope": Family(_draw_program, _on_a_polytope, _program_error),
    "Lagrangian": Family(_draw_program, _as_a_lagrangian, _program_error),
    "squares": _exact_fit(mj.Reals()),
    "squares on an orthant": _exact_fit(mj.NonNegative()),
    "deviations": Family(
        lambda rng, A: (A, A @ _few(rng)), _deviations, lambda x, _, A, b: abs(A @ x - b).sum()
    ),
    "curved": Family(
        lambda _, A: (abs(A),),
        _curved_game,
        lambda x, _, A: np.expm1(x) @ A.sum(1) * np.log(2),
    ),
}


class Result(NamedTuple):
    kind: str
    scale: float
    seed: int
    status: mj.Status
    steps: int
    error: float


def sweep(family, seeds):
    """Solve a member for each kind of matrix, scale and seed, in JAX's present precision."""
    solve = jax.jit(family.solve)
    for kind, matrix in MATRICES.items():
        for seed in seeds:
            rng = np.random.default_rng(seed)
            data = family.draw(rng, np.asarray(matrix(rng), float))
            for scale in SCALES:
                found = solve(np.float64(scale), *data)
                x, y = (None if v is None else np.asarray(v, float) for v in (found.x, found.y))
                status, steps = mj.Status(int(found.status)), int(found.stats.steps)
                yield Result(kind, scale, seed, status, steps, family.error(x, y, *data))
