"""Random saddle-point problems made of smooth terms and kinks, judged by CVXPY's best responses.

A *shape* fixes the terms, their spellings and the sets, and so the compiled solver. Its instances
differ in their data and their starts. In every second one those are whole numbers, so that the
start lies on many kinks.
"""

import contextlib
import warnings
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import minimax_jax as mj
from testbed.spellings import FUNCTIONS, KINKED, SMOOTH

SIZE, ROWS, INSTANCES = 6, 12, 20
STOPS = {"default": (None, 2000), "tol=1e-2": (1e-2, 2000), "max_steps=4": (None, 4)}

# Each with a point inside it.
SETS = {
    "free": (mj.Reals(), lambda v: [], 0.5),
    "box": (mj.Box(0, 2), lambda v: [v >= 0, v <= 2], 0.5),
    "wide box": (mj.Box(-3, 3), lambda v: [v >= -3, v <= 3], 0.5),
    "simplex": (mj.Simplex(), lambda v: [v >= 0, cp.sum(v) == 1], 1 / SIZE),
    "ball": (mj.Ball(2), lambda v: [cp.norm(v) <= 2], 0.5),
}


_TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
_JUDGES = _TIGHT, _TIGHT | {"max_step_fraction": 0.8}, {"solver": "SCS", "eps": 1e-11}


def _least(problem):
    """By the first that succeeds, or the most feasible: a point outside would refute a true gap."""
    tries = []
    for options in _JUDGES:
        # They warn of missing these tolerances.
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(cp.SolverError):
            problem.solve(**options)
            if problem.status == cp.OPTIMAL:
                return problem.value
            misses = (np.max(row.violation()) for row in problem.constraints)
            tries.append((max(misses, default=0), problem.value))
    return min(tries)[1]


class Term(NamedTuple):
    """A function of the variable itself, or of A v − b."""

    name: str
    spelling: int
    direct: bool

    @classmethod
    def draw(cls, table, rng):
        name = str(rng.choice(list(table)))
        return cls(name, int(rng.integers(len(table[name].spellings))), rng.random() < 0.25)

    def __call__(self, v, data):
        weight, a, b, c = data
        t, function = v if self.direct else a @ v - b, FUNCTIONS[self.name]
        if isinstance(v, cp.Expression):
            return weight * cp.sum(function.model(t, c))
        return weight * jnp.sum(function.spellings[self.spelling](t, c))


def _total(terms, v, data):
    return sum(term(v, own) for term, own in zip(terms, data, strict=True))


class Player(NamedTuple):
    costs: tuple[Term, ...]
    limited: tuple[Term, ...]  # the terms of a constraint, if it has one
    within: str

    @classmethod
    def draw(cls, rng, kinked):
        if not kinked:
            return cls((), (), str(rng.choice(["free", "box", "simplex"])))
        tables = [KINKED, *[SMOOTH] * (rng.random() < 0.4), *[KINKED] * (rng.random() < 0.3)]
        terms, within = (
            tuple(Term.draw(table, rng) for table in tables),
            str(rng.choice(list(SETS))),
        )
        return cls((), terms, within) if rng.random() < 0.25 else cls(terms, (), within)

    def data(self, rng, whole):
        def term():
            a, b = rng.normal(size=(ROWS, SIZE)), rng.normal(size=ROWS)
            if whole:
                return 1.0, a.round(), b.round(), 1.0
            return 10 ** rng.uniform(-1, 1), a, b, rng.uniform(0.3, 2)

        costs, limited = ([term() for _ in terms] for terms in (self.costs, self.limited))
        inside = cp.Constant(np.full(SIZE, SETS[self.within][2]))
        limit = float(_total(self.limited, inside, limited).value) + 0.1 if limited else 0.0
        return costs, limited, limit, np.zeros(SIZE) if whole else rng.normal(size=SIZE)

    def cost(self, v, data):
        ridge = (cp.sum_squares(v) if isinstance(v, cp.Expression) else v @ v) / 10
        return _total(self.costs, v, data[0]) + (ridge if self.within == "free" else 0 * v[0])

    def excess(self, v, data):
        return _total(self.limited, v, data[1]) - data[2]

    def feasible_set(self, data):
        own = SETS[self.within][0]
        return own & mj.Constraint(self.excess, args=(data,)) if self.limited else own

    def constraints(self, v, data):
        return SETS[self.within][1](v) + ([self.excess(v, data) <= 0] if self.limited else [])


