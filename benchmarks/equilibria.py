"""Nash games beside NashOpt and a semismooth Newton method, and a large obstacle problem.

Run `python -m benchmarks.equilibria`. NashOpt is left out if it is not installed.
"""

import collections
import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize
from scipy.sparse.linalg import splu

import minimax_jax as mj
from benchmarks.timing import describe_machine, duration, header, race, row
from testbed import equilibria

ACCURACY, BATCH, SIDE = 1e-8, 1000, 142
POWERS, ELASTICITY = equilibria.POWERS, 1.1


class Markets:
    """Murphy, Sherali and Soyster's firms, each selling in several markets that have caps.

    The data are one vector: each firm's cost in each market, and then the caps.
    """

    def __init__(self, firms, markets):
        self.shape, self.size = (firms, markets), firms * markets
        self.powers = np.resize(POWERS, firms)[:, None]
        self.rows = np.tile(np.eye(markets), firms)

    def data(self, seed):
        """The seed 0 gives the published costs, and caps of 100."""
        usual = np.r_[
            np.resize(equilibria.COSTS, self.shape[::-1]).T.ravel(), [100] * self.shape[1]
        ]
        return usual * np.exp(bool(seed) * np.random.default_rng(seed).normal(0, 0.3, usual.size))

    def parts(self, q, data):
        q = q.reshape(self.shape)
        costs, total = data[: self.size].reshape(self.shape), q.sum(0, keepdims=True)
        return q, costs, total, equilibria.price(total)

    def losses(self, q, data):
        (q, costs, _, price), rise = self.parts(q, data), 1 + 1 / self.powers
        return ((costs - price) * q + 5 / rise * (q / 5) ** rise).sum(1)

    def field(self, q, data):
        q, costs, total, price = self.parts(q, data)
        return (costs + (q / 5) ** (1 / self.powers) - price * (1 - q / total / ELASTICITY)).ravel()

    def jacobian(self, q, data):
        q, _, total, price = self.parts(q, data)
        slope = price / total / ELASTICITY
        own = (q / 5) ** (1 / self.powers - 1) / (5 * self.powers) + slope
        shared = slope * (1 - (1 + 1 / ELASTICITY) * q / total)
        return np.diag(own.ravel()) + shared.reshape(-1, 1) * (self.rows.T @ self.rows)

    def pairs(self, q, prices, data):
        """The complementary vectors."""
        slack = data[self.size :] - self.rows @ q
        return np.r_[q, prices], np.r_[self.field(q, data) + prices @ self.rows, slack]

    def error(self, q, prices, data):
        return np.abs(np.minimum(*self.pairs(np.maximum(q, 0), prices, data))).max() / 100


def by_us(game):
    def solve(data):
        caps = mj.Polytope(game.rows, data[game.size :])
        start = (jnp.ones(game.shape[1]),) * game.shape[0]
        found = mj.nash_solve(
            lambda x: game.losses(jnp.stack(x), data), start, x_set=mj.NonNegative() & caps
        )
        return jnp.concatenate(found.x), found.x_multipliers[1]["ub"]

    return solve


def by_semismooth_newton(game):
    """Fischer and Burmeister's equations, with a Jacobian by hand and Armijo's rule."""
    size, rows = game.size, game.rows

    def equations(u, data):
        a, b = game.pairs(u[:size], u[size:], data)
        root = np.hypot(a, b)
        return root - a - b, a / root - 1, b / root - 1

    def solve(data):
        u, matrix = np.ones(size + len(rows)), np.zeros((size + len(rows),) * 2)
        matrix[:size, size:], matrix[size:, :size] = rows.T, -rows
        miss, by_a, by_b = equations(u, data)
        for _ in range(100):
            if np.abs(miss).max() <= 10 * ACCURACY:
                break
            matrix[:size, :size] = game.jacobian(u[:size], data)
            step = linalg.lapack.dgesv(np.diag(by_a) + by_b[:, None] * matrix, -miss)[2]
            for length in 0.5 ** np.arange(30):
                trial = u + length * step
                trial[:size] = np.maximum(trial[:size], u[:size] / 100)  # F needs q > 0
                found = equations(trial, data)
                if found[0] @ found[0] <= (1 - 1e-4 * length) * miss @ miss:
                    break
            u, (miss, by_a, by_b) = trial, found
        return u[:size], u[size:]

    return solve


