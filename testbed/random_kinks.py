"""Random saddle-point problems made of smooth terms and kinks, judged by CVXPY's best responses.

A *shape* fixes the terms and the sets, and so the compiled solver. Its instances differ in data.
"""

import contextlib
import warnings
from types import SimpleNamespace
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import minimax_jax as mj

SIZE, ROWS = 6, 12

JAX = SimpleNamespace(
    abs=jnp.abs,
    sum=jnp.sum,
    max=jnp.max,
    min=jnp.min,
    maximum=jnp.maximum,
    minimum=jnp.minimum,
    relu=jax.nn.relu,
    norm=jnp.linalg.norm,
    softplus=lambda t: jnp.maximum(t, 0) + jnp.log1p(jnp.exp(-jnp.abs(t))),
    huber=lambda t: jnp.where(jnp.abs(t) < 1, t**2, 2 * jnp.abs(t) - 1),
    grid=lambda t: t.reshape(-1, 3),
)
CVXPY = SimpleNamespace(
    abs=cp.abs,
    sum=cp.sum,
    max=cp.max,
    min=cp.min,
    maximum=cp.maximum,
    minimum=cp.minimum,
    relu=cp.pos,
    norm=cp.norm,
    softplus=cp.logistic,
    huber=cp.huber,
    grid=lambda t: cp.reshape(t, (t.size // 3, 3), order="C"),
)

# Convex functions of the variable v, or of t = A v − b, in the language m.
SMOOTH = {
    "squares": lambda m, v, t: m.sum(t**2) / 10,
    "softplus": lambda m, v, t: m.sum(m.softplus(t)),
    "huber": lambda m, v, t: m.sum(m.huber(t)),
    "squared hinge": lambda m, v, t: m.sum(m.relu(t) ** 2),
}
KINKS = {
    "lasso": lambda m, v, t: m.sum(m.abs(v)),
    "deviations": lambda m, v, t: m.norm(t, 1),
    "hinge": lambda m, v, t: m.sum(m.relu(t)),
    "pinball": lambda m, v, t: -m.sum(m.minimum(0.3 * t, -0.7 * t)),
    "least": lambda m, v, t: -m.min(t),
    "chebyshev": lambda m, v, t: m.norm(t, np.inf),
    "length": lambda m, v, t: m.norm(v),
    "distance": lambda m, v, t: m.norm(t),
    "groups": lambda m, v, t: m.sum(m.norm(m.grid(v), axis=1)),
    "worst group": lambda m, v, t: m.max(m.norm(m.grid(t), axis=1)),
    "worst sum": lambda m, v, t: m.max(m.sum(m.abs(m.grid(t)), axis=1)),
    "worst square": lambda m, v, t: m.sum(m.max(m.grid(t) ** 2, axis=0)) / 10,
    "dead zone": lambda m, v, t: m.sum(m.maximum(m.abs(t) - 1, 0)),
    "violation": lambda m, v, t: m.norm(m.relu(t)),
}
SETS = {
    "free": (mj.Reals(), lambda v: []),
    "box": (mj.Box(0, 2), lambda v: [v >= 0, v <= 2]),
    "simplex": (mj.Simplex(), lambda v: [v >= 0, cp.sum(v) == 1]),
    "ball": (mj.Ball(2), lambda v: [cp.norm(v) <= 2]),
    "kinked": (
        mj.Box(-3, 3)
        & mj.Constraint(
            lambda v: jnp.stack([jnp.linalg.norm(v[1:]) - v[0], jnp.abs(v - 0.2).sum() - 2])
        ),
        lambda v: [cp.norm(v[1:]) <= v[0], cp.norm1(v - 0.2) <= 2],
    ),
}


def _least(problem):
    """By Clarabel, or else SCS: a point that misses its set would refute a true gap."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of missing these tolerances
        with contextlib.suppress(cp.SolverError):
            problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        return problem.value if problem.status == cp.OPTIMAL else problem.solve("SCS", eps=1e-11)


class Shape(NamedTuple):
    terms: tuple[tuple[str, ...], ...]  # of each player
    sets: tuple[str, ...]
    weighted: bool  # whether y weighs kinks of x

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng(seed)

        def some(table, least):
            return tuple(rng.choice(list(table), rng.integers(least, least + 2), False).tolist())

        sets = tuple(rng.choice(list(SETS), 2).tolist())
        terms = tuple(some(SMOOTH, 0) + some(KINKS, 1) for _ in "xy")
        return cls(terms, sets, sets[1] in ("box", "simplex") and bool(rng.integers(2)))

    def data(self, seed):
        rng = np.random.default_rng(seed)

        def term():
            return 10 ** rng.uniform(-1, 1), rng.normal(size=(ROWS, SIZE)), rng.normal(size=ROWS)

        own = [[term() for _ in terms] for terms in self.terms]
        return own, rng.normal(size=(SIZE, SIZE)), term()

    def own(self, m, player, v, data):
        pairs = zip(self.terms[player], data[0][player], strict=True)
        total = sum(w * (SMOOTH | KINKS)[name](m, v, a @ v - b) for name, (w, a, b) in pairs)
        return total + m.sum(v**2) / 10 if self.sets[player] == "free" else total

    def shared(self, m, x, y, data):
        _, coupling, (_, a, b) = data
        return x @ coupling @ y + (y @ m.abs(a[:SIZE] @ x - b[:SIZE]) if self.weighted else 0)

    def f(self, x, y, data):
        return self.own(JAX, 0, x, data) - self.own(JAX, 1, y, data) + self.shared(JAX, x, y, data)

    def solve(self, data, **options):
        x_set, y_set = (SETS[name][0] for name in self.sets)
        start = np.zeros(SIZE)
        return mj.minimax_solve(self.f, start, start, (data,), x_set=x_set, y_set=y_set, **options)

    def gap(self, x, y, data):
        """The pair's duality gap, and by how much it misses the sets."""
        x, y, v = np.asarray(x, float), np.asarray(y, float), cp.Variable(SIZE)
        against = self.shared(CVXPY, v, y.clip(0) if self.weighted else y, data)
        sides = against, -self.shared(SimpleNamespace(abs=np.abs), x, v, data)
        gap, miss = 0, 0
        for player, (point, side) in enumerate(zip((x, y), sides, strict=True)):
            cost, rows = self.own(CVXPY, player, v, data) + side, SETS[self.sets[player]][1](v)
            v.value = point
            gap, miss = gap + cost.value, max([miss, *(np.max(row.violation()) for row in rows)])
            gap -= _least(cp.Problem(cp.Minimize(cost), rows))
        return gap, miss

    def refutes(self, solution, data):
        """Whether CVXPY shows the solution's value, gap or claim of convergence to be false."""
        gap, miss = self.gap(solution.x, solution.y, data)
        error = abs(solution.value - self.f(solution.x, solution.y, data))
        claim = max(gap, miss) if solution.converged else 0
        return not (error <= 1e-10 and gap <= solution.gap + 1e-8 and claim <= 1e-7)
