"""The default call against its peers, at an independently checked gap of 1e-8.

Run `python -m benchmarks.speed`, optionally with words that pick rows. It uses whichever device
JAX finds.
"""

import functools
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import minimax_jax as mj
from benchmarks import cases, peers
from benchmarks.timing import describe_machine, duration, header, race, row

TOL = 1e-8


def compare(title, ours, jitted, error, families):
    """Show each peer at its quickest setting that reaches the gap, or else its most accurate."""
    calls = {(name, i): call for name, family in families.items() for i, call in enumerate(family)}
    timings = race({"ours": ours, "jitted": jitted} | calls)
    mine, inside = timings.pop("ours"), timings.pop("jitted")
    for solution in (inside.result, mine.result):
        assert solution.converged.all() and error(solution.x, solution.y) <= TOL
    counts = (
        int(getattr(mine.result.stats, name).max())
        for name in ("factorizations", "hessians", "gradients")
    )
    times = map(duration, (mine.warm, inside.warm, mine.first))
    own = [title, *times, " / ".join(map(str, counts))]
    for name in families:
        scored = [
            (np.nan_to_num(error(*t.result), nan=np.inf), t)
            for (peer, _), t in timings.items()
            if peer == name
        ]
        gap, best = min(scored, key=lambda pair: (max(pair[0], TOL), pair[1].warm))
        missed = "" if gap <= TOL else f" (only {gap:.0e})"
        row(*own, name, duration(best.warm) + missed, f"{best.warm / mine.warm:.1f}")
        own = [""] * len(own)


def compare_case(title, case, families):
    def solve(arrays):
        args = tuple(arrays.get(i, arg) for i, arg in enumerate(case.problem.args))
        return case.problem.solve(args=args, tol=TOL)

    arrays = {i: arg for i, arg in enumerate(case.problem.args) if isinstance(arg, jax.Array)}
    jitted = jax.jit(solve)
    compare(title, lambda: solve(arrays), lambda: jitted(arrays), case.check, families)


def games():
    small, large = cases.gaussian(200, 200), cases.gaussian(500, 500)
    families = {
        "HiGHS": peers.highs(small),
        "DSP": peers.dsp_game(small),
        "extragradient": peers.extragradient(small),
        "Optax optimistic descent": peers.optimistic_descent(small),
    }
    compare_case("Gaussian game, 200×200", cases.game(small), families)
    compare_case("Gaussian game, 500×500", cases.game(large), {"HiGHS": peers.highs(large)})


def entropic():
    payoffs = cases.gaussian(200, 200)
    families = {
        "CVXPY, Clarabel": peers.cvxpy_entropic(payoffs, 0.01),
        "DSP": peers.dsp_game(payoffs, 0.01),
        "mirror-prox": peers.mirror_prox(payoffs, 0.01),
    }
    compare_case("Entropic game, 200×200, τ = 0.01", cases.entropic_game(payoffs, 0.01), families)


def robust():
    for name, data in (
        ("breast cancer", cases.breast_cancer()),
        ("10,000×30", cases.synthetic_samples(10_000, 30)),
    ):
        families = {"CVXPY, Clarabel": peers.cvxpy_robust_logistic(*data)}
        compare_case(f"Robust logistic, {name}", cases.robust_logistic(*data), families)


def cubic():
    case = cases.cubic_bilinear(200)
    compare_case("Cubic-bilinear, n = 200", case, {"Optimistix Newton": peers.newton(case.problem)})


def batch():
    payoffs = cases.gaussian(1024, 10, 10)
    on_device = jnp.asarray(payoffs)
    solve = jax.jit(jax.vmap(lambda a: mj.problems.matrix_game(a).solve(tol=TOL)))

    def worst_gap(xs, ys):
        return np.max(list(map(cases.game_gap, payoffs, np.asarray(xs), np.asarray(ys))))

    def loop():
        return tuple(zip(*(peers.highs_call(a, "highs-ds") for a in payoffs), strict=True))

    families = {"qpax under vmap": peers.batched_qpax(on_device), "a loop over HiGHS": [loop]}
    ours = functools.partial(solve, on_device)
    compare("1,024 games of 10×10 under vmap", ours, ours, worst_gap, families)


def begin():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", UserWarning)  # peers' notes on their own accuracy
    describe_machine()
    header(
        "Problem",
        "Ours, warm",
        "Under `jit`",
        "Ours, first call",
        "Factorisations / Hessians / gradients",
        "Peer",
        "Peer, warm",
        "Peer ÷ ours",
    )


if __name__ == "__main__":
    begin()
    for rows in (games, entropic, robust, cubic, batch):
        if rows.__name__ in sys.argv[1:] or not sys.argv[1:]:
            rows()