class Verdict(NamedTuple):
    instance: int
    stop: str
    converged: bool
    steps: int
    refuted: bool


class Shape(NamedTuple):
    players: tuple[Player, Player]
    weighted: bool  # whether y weighs kinks of x

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng(seed)
        kinked = rng.choice([(1, 0), (0, 1), (1, 1)], p=(0.5, 0.4, 0.1))
        x, y = (Player.draw(rng, own) for own in kinked)
        return cls((x, y), y.within in ("box", "simplex") and rng.random() < 0.2)

    def data(self, seed):
        rng = np.random.default_rng(seed)
        own = [player.data(rng, whole=seed % 2) for player in self.players]
        return own, rng.normal(size=(2, SIZE, SIZE)), rng.normal(size=SIZE)

    def shared(self, x, y, data, size):
        _, (coupling, a), b = data
        return x @ coupling @ y + (y @ size(a @ x - b) if self.weighted else 0)

    def f(self, x, y, data):
        first, second = (
            p.cost(v, d) for p, v, d in zip(self.players, (x, y), data[0], strict=True)
        )
        return first - second + self.shared(x, y, data, jnp.abs)

    def solve(self, data, **options):
        x_set, y_set = (p.feasible_set(own) for p, own in zip(self.players, data[0], strict=True))
        starts = (own[3] for own in data[0])
        return mj.minimax_solve(self.f, *starts, (data,), x_set=x_set, y_set=y_set, **options)

    def judge(self, x, y, data):
        """The pair's value, its duality gap, and by how much it misses the sets."""
        x, y, v = np.asarray(x, float), np.asarray(y, float), cp.Variable(SIZE)
        against = self.shared(v, y.clip(0) if self.weighted else y, data, cp.abs)
        sides = against, -self.shared(x, v, data, np.abs)
        costs, gap, miss = [], 0, 0
        for player, point, side, own in zip(self.players, (x, y), sides, data[0], strict=True):
            cost, rows = player.cost(v, own), player.constraints(v, own)
            v.value = point
            costs.append(cost.value)
            gap, miss = (
                gap + (cost + side).value,
                max([miss, *(np.max(r.violation()) for r in rows)]),
            )
            gap -= _least(cp.Problem(cp.Minimize(cost + side), rows))
        return costs[0] - costs[1] + self.shared(x, y, data, np.abs), gap, miss

    def refutes(self, solution, data, tol=None):
        """Whether CVXPY shows the solution's value, gap or claim of convergence to be false."""
        value, gap, miss = self.judge(solution.x, solution.y, data)
        slack = 1e-8 * max(1, abs(value))  # CVXPY's own accuracy
        claim = max(gap, miss) if solution.converged and tol is None else 0
        right = abs(solution.value - value) <= slack / 100 and claim <= 10 * slack
        return not (right and gap <= solution.gap + slack)

    def verdicts(self):
        """Of each instance, at each of the `STOPS`."""
        solve, found = jax.jit(self.solve), []
        for instance, data in enumerate(map(self.data, range(INSTANCES))):
            for stop, (tol, max_steps) in STOPS.items():
                end = solve(data, tol=tol, max_steps=max_steps)
                outcome = bool(end.converged), int(end.stats.steps), self.refutes(end, data, tol)
                found.append(Verdict(instance, stop, *outcome))
        return found
