"""Oracle calls on families that show the theorems' exponents. Run `python -m benchmarks.rates`.

On one small problem every second-order method ends superlinearly, so the problems here get harder
as ε falls. Every answer is checked. Writes docs/rates.png and docs/crossover.png.
"""

import functools
from collections.abc import Callable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import minimax_jax as mj
from benchmarks.timing import header, row
from testbed import cases

DOCS = Path(__file__).parent.parent / "docs"
GAME_RHO, FUNCTION_RHO = 8, 2**3.5
SIZES, PERIODS, LAZY_SIZE = (3, 5, 10, 20, 40, 80, 160), (1, 2, 4, 8, 16, 32), 40
HARDNESS = "ρD³/ε"


class Curve(NamedTuple):
    name: str
    count: Callable  # of the calls, for one member of the family
    bound: Fraction | None = None  # the theorem's exponent


class Study(NamedTuple):
    title: str
    members: Sequence
    position: Callable  # of a member, on the horizontal axis
    labels: tuple[str, str]
    curves: list[Curve]


def tolerance(n):
    return n / 100


def chain_hardness(rho, n, game=True):
    """D is the distance from the start to the solution, where xᵢ = n − i + 1 and yᵢ = 1."""
    return rho * (np.sum(np.arange(1, n + 1.0) ** 2) + game * n) ** 1.5 / tolerance(n)


def chain_game(method, n):
    """Short chains are padded with links that are pinned to zero, to share one compilation."""
    case, used = cases.chain_game(n), np.arange(max(n, LAZY_SIZE)) < n
    sets = {"x_set": mj.Box(-2.0 * n * used, 2.0 * n * used), "y_set": mj.Box(0, 2.0 * used)}
    options = {"method": method, "tol": tolerance(n), "max_steps": 10**6}
    solution = mj.minimax_solve(case.problem.f, 0.0 * used, 0.0 * used, **sets, **options)
    assert solution.converged and case.check(solution.x[:n], solution.y[:n]) <= tolerance(n)
    return solution.stats


def bilinear(method, tol):
    """The most calls over the couplings c of f = c·x·y, from a distance of 1."""
    start, box, calls = 0.5**0.5, mj.Box(-1, 1), []
    for c in tol * np.logspace(0, 2, 17):
        solution = mj.minimax_solve(
            lambda x, y, c: c * x * y,
            start,
            start,
            (c,),
            x_set=box,
            y_set=box,
            method=method,
            tol=tol,
        )
        assert solution.converged and c * (abs(solution.x) + abs(solution.y)) <= tol
        calls.append(solution.stats.steps)
    return max(calls)


def checked_chain_function(x, calls):
    assert cases.chain_function(x) + 2 * x.size / 3 <= tolerance(x.size)
    return calls


def anpe(n):
    options = {"x_set": mj.Box(-2 * n, 2 * n), "method": mj.ANPE(FUNCTION_RHO), "tol": tolerance(n)}
    solution = mj.minimize(cases.chain_function, np.zeros(n), **options)
    return checked_chain_function(solution.x, solution.stats.steps)


def cubic_newton(n):
    """Nesterov and Polyak's method with M = ρ, up to the same certificate."""

    def unsolved(state):
        g = jax.grad(cases.chain_function)(state[0])
        return g @ state[0] + 2 * n * jnp.abs(g).sum() > tolerance(n)

    def step(state):
        (x, _), _ = mj.crn_step(
            lambda x, y: cases.chain_function(x), state[0], 0.0, regularization=FUNCTION_RHO
        )
        return x, state[1] + 1

    return checked_chain_function(*jax.lax.while_loop(unsolved, step, (jnp.zeros(n), 0)))


