"""About sixty varied problems, in families whose members share one compiled solver.

They use only the public interface, so any release can solve them.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import minimax_jax as mj
from testbed import cases, kink_cases, programs, random_problems, random_programs, sparse_cases
from testbed.cases import gaussian


class Member(NamedTuple):
    solve: Callable[[], mj.Solution]
    error: Callable[[mj.Solution], float]  # judged without the solver, and relative where it can be
    expected: str = "CONVERGED"


def _of_case(case, unit=1.0, **options):
    solve = functools.partial(case.problem.solve, **options)
    return Member(solve, lambda solution: case.check(solution.x, solution.y) / unit)


def _of_pair(pair):
    def error(solution):
        best = pair.optimum()
        return abs(pair.cost(solution.x) - best) / abs(best)

    return Member(lambda: pair.solve(*pair.args), error)


def of_program(form, program, optimum, dense=True):
    data = program.dense() if dense else program
    data = data if program.P.nnz else data._replace(P=None)
    if np.isinf(optimum):
        return Member(
            lambda: form(data), lambda _: 0.0, "INFEASIBLE" if optimum > 0 else "UNBOUNDED"
        )
    return Member(lambda: form(data), lambda s: program.error(np.asarray(s.x), optimum))


def games():
    square = gaussian(20, 30)
    for name, payoffs in {
        "Gaussian": square,
        "integers": np.round(square),
        "few rewards": 1.0 * (square > 1.5),
        "rank 3": square[:, :3] @ square[:3],
        "tiny": 1e-10 * square,
    }.items():
        yield name, _of_case(cases.game(payoffs), np.abs(payoffs).max())


def large_games():
    for seed in range(2):
        yield seed, _of_case(cases.game(gaussian(200, 220, seed=seed)))


def entropic_games(**options):
    for temperature in (1.0, 0.1, 0.001):
        yield temperature, _of_case(cases.entropic_game(gaussian(30, 30), temperature), **options)


def robust_learning():
    for noise in (0.2, 2, 20):
        yield noise, _of_case(cases.robust_logistic(*cases.synthetic_samples(300, 10, noise)))


def linear_programs(form, kinds):
    for seed, kind in enumerate(kinds):
        yield f"{kind} {seed}", of_program(form, *random_programs.draw(seed, kind))


def planted(shape, dtype):
    def error(instance, solution):
        verdict = random_problems.judge(instance, solution)
        return max(verdict.bound / verdict.scale, verdict.infeasibility)

    for seed in range(3):
        instance = random_problems.draw(random_problems.SHAPES[shape], seed, dtype)
        solve = functools.partial(random_problems.solve, instance)
        yield seed, Member(solve, functools.partial(error, instance))


def lassos():
    for penalty in (0.01, 0.1, 10.0):
        yield penalty, _of_pair(kink_cases.lasso(100, 20, penalty))


def support_vector_machines():
    for decay in (1e-3, 0.1):
        yield decay, _of_pair(kink_cases.svm(100, 5, decay))


def closed_over_numbers():
    features, targets = kink_cases.regression(200, 20)

    def member(penalty):
        def loss(w):
            return jnp.mean((features @ w - targets) ** 2) / 2 + penalty * w @ w / 2

        matrix = features.T @ features / 200 + penalty * np.eye(20)
        best = np.linalg.solve(matrix, targets @ features / 200)
        return Member(lambda: mj.minimize(loss, np.zeros(20)), lambda s: np.abs(s.x - best).max())

    yield 0.1, member(0.1)


def decision_processes():
    for seed in range(2):
        yield seed, _of_case(sparse_cases.mdp(400, seed=seed))


def _alone(make):
    return lambda: [("", make())]


_KINDS = ("feasible",) * 4 + ("infeasible", "unbounded")
# By name and floating type. Each yields its members with their names.
FAMILIES = {
    ("game", "float64"): games,
    ("game", "float32"): games,
    ("large game", "float64"): large_games,
    ("entropic game", "float64"): entropic_games,
    ("entropic game, matrix-free", "float64"): lambda: entropic_games(hessian="matrix-free"),
    ("entropic game, LEN", "float64"): lambda: entropic_games(method=mj.LEN()),
    ("robust learning", "float64"): robust_learning,
    ("LP on a polytope", "float64"): lambda: linear_programs(programs.on_polytope, _KINDS),
    ("LP as a Lagrangian", "float64"): lambda: linear_programs(programs.as_lagrangian, _KINDS[:3]),
    ("free and boxed", "float64"): lambda: planted(4, np.float64),
    ("1-norm and polytope", "float64"): lambda: planted(3, np.float64),
    ("ellipsoids", "float64"): lambda: planted(14, np.float64),
    ("ball and orthant", "float32"): lambda: planted(2, np.float32),
    ("lasso", "float64"): lassos,
    ("hinge", "float64"): support_vector_machines,
    ("ridge", "float64"): closed_over_numbers,
    ("MDP", "float64"): decision_processes,
    ("eigenvalue", "float64"): _alone(lambda: _of_pair(kink_cases.least_top_eigenvalue(8, 6))),
    ("denoising", "float64"): _alone(lambda: _of_pair(kink_cases.denoising(24))),
    ("poker", "float64"): _alone(
        lambda: _of_case(sparse_cases.sequence_form(sparse_cases.poker()))
    ),
    ("cubic-bilinear", "float64"): _alone(lambda: _of_case(cases.cubic_bilinear(50))),
    ("chain game, with rho", "float64"): _alone(
        lambda: _of_case(cases.chain_game(10), method=mj.MinimaxAIPE(rho=8), tol=0.1)
    ),
    ("game, extragradient", "float64"): _alone(
        lambda: _of_case(cases.game(gaussian(5, 5)), method=mj.Extragradient())
    ),
}
