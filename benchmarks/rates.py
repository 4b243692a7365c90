"""Oracle calls against accuracy, for every method. Run `python -m benchmarks.rates`.

Writes docs/rates.png. Every point is a solve to that tolerance, with its answer checked.
"""

import dataclasses
import warnings
from pathlib import Path

import jax
import numpy as np
import optax
from matplotlib import pyplot

import minimax_jax as mj
from benchmarks import cases
from benchmarks.timing import header, row

TOLERANCES = 10.0 ** -np.arange(7.0)
MOST_STEPS = 60_000


def saddle_methods(rho):
    rate = optax.exponential_decay(0.03, 5000, 0.5, end_value=1e-4)
    adam = mj.FirstOrder(optax.optimistic_adam_v2(rate, b1=0.0))
    return {
        "NPE(rho)": mj.NPE(rho),
        "LEN(3, rho)": mj.LEN(3, rho),
        "LEN(10, rho)": mj.LEN(10, rho),
        "MinimaxAIPE(rho)": mj.MinimaxAIPE(rho=rho),
        "MinimaxAIPE(LEN(10), rho)": mj.MinimaxAIPE(mj.LEN(10), rho=rho),
        "Extragradient()": mj.Extragradient(),
        "FirstOrder(adam)": adam,
        "NPE()": mj.NPE(),
        "LEN()": mj.LEN(),
        "MinimaxAIPE()": mj.MinimaxAIPE(),
    }


def studies():
    """For each problem: its title, a solve, the true error of a solution, and the methods."""
    chain = cases.chain_game(20)
    yield (
        "Chain game, n = 20",
        chain.problem.solve,
        lambda s: chain.check(s.x, s.y),
        saddle_methods(8),
    )

    # The theorems need bounded sets. These balls hold the solution in their interior.
    cubic = cases.cubic_bilinear(20)
    x, y = cases.cubic_bilinear_solution(*cubic.problem.args)
    x_set, y_set = (mj.Ball(2 * np.linalg.norm(v)) for v in (x, y))
    bounded = dataclasses.replace(cubic.problem, x_set=x_set, y_set=y_set)
    yield (
        "Cubic-bilinear, n = 20",
        bounded.solve,
        lambda s: cubic.check(s.x, s.y),
        saddle_methods(1 / 400),
    )

    def minimise(**options):
        return mj.minimize(cases.chain_function, np.zeros(40), x_set=mj.Box(-80, 80), **options)

    methods = {
        "ANPE(rho)": mj.ANPE(2**3.5),
        "ALEN(10, rho)": mj.ALEN(10, 2**3.5),
        "ANPE()": mj.ANPE(),
        "ALEN()": mj.ALEN(),
    }
    yield "Chain function, n = 40", minimise, lambda s: s.value + 80 / 3, methods


def sweep(solve, error, method):
    reached = []
    for tol in TOLERANCES:
        solution = solve(method=method, tol=tol, max_steps=MOST_STEPS)
        if not solution.converged:
            break
        assert error(solution) <= tol
        reached.append((tol, max(int(solution.stats.steps), 1), int(solution.stats.hessians)))
    return np.array(reached).reshape(-1, 3).T


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)
    figure, panels = pyplot.subplots(1, 3, figsize=(14, 5.6), layout="constrained")
    header("Problem", "Method", "Fitted slope", "Smallest ε", "Steps there", "Hessians there")
    for axes, (title, solve, error, methods) in zip(panels, studies(), strict=True):
        for index, (name, method) in enumerate(methods.items()):
            tols, steps, hessians = sweep(solve, error, method)
            if len(tols) < 2:
                row("", f"`{name}`", "", "none", "", "")
                continue
            slope = np.polyfit(-np.log(tols), np.log(steps), 1)[0]
            row(
                "" if index else title,
                f"`{name}`",
                f"{slope:.2f}",
                f"{tols[-1]:.0e}",
                f"{steps[-1]:,.0f}",
                f"{hessians[-1]:,.0f}",
            )
            axes.loglog(
                1 / tols, steps, ".-" if "rho" in name else ".--", color=f"C{index}", label=name
            )
        guides = {"2/3": 2 / 3, "4/7": 4 / 7} if "NPE()" in methods else {"2/7": 2 / 7}
        for (label, slope), style in zip(guides.items(), (":", "-."), strict=False):
            axes.loglog(
                [1, 1e6],
                [2, 2 * 1e6**slope],
                style,
                color="black",
                linewidth=1,
                label=f"slope {label}",
            )
        axes.set(title=title, xlabel="1/ε", ylabel="innermost steps (oracle calls)")
        axes.legend(fontsize=8, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.15))
        jax.clear_caches()
    figure.savefig(Path(__file__).parent.parent / "docs" / "rates.png", dpi=90)
