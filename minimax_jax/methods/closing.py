"""The steps that the paper takes after an inner solve, for `MinimaxAIPE(minimizer=)`."""

import jax.numpy as jnp

from ..control.ledger import Run
from ..control.solver import Judge, Ruling, Rulings, Solver
from ..numerics import select, tiny, when
from ..oracles.acceptance import SIGMA_SQUARED, inexactness
from ..oracles.extragradient import extragradient
from ..problem import Point, Problem
from ..reductions import norm

_STIFFNESS = 0.5  # the paper's η = 1/2ℓ
_SHARE = 0.5  # of the ε that the acceptance test allows, for a best response


def close(
    minimizer: Solver,
    problem: Problem,
    subproblem: Problem,
    run: Run,
    rulings: Rulings,
    judge: Judge,
) -> tuple[Run, Rulings]:
    """Close a `subproblem` of `problem`, whose proximal term is its last cubic.

    First comes an extragradient step (Algorithm 4 line 3, Algorithm 5 line 2). M_min then finds the
    partner's best response (line 2 of Algorithms 3 and 4), unless the pair already holds it. On
    bilinear problems a best response is ill-conditioned, so each new pair replaces the last only if
    it passes the same tests.
    """
    cubic = subproblem.cubics[-1]
    player = cubic.player

    def keep_if_passing(old: Point, run: Run, rulings: Rulings) -> tuple[Run, Rulings]:
        new = judge(run)
        passes = jnp.array([n.stop | ~r.stop for n, r in zip(new, rulings, strict=True)]).all()
        return run._replace(point=select(passes, run.point, old)), select(passes, new, rulings)

    def closing_step(operator: Problem, run: Run) -> Run:
        eta = (1 + norm(run.point.z)) / (norm(run.magnitude) + tiny(run.point.z))
        step = extragradient(operator, run.point, eta, _STIFFNESS, run.running)
        return minimizer.monitor.observe(run.spend(gradients=step.gradients), step.point, steps=0)

    pair = run.point
    operator = subproblem if player else subproblem.freeze(1, pair.z)
    run, rulings = keep_if_passing(pair, closing_step(operator, run), rulings)

    pair = run.point
    response = problem.freeze(player, pair.z)
    length = norm(pair.z[problem.objective.spans[player]] - cubic.center)
    delta = _SHARE * SIGMA_SQUARED / 2 * cubic.weight * length**3

    def responds(run: Run) -> Rulings:
        return (Ruling(inexactness(response, 1 - player, run.point, run.magnitude) <= delta),)

    def respond(run: Run) -> Run:
        return minimizer.solve(response, *minimizer.start(response, run), responds)[1]

    run = when(~responds(run)[0].stop, respond, run)
    if player == 0:  # Algorithm 3 line 3: a candidate answer, which the monitor keeps
        run = closing_step(problem, run)._replace(point=run.point)
    return keep_if_passing(pair, run, rulings)