def studies():
    def calls(method):
        return lambda n: chain_game(method, n).steps

    def gradients(method):
        return lambda n: chain_game(method, n).gradients

    def hessians(recipe):
        return lambda m: chain_game(recipe(mj.LEN(m, GAME_RHO)), LAZY_SIZE).hessians

    hardness, eg = functools.partial(chain_hardness, GAME_RHO), mj.Extragradient()
    accelerated = functools.partial(mj.MinimaxAIPE, rho=GAME_RHO)
    curves = [
        Curve("NPE(rho)", calls(mj.NPE(GAME_RHO)), Fraction(2, 3)),
        Curve("MinimaxAIPE(rho)", calls(accelerated()), Fraction(4, 7)),
        Curve("AEP(rho)", calls(mj.AEP(GAME_RHO)), Fraction(2, 5)),
        Curve("AEP()", calls(mj.AEP())),
    ]
    yield Study("Chain game", SIZES, hardness, (HARDNESS, "oracle calls"), curves)

    curves = [
        Curve("NPE(rho)", functools.partial(bilinear, mj.NPE(1)), Fraction(2, 3)),
        Curve(
            "MinimaxAIPE(rho)", functools.partial(bilinear, mj.MinimaxAIPE(rho=1)), Fraction(4, 7)
        ),
        Curve("AEP(rho)", functools.partial(bilinear, mj.AEP(1)), Fraction(2, 5)),
    ]
    tolerances = 10.0 ** -np.arange(2, 8)
    yield Study("Bilinear", tolerances, np.reciprocal, (HARDNESS, "oracle calls"), curves)

    curves = [
        Curve("LEN(m, rho)", hessians(lambda lazy: lazy), Fraction(-1, 3)),
        Curve("MinimaxAIPE(LEN(m), rho)", hessians(accelerated), Fraction(-2, 7)),
    ]
    yield Study(f"Chain game, n = {LAZY_SIZE}", PERIODS, float, ("m", "Hessians"), curves)

    curves = [
        Curve("cubic Newton", cubic_newton, Fraction(1, 2)),
        Curve("ANPE(rho)", anpe, Fraction(2, 7)),
    ]
    position = functools.partial(chain_hardness, FUNCTION_RHO, game=False)
    yield Study("Chain function", SIZES, position, (HARDNESS, "CRN calls"), curves)

    curves = [
        Curve("Extragradient()", gradients(eg)),
        Curve("MinimaxAIPE(Extragradient(), rho)", gradients(accelerated(eg))),
        Curve(
            "MinimaxAIPE(Extragradient(), gamma=0.01)", gradients(mj.MinimaxAIPE(eg, gamma=0.01))
        ),
        Curve("MinimaxAIPE(Extragradient())", gradients(mj.MinimaxAIPE(eg))),
    ]
    yield Study("Chain game, first order", SIZES, hardness, (HARDNESS, "gradients"), curves)


def measure(study):
    """Print a row for each curve, and return their counts and legends."""
    positions, lines = [study.position(member) for member in study.members], []
    for index, curve in enumerate(study.curves):
        counts = [int(curve.count(member)) for member in study.members]
        jax.clear_caches()
        half = len(counts) // 2  # the slope is that of the harder half
        slope = np.polyfit(np.log(positions[half:]), np.log(counts[half:]), 1)[0]
        bound = "" if curve.bound is None else f"{curve.bound} = {float(curve.bound):.2f}"
        listed = "; ".join(f"{count:,}" for count in counts)
        row("" if index else study.title, f"`{curve.name}`", listed, f"{slope:.2f}", bound)
        legend = f"{curve.name}: slope {slope:.2f}" + (f", bound {curve.bound}" if bound else "")
        lines.append((positions, counts, legend))
    return lines


def draw(axes, study, lines):
    for positions, counts, legend in lines:
        axes.loglog(positions, counts, ".-", label=legend)
    axes.set(title=study.title, xlabel=study.labels[0], ylabel=study.labels[1])
    axes.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.2))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    header("Family", "Method", "Counts", "Fitted slope", "Bound")
    first, *others = [(study, measure(study)) for study in studies()]

    figure, axes = pyplot.subplots(figsize=(6, 3.8), layout="constrained")
    draw(axes, *first)
    axes.legend(fontsize=8)
    for n, position, count in zip(SIZES, *first[1][0][:2], strict=True):
        axes.annotate(f"n = {n}", (position, count), (-20, 7), textcoords="offset points", size=8)
    axes.margins(0.08)
    figure.savefig(DOCS / "crossover.png", dpi=90)

    figure, panels = pyplot.subplots(2, 2, figsize=(10, 8.5), layout="constrained")
    for axes, result in zip(panels.flat, others, strict=True):
        draw(axes, *result)
    figure.savefig(DOCS / "rates.png", dpi=80)
