"""Solve a folder of public problems by default settings, beside PIQP, Clarabel, HiGHS and SCS.

Run `python -m benchmarks.public FOLDER`. Each `.mat` file in or below it holds `P, q, r, A, l, u`:
minimise ½xᵀPx + qᵀx + r where l ≤ Ax ≤ u. The last n rows of A are the identity, and ±1e20 means no
limit. The Maros-Meszaros set has this form at github.com/qpsolvers/maros_meszaros_qpbenchmark.
Each `.dat-s` file holds a semidefinite program; see `benchmarks.sdplib`.
"""

import argparse
import collections
import functools
import warnings
from pathlib import Path

import jax
import numpy as np
from scipy import sparse
from scipy.io import loadmat

from benchmarks import sdplib
from benchmarks.timing import describe_machine, duration, header, race, row
from testbed import programs, semidefinite
from testbed.programs import ACCURACY, Answer, Program, reordered, verdict

_NO_LIMIT = 9e19  # some files hold 1e20 rounded down
_SMALL = 1500  # variables and rows together


def load(path):
    """The program in a file, and its number of variables and rows."""
    data = loadmat(path)
    q, lower, upper = (data[name].astype(float).ravel() for name in "qlu")
    lower[lower < -_NO_LIMIT], upper[upper > _NO_LIMIT] = -np.inf, np.inf
    rows, low, high = sparse.csr_array(data["A"], dtype=float), lower[: -q.size], upper[: -q.size]
    equal = np.flatnonzero(low == high)
    above, below = (np.flatnonzero(np.isfinite(limit) & (low != high)) for limit in (high, low))
    program = Program(
        sparse.csc_array(data["P"], dtype=float),
        q,
        float(data["r"].item()),
        sparse.vstack([rows[above], -rows[below]], "csc"),
        np.r_[high[above], -low[below]],
        rows[equal].tocsc(),
        high[equal],
        lower[-q.size :],
        upper[-q.size :],
    )
    return program, rows.shape[0]


def by_piqp(program):
    import piqp

    P, q, _, A_ub, b_ub, A_eq, b_eq, lower, upper = program
    solver = piqp.SparseSolver()
    P, A_eq, A_ub = map(sparse.csc_matrix, (P, A_eq, A_ub))
    solver.setup(P, q, A_eq, b_eq, A_ub, np.full(b_ub.size, -np.inf), b_ub, lower, upper)
    claims = {
        piqp.PIQP_SOLVED: "CONVERGED",
        piqp.PIQP_PRIMAL_INFEASIBLE: "INFEASIBLE",
        piqp.PIQP_DUAL_INFEASIBLE: "UNBOUNDED",
    }
    status = claims.get(solver.solve(), "FAILED")
    return Answer(status, np.array(solver.result.x), solver.result.info.iter)


