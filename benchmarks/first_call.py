"""The first answer in a fresh process, beside Optimistix's. Run `python -m benchmarks.first_call`.

With arguments, it is that fresh process: it runs one workload and prints its times.
"""

import functools
import os
import subprocess
import sys
import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from scipy.optimize import nnls

import minimax_jax as mj
from benchmarks import OPTIMISED
from benchmarks.timing import best_times, describe_machine, duration, header, once, race, row
from testbed import cases, kink_cases

SIZE, ROUNDS = 150, 3
STEADY = 5  # calls that go on for this many first calls' time are steady use


def newton():
    def f(x, y, coupling):
        return jnp.sum(jnp.exp(x) - 2 * x - jnp.cosh(y)) + x @ coupling @ y

    def field(z, coupling):
        gradient = jax.grad(f, (0, 1))(*z, coupling)
        return gradient[0], -gradient[1]

    half, solver = SIZE // 2, optimistix.Newton(1e-8, 1e-8)
    data = cases.gaussian(half, half) / 10
    return (
        lambda data: optimistix.root_find(field, solver, (np.zeros(half),) * 2, data).value,
        data,
        lambda z: np.abs(field(z, data)).max(),
    )


def game(size=SIZE):
    payoffs = cases.gaussian(size, size)
    return (
        lambda data, weight=1.0: mj.problems.matrix_game(weight * data).solve(),
        payoffs,
        lambda solution: cases.game_gap(payoffs, solution.x, solution.y),
    )


def robust_learning():
    samples = cases.synthetic_samples(SIZE - 20, 20)

    def solve(data, weight=1.0):
        def losses(*arguments):
            return weight * cases.logistic_losses(*arguments)

        options = {"penalty": cases.PENALTY, "weight_decay": cases.WEIGHT_DECAY}
        return mj.problems.robust_learning(losses, np.zeros(20), data, **options).solve()

    return solve, samples, lambda s: cases.robust_logistic(*samples).check(s.x, s.y)


def program():
    root, c = cases.gaussian(2 * SIZE, SIZE), cases.gaussian(SIZE, seed=1)
    A, b = cases.gaussian(SIZE // 2, SIZE, seed=2), np.full(SIZE // 2, 0.5)
    Q = root.T @ root / SIZE

    def solve(data, weight=1.0):
        Q, c, A, b = data
        return mj.minimize(
            lambda x: x @ Q @ x / 2 + weight * (c @ x), np.zeros(SIZE), x_set=mj.Polytope(A, b)
        )

    def error(solution):
        """Of feasibility, and of stationarity and complementarity at the best multipliers."""
        x = np.asarray(solution.x)
        slacks = b - A @ x
        _, miss = nnls(np.vstack([A.T, np.diag(slacks)]), np.r_[-Q @ x - c, 0 * slacks])
        return max(-slacks.min(), miss)

    return solve, (Q, c, A, b), error


def lasso():
    pair = kink_cases.lasso(2 * SIZE, SIZE)
    *data, penalty = pair.args

    def solve(data, weight=1.0):
        closed_over = weight * float(penalty)
        return mj.minimize(lambda x: kink_cases.lasso_loss(x, *data, closed_over), np.zeros(SIZE))

    return solve, data, lambda solution: pair.cost(solution.x) - pair.optimum()


def quadrature():
    """Four unknowns, and much work inside f: the coefficients of a cubic, from its exponential."""

    def moments(x):
        t = (jnp.arange(100_000) + 0.5) / 50_000 - 1
        return jnp.mean(jnp.exp(jnp.polyval(x, t)))

    def solve(target):
        return mj.minimize(lambda x: moments(x) - target @ x, np.zeros(4))

    truth = np.array([0.5, -1, 0.25, 0])
    return solve, jax.grad(moments)(truth), lambda solution: np.abs(solution.x - truth).max()


def build(workload):
    """Calls outside and inside `jit`, and a check of their answer."""
    solve, data, error = workload()
    data = jax.block_until_ready(jax.device_put(data))

    def check(result):
        assert error(result) <= 1e-7

    ways = {"outside": solve, "inside": jax.jit(solve)}
    return {where: functools.partial(way, data) for where, way in ways.items()}, check


def in_this_process(name, where):
    """The times of the first call and, for ours outside `jit`, of one with another constant."""
    jnp.zeros(1).block_until_ready()  # the backend's start is nobody's solve
    calls, check = build(globals()[name])
    first, result = once(calls[where])
    repeat = np.nan
    if where == "outside" and name != "newton":
        repeat, other = once(lambda: calls[where](weight=1.5))
        assert other.converged and other.value != result.value
    check(result)
    return first, repeat


def in_fresh_process(workload, where, cache=None):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"JAX_COMPILATION_CACHE_DIR": cache} if cache else {}
    command = [sys.executable, "-m", "benchmarks.first_call", workload.__name__, where]
    return [float(word) for word in subprocess.check_output(command, env=environment).split()]


def first_calls():
    header("Problem", "`jit`", "Ours", "Optimistix", "Ratio", "Another constant", "Cached")
    titles = {game: "Game", robust_learning: "Robust learning", program: "QP", lasso: "Lasso"}
    for where in ("outside", "inside"):
        rounds = [[in_fresh_process(w, where) for w in (newton, *titles)] for _ in range(ROUNDS)]
        (theirs, _), *ours = np.min(rounds, axis=0)
        for (workload, title), (first, repeat) in zip(titles.items(), ours, strict=True):
            with tempfile.TemporaryDirectory() as cache:
                _, (cached, _) = (in_fresh_process(workload, where, cache) for _ in range(2))
            times = duration(first), duration(theirs), f"{first / theirs:.1f}"
            row(title, where, *times, duration(repeat) if repeat > 0 else "", duration(cached))


def warm_calls():
    header("Warm call", "Outside `jit`, at first", "In steady use", "Inside")
    titles = {
        lambda: game(10): "10×10 game",
        robust_learning: "Robust learning",
        quadrature: "Quadrature",
    }
    for workload, title in titles.items():
        calls, check = build(workload)
        first, _ = once(calls["outside"])
        early = best_times({"quick": calls["outside"]}, seconds=first / 5)["quick"]
        end = time.perf_counter() + STEADY * first
        while time.perf_counter() < end:
            calls["outside"]()
        timings = race(calls).values()
        for timing in timings:
            check(timing.result)
        row(title, duration(early), *(duration(timing.warm) for timing in timings))


if __name__ == "__main__":
    os.environ["XLA_FLAGS"] = os.environ["XLA_FLAGS"].removesuffix(OPTIMISED)
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        print(*in_this_process(*sys.argv[1:]))
    else:
        describe_machine()
        first_calls()
        warm_calls()