def by_nashopt(game, solver):
    """What `GNEP.solve(solver=solver)` runs, but compiled once, and not again for every solve."""
    from nashopt import GNEP

    firms, markets = game.shape
    problem = GNEP(
        [markets] * firms,
        [lambda q, data, k=k: game.losses(q, data)[k] for k in range(firms)],
        g=lambda q, data: game.rows @ q - data[game.size :],
        ng=markets,
        lb=np.zeros(game.size),
        variational=True,
        parametric=True,
        npar=game.size + markets,
    )

    def residual(u, data):
        return problem.kkt_residual(jnp.concatenate([u, data]))

    f, jacobian = jax.jit(residual), jax.jit(jax.jacobian(residual))
    start = np.r_[np.ones(game.size), np.full(problem.nlam_sum, 0.1)]

    def solve(data):
        limits = {"ftol": 1e-12, "xtol": 1e-12, "gtol": 1e-12}
        if solver == "lm":
            u = optimize.root(
                f, start, (data,), "lm", jacobian, options=limits | {"maxiter": 200}
            ).x
        else:
            u = optimize.least_squares(f, start, jacobian, args=(data,), max_nfev=200, **limits).x
        return u[: game.size], u[game.size : game.size + markets]

    return solve


def compare(game, count):
    batch = np.stack([game.data(seed) for seed in range(count)])
    peers = {"semismooth Newton": by_semismooth_newton(game)}
    if importlib.util.find_spec("nashopt"):
        peers = {f"NashOpt, `{name}`": by_nashopt(game, name) for name in ("trf", "lm")} | peers
    ours = jax.jit(jax.vmap(by_us(game)) if count > 1 else by_us(game))
    given = jnp.asarray(batch if count > 1 else batch[0])
    calls = {"minimax_jax": lambda: ours(given)}
    if count == 1:
        calls["minimax_jax, outside `jit`"] = lambda: by_us(game)(given)
    for name, solve in peers.items():
        calls[name] = lambda solve=solve: tuple(zip(*map(solve, batch), strict=True))
    with np.errstate(all="ignore"):
        timings = race(calls)
    title = "{} firms, {} market{}".format(*game.shape, "s" * (game.shape[1] > 1))
    own = timings["minimax_jax"].warm
    for index, (name, (first, warm, answer)) in enumerate(timings.items()):
        answers = (np.reshape(part, (count, -1)) for part in answer)
        right = sum(error <= ACCURACY for error in map(game.error, *answers, batch))
        ratio = f"{float(f'{warm / own:.2g}'):g}" * bool(index)
        cells = (title, f"{count:,}") if index == 0 else ("", "")
        row(*cells, name, f"{right:,}", duration(first), duration(warm), ratio)


def obstacle(wind):
    F, start, floor = equilibria.obstacle(SIDE)
    solve = jax.jit(lambda wind: mj.vi_solve(F, start, (wind,), x_set=floor))
    matrix = equilibria.obstacle_matrix(SIDE, wind)
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    calls = {
        "solve": lambda: solve(wind),
        "LU": lambda: splu(matrix, "MMD_AT_PLUS_A", **options).nnz,
    }
    timings = race(calls, seconds=5)
    (first, warm, found), factor = timings["solve"], timings["LU"].warm
    error = equilibria.obstacle_error(found.x, floor.lower, matrix)
    ratio = f"{warm / (factor * found.stats.factorizations):.1f}"
    row(wind, found.stats.steps, f"{error:.0e}", *map(duration, (first, warm, factor)), ratio)


def planted(size, rows, curved, count=5000):
    field = equilibria.curved_field if curved else equilibria.planted_field
    solve, tally, steps = jax.jit(lambda data: equilibria.solve_planted(data, field)), [], []
    level = np.finfo(jnp.result_type(float)).eps ** 0.25
    for seed in range(count):
        found = jax.device_get(solve(data := equilibria.planted(seed, size, rows, curved=curved)))
        right = equilibria.planted_error(data, found) <= level
        claims = found.status not in (mj.Status.STALLED, mj.Status.MAX_STEPS)
        tally.append("right" if found.converged and right else "false" if claims else "flagged")
        steps.append(found.stats.steps)
    return collections.Counter(tally), steps


def main():
    jax.config.update("jax_enable_x64", True)
    describe_machine()
    header("Game", "Batch", "Solver", "Right", "First call", "Warm", "Its time ÷ ours")
    for game in Markets(5, 1), Markets(10, 5):
        for count in 1, BATCH:
            compare(game, count)
    header("Wind", "Steps", "Error", "First call", "Warm", "One LU", "Warm ÷ its LUs")
    for wind in 30.0, 300.0:
        obstacle(wind)
    header("Precision", "Right", "Flagged", "False status", "Steps: median, most")
    for name in "float64", "float32":
        shapes = [(*shape, curved) for shape in ((3, 0), (5, 3), (20, 8)) for curved in (0, 1)]
        with jax.enable_x64(name == "float64"):
            tallies, steps = zip(*(planted(*shape) for shape in shapes), strict=True)
        tally = sum(tallies, collections.Counter())
        counts = (f"{tally[kind]:,}" for kind in ("right", "flagged", "false"))
        row(name, *counts, f"{np.median(steps):.0f}, {np.max(steps)}")


if __name__ == "__main__":
    main()
