"""The outer loops' cost, and their work in the default.

Run `python -m benchmarks.outer_loops`.
"""

import itertools
import warnings

import jax
import numpy as np

import minimax_jax as mj
from benchmarks.timing import describe_machine, duration, header, once, race, row
from testbed import cases

SIZE, SEEDS, ROUNDS = 80, 10, 3


def costs():
    header("Method", "Kernels", "Compilation", "Steps", "Factorisations a step", "Warm")
    case, programs, first = cases.chain_game(SIZE), {}, {}
    methods = {
        "NPE()": mj.NPE(),
        "MinimaxAIPE()": mj.MinimaxAIPE(),
        "NPE(rho=8)": mj.NPE(8),
        "MinimaxAIPE(rho=8)": mj.MinimaxAIPE(rho=8),
    }
    for _, (name, method) in itertools.product(range(ROUNDS), methods.items()):
        jax.clear_caches()
        solve = jax.jit(lambda tol, method=method: case.problem.solve(method=method, tol=tol))
        seconds, programs[name] = once(lambda solve=solve: solve.lower(SIZE / 100).compile())
        first[name] = min(seconds, first.get(name, np.inf))
    timings = race({name: lambda p=program: p(SIZE / 100) for name, program in programs.items()})
    for name, (_, warm, solution) in timings.items():
        assert case.check(solution.x, solution.y) <= SIZE / 100
        stats, kernels = solution.stats, programs[name].as_text().count(" fusion(")
        counts = f"{stats.steps:,}", f"{stats.factorizations / stats.steps:.1f}"
        row(f"`{name}`", kernels, duration(first[name]), *counts, duration(warm))


def default_regime():
    header("Start", "Solved: `NPE()`; default", "Median steps", "Ratio: least, most", "Outer steps")
    for distance in (10, 100, 1000):
        solved, steps, outer = [], [], []
        for seed in range(SEEDS):
            case = cases.soft_maximum(distance, seed, opaque=True)
            pair = case.problem.solve(method=mj.NPE()), case.problem.solve()
            solved.append([bool(s.converged) and case.check(s.x, s.y) <= 1e-6 for s in pair])
            if all(solved[-1]):
                steps.append([int(s.stats.steps) for s in pair])
                outer.append(int(pair[1].stats.outer_steps))
        ratios = [default / plain for plain, default in steps]
        row(
            f"{distance:,}",
            "{}; {} of {}".format(*np.sum(solved, 0), SEEDS),
            "{:,.0f}; {:,.0f}".format(*np.median(steps, 0)),
            f"{min(ratios):.2f}, {max(ratios):.2f}",
            f"{np.median(outer):.0f}",
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)
    describe_machine()
    costs()
    default_regime()
