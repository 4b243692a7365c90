"""Sparse problems against their peers. Run `python -m benchmarks.sparse [FOLDER]`.

With a folder, it solves the games there instead. Each `.npz` file holds the payoffs as `shape`,
`row`, `col` and `val`, and the two tables for `Treeplex` as `infosets_x` and `infosets_y`.
"""

import functools
import sys
from pathlib import Path

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import minimax_jax as mj
from benchmarks import peers, programs, public
from benchmarks import sparse_cases as cases
from benchmarks.speed import TOL, begin, compare


def compare_call(title, call, error, families):
    """Under `jit` the data are closed over, since traced indices would hide the pattern."""
    compare(title, call, jax.jit(call), error, families)


def game(name, rules):
    # No gap is certified on a Polytope, so there `tol` would bound only the residual.
    forms = ("Treeplex", mj.Treeplex, TOL), ("Polytope", cases.as_polytope, None)
    for title, make_set, tol in forms:
        case = cases.sequence_form(rules, make_set)
        call = functools.partial(case.problem.solve, tol=tol)
        peer = {"HiGHS": peers.highs_sequence_form(rules)}
        compare_call(f"{name}, `{title}`", call, case.check, peer)


def mdp():
    case = cases.mdp(1000)
    peer = {"HiGHS": peers.highs_mdp(*case.problem.args)}
    compare_call("MDP, 1,000 states", case.problem.solve, case.check, peer)


def transport():
    case = cases.transport(100)
    peer = {"CVXPY, Clarabel": peers.cvxpy_transport(*case.problem.args)}
    call = functools.partial(case.problem.solve, tol=1e-10)  # 1e-8 leaves too large an error
    compare_call("Entropic transport, 100×100", call, case.check, peer)


def control():
    program, optimum = cases.control(5000)

    def error(x, _):
        x = np.asarray(x)
        return max(abs(program.value(x) / optimum - 1), program.violation(x))

    peer = {"Clarabel": [lambda: (public.by_clarabel(program).x, None)]}
    compare_call("Control, 5,000 stages", lambda: programs.as_lagrangian(program), error, peer)


def string(size=3000):
    stiffness = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size)).tocsc()
    compare_call(
        f"−u″ = 1, {size:,} points",
        lambda: mj.minimize(cases.string_energy, np.zeros(size), (1.0,)),
        lambda u, _: cases.string_error(u),
        {
            "SciPy's `spsolve`": [
                lambda: (spsolve(stiffness, np.ones(size)) / (size + 1) ** 2, None)
            ]
        },
    )


if __name__ == "__main__":
    begin()
    if sys.argv[1:]:
        for path in sorted(Path(sys.argv[1]).glob("*.npz")):
            game(path.stem, cases.load_game(path))
    else:
        game("Leduc poker", cases.poker())
        for rows in (mdp, transport, control, string):
            rows()
