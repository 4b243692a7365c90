"""`PrimalDual()` on a large game, beside MPAX and Jaddle: `python -m benchmarks.first_order`."""

import functools
import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import minimax_jax as mj
from benchmarks.timing import describe_machine, duration, header, once, race, row
from testbed.cases import gaussian

SIZE, ACCURACY = 2000, 1e-4
TOLERANCES = 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6  # a peer gets the loosest that is enough
PATIENCE = 60  # seconds for Jaddle, which takes only sparse matrices
PAYOFFS = gaussian(SIZE, SIZE)


def gap(x, y):
    x, y = (np.maximum(np.asarray(v, float), 0) for v in (x, y))
    return (x @ PAYOFFS).max() / x.sum() - (PAYOFFS @ y).min() / y.sum()


def program():
    """The least v with xᵀA ≤ v and Σx = 1: c, the equality's row, the others', and the bounds."""
    last = np.eye(1, SIZE + 1, SIZE)
    lower = np.where(last[0], -np.inf, 0)
    return last[0], 1 - last, np.c_[PAYOFFS.T, -np.ones(SIZE)], lower, np.full(SIZE + 1, np.inf)


def by_us(payoffs):
    found = mj.problems.matrix_game(payoffs).solve(method=mj.PrimalDual(), tol=ACCURACY)
    return found.x, found.y


def by_mpax(name, tolerance):
    import mpax

    c, sums, rows, lower, upper = map(jnp.asarray, program())
    lp = mpax.create_lp(c, sums, jnp.ones(1), -rows, 0 * c[1:], lower, upper, False)
    solve = jax.jit(getattr(mpax, name)(eps_abs=tolerance, eps_rel=tolerance).optimize)

    def call():
        found = solve(lp)
        return found.primal_solution[:-1], found.dual_solution[1:]

    return call


def by_jaddle():
    from jaddle import jaddle_linear

    c, sums, rows, lower, upper = program()
    equalities = {"A_eq": sparse.csc_matrix(sums), "b_eq": np.ones(1)}
    inequalities = {"A_ineq": sparse.csc_matrix(rows), "b_ineq": np.zeros(SIZE)}
    lp = jaddle_linear.LP(c=c, lower_bounds=lower, upper_bounds=upper, **equalities, **inequalities)
    names = "primal_feasibility", "dual_feasibility", "dual_gap"
    limits = {f"{name}_tolerance": ACCURACY for name in names}
    found = jaddle_linear.solve(lp, max_seconds=PATIENCE, **limits)["solution"]
    return found.primal[:-1], found.dual_ineq


def main():
    describe_machine()
    calls, firsts = {"`PrimalDual()`": functools.partial(by_us, jnp.asarray(PAYOFFS))}, {}
    for name in ("r2HPDHG", "raPDHG") if importlib.util.find_spec("mpax") else ():
        for tolerance in TOLERANCES:
            label = f"MPAX, `{name}`"
            firsts[label], answer = once(call := by_mpax(name, tolerance))
            calls[label] = call
            if gap(*answer) <= ACCURACY:
                break
    header("Solver", "Gap", "First call", "Warm", "Its time ÷ ours")
    timings = race(calls)
    ours = next(iter(timings.values())).warm
    for label, (first, warm, answer) in timings.items():
        times = map(duration, (firsts.get(label, first), warm))
        row(label, f"{gap(*answer):.0e}", *times, f"{warm / ours:.1f}")
    if importlib.util.find_spec("jaddle"):
        seconds, answer = once(by_jaddle)
        row("Jaddle", f"{gap(*answer):.0e}", duration(seconds), "", "")


if __name__ == "__main__":
    main()