def by_clarabel(program, tol=None):
    import clarabel

    P, q, _, A_ub, b_ub, A_eq, b_eq, lower, upper = program
    limits = np.r_[b_eq, b_ub, upper, -lower]
    identity, finite = sparse.eye_array(q.size), np.isfinite(limits)
    rows = sparse.vstack([A_eq, A_ub, identity, -identity], "csr")[finite].tocsc()
    cones = [clarabel.ZeroConeT(b_eq.size), clarabel.NonnegativeConeT(finite.sum() - b_eq.size)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    if tol is not None:
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    upper_half = sparse.triu(P, format="csc")
    result = clarabel.DefaultSolver(upper_half, q, rows, limits[finite], cones, settings).solve()
    claims = {
        "Solved": "CONVERGED",
        "PrimalInfeasible": "INFEASIBLE",
        "DualInfeasible": "UNBOUNDED",
    }
    return Answer(claims.get(str(result.status), "FAILED"), np.array(result.x), result.iterations)


def by_highs(program, seconds=10.0):
    import highspy

    P, q, _, A_ub, b_ub, A_eq, b_eq, lower, upper = program
    rows, half = sparse.vstack([A_eq, A_ub], "csr"), sparse.tril(P, format="csc")
    low, high = np.r_[b_eq, np.full(b_ub.size, -np.inf)], np.r_[b_eq, b_ub]
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("time_limit", seconds)
    solver.addVars(q.size, lower, upper)
    solver.changeColsCost(q.size, np.arange(q.size), q)
    solver.addRows(low.size, low, high, rows.nnz, rows.indptr, rows.indices, rows.data)
    if P.nnz:
        kind = highspy.HessianFormat.kTriangular
        solver.passHessian(q.size, half.nnz, kind, half.indptr, half.indices, half.data)
    solver.run()
    claims = {"kOptimal": "CONVERGED", "kInfeasible": "INFEASIBLE", "kUnbounded": "UNBOUNDED"}
    status, info = claims.get(solver.getModelStatus().name, "FAILED"), solver.getInfo()
    steps = info.simplex_iteration_count + info.qp_iteration_count
    return Answer(status, np.array(solver.getSolution().col_value), steps)


def reference(program):
    """The optimal value by the peers, `inf` if the program is infeasible, or None if they fail."""
    peers = [lambda p: by_clarabel(p, 1e-11), by_highs, by_piqp]
    for peer in peers if program.P.nnz else [by_highs, *peers]:
        answer = peer(program)
        if answer.status == "INFEASIBLE":
            return np.inf
        if answer.status == "CONVERGED" and program.violation(answer.x) <= ACCURACY:
            return program.value(answer.x)
    return None


def _contenders(program, optimum, group):
    calls = {"minimize": programs.solver(programs.on_polytope, program, dense=False)}
    if program.P.nnz and np.isfinite(optimum):
        calls["lagrangian"] = programs.solver(programs.as_lagrangian, program, dense=False)
    peers = {"PIQP": by_piqp, "Clarabel": by_clarabel, "HiGHS": by_highs}
    if program.P.nnz and group == "large":
        del peers["HiGHS"]  # it overruns its time limit by minutes
    return calls | {name: lambda peer=peer: peer(program) for name, peer in peers.items()}


def _summarise(results):
    """`results[kind, solver][problem]` is a verdict with its timing."""
    header(
        "Problems", "Solver", "Solved", "Refuted", "Median steps", "Time / Clarabel's", "Compile"
    )
    for (kind, solver), outcomes in sorted(results.items(), key=lambda item: item[0][0]):
        solved = {name: t for name, (word, t) in outcomes.items() if word == "solved"}
        peer = results[kind, "Clarabel"]
        ratios = [t.warm / peer[name][1].warm for name, t in solved.items()]
        compiling = np.median([t.first - t.warm for _, t in outcomes.values()])
        row(
            kind,
            solver,
            f"{len(solved)} of {len(outcomes)}",
            sum(word == "false" for word, _ in outcomes.values()),
            f"{np.median([t.result.steps for t in solved.values()]):.0f}" if solved else "",
            f"{np.exp(np.mean(np.log(ratios))):.3g}" if solved else "",
            duration(compiling) if solver.islower() else "",
        )


def _quadratic(path, options):
    """The problem's kind, its optimum, the timings and their judge; or None to skip it."""
    program, size = load(path)
    group = "small" if size <= _SMALL else "large"
    if options.only not in (None, group):
        return None
    if (optimum := reference(program)) is None:
        return "", None, {}, None
    if options.units is not None:
        program = reordered(program, seed=size, decades=options.units)
    kind = "infeasible LPs" if np.isinf(optimum) else "QPs" if program.P.nnz else "LPs"
    timings = race(_contenders(program, optimum, group), seconds=0.1)
    return f"{group} {kind}", optimum, timings, functools.partial(verdict, program)


def _semidefinite(path, options):
    if options.only not in (None, "semidefinite") or options.units is not None:
        return None
    timings = sdplib.timed(sdp := sdplib.load(path))
    judge = functools.partial(semidefinite.verdict, sdp)
    return "SDPs", sdplib.reference(sdp, timings), timings, judge


_FORMATS = {".mat": _quadratic, ".dat-s": _semidefinite}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", choices=["small", "large", "semidefinite"])
    parser.add_argument("--units", type=float, help="shuffle, and rescale by up to 10^UNITS")
    options = parser.parse_args()
    paths = sorted(path for path in options.folder.rglob("*") if path.suffix in _FORMATS)
    if not paths:
        parser.error(f"there is no .mat or .dat-s file in {options.folder}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)
    describe_machine()
    header("Problem", "Optimum", "Each solver: status, steps, warm time")
    results = collections.defaultdict(dict)
    for path in paths:
        if (outcome := _FORMATS[path.suffix](path, options)) is None:
            continue
        (kind, optimum, timings, judge), cells = outcome, []
        for solver, timing in timings.items():
            answer = timing.result
            word = None if optimum is None else judge(optimum, answer)
            if word:
                results[kind, solver][path] = word, timing
            claim = answer.status + " (refuted)" * (word == "false")
            cells.append(f"{solver} {claim}, {answer.steps}, {duration(timing.warm)}")
        value = "no peer solves it" if optimum is None else f"{optimum:.9g}"
        row(path.stem, value, "; ".join(cells))
        jax.clear_caches()
    _summarise(results)


if __name__ == "__main__":
    main()
