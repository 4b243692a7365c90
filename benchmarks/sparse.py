"""Sparse problems against their peers. Run `python -m benchmarks.sparse [WORDS | FOLDER]`.

Words pick rows. With a folder, it solves the games there instead. Each `.npz` file holds the
payoffs as `shape`, `row`, `col` and `val`, and the two tables for `Treeplex` as `infosets_x` and
`infosets_y`.
"""

import functools
import sys
from pathlib import Path

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import minimax_jax as mj
from benchmarks import floors, peers, public
from benchmarks.by_hand import game_trees, structured
from benchmarks.comparison import begin, best_peers, compare, picked
from benchmarks.families import TOL
from testbed import programs
from testbed import sparse_cases as cases


def compare_call(title, call, error, general, by_hand, floor):
    """Under `jit` the data are closed over, since traced indices would hide the pattern."""
    compare(title, call, jax.jit(call), error, best_peers(error, general, by_hand), floor)


def game(name, rules):
    error, floor = cases.sequence_form(rules).check, floors.sequence_form(rules)
    rivals = best_peers(error, peers.sequence_form(rules), game_trees.cfr_plus(rules))
    # No gap is certified on a Polytope, so there `tol` would bound only the residual.
    forms = ("Treeplex", mj.Treeplex, TOL), ("Polytope", cases.as_polytope, None)
    for title, make_set, tol in forms:
        call = functools.partial(cases.sequence_form(rules, make_set).problem.solve, tol=tol)
        compare(f"{name}, `{title}`", call, jax.jit(call), error, rivals, floor)


def poker():
    game("Leduc poker", cases.poker())


def mdp():
    case = cases.mdp(1000)
    compare_call(
        "MDP, 1,000 states",
        case.problem.solve,
        case.check,
        {"HiGHS, interior point": peers.highs_mdp(*case.problem.args)},
        {"modified policy iteration": structured.policy_iteration(*case.problem.args)},
        floors.dense(1000),  # the complement in the states
    )


def transport():
    case = cases.transport(100)
    compare_call(
        "Entropic transport, 100×100",
        functools.partial(case.problem.solve, tol=1e-10),  # 1e-8 leaves too large an error
        case.check,
        peers.cvxpy_transport(*case.problem.args),
        {"Sinkhorn": structured.sinkhorn(*case.problem.args)},
        floors.dense(200),  # the complement in the prices
    )


def control():
    program, optimum = cases.control(5000)

    def error(x, _):
        x = np.asarray(x)
        return max(abs(program.value(x) / optimum - 1), program.violation(x))

    parts = {"P": program.P, "c": program.q, "A": program.A_eq, "b": program.b_eq}
    general = {
        "Clarabel": [lambda: (public.by_clarabel(program).x, None)],
        "PIQP": peers.piqp_sparse(lambda result: (result.x, None), **parts),
    }
    compare_call(
        "Control, 5,000 stages",
        lambda: programs.as_lagrangian(program),
        error,
        general,
        {"banded KKT solve": structured.kkt_solve(program)},
        floors.program(program.P, program.A_eq),
    )


def string(size=3000):
    stiffness = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size)).tocsc()
    loads = np.full(size, 1 / (size + 1) ** 2)
    compare_call(
        f"−u″ = 1, {size:,} points",
        lambda: mj.minimize(cases.string_energy, np.zeros(size), (1.0,)),
        lambda u, _: cases.string_error(u),
        {"SciPy's `spsolve`": [lambda: (spsolve(stiffness, loads), None)]},
        {"tridiagonal solve": structured.tridiagonal_solve(stiffness, loads)},
        floors.ldl(stiffness),
    )


if __name__ == "__main__":
    begin()
    if sys.argv[1:] and Path(sys.argv[1]).is_dir():
        for path in sorted(Path(sys.argv[1]).glob("*.npz")):
            game(path.stem, cases.load_game(path))
    else:
        for rows in (poker, mdp, transport, control, string):
            if picked(rows.__name__):
                rows()
