"""The steps that the paper takes after an inner solve, for `MinimaxAIPE(minimizer=)`."""

import jax.numpy as jnp
from jax import Array

from ...control.method import Judge, Method, Ruling, Rulings
from ...control.state import Candidate, Run
from ...model.problem import Problem
from ...numerics import select, tiny, when
from ...reductions import norm
from ...settings import HALF, SIGMA_SQUARED, SMALL
from .acceptance import inexactness
from .extragradient import extragradient

_STIFFNESS = 0.5  # the paper's η = 1/2ℓ


def _passed(ruling: Ruling) -> Array:
    return ruling.stop if ruling.detail is None else ruling.detail.accepted


def close(
    minimizer: Method,
    problem: Problem,
    subproblem: Problem,
    run: Run,
    rulings: Rulings,
    judge: Judge,
) -> tuple[Run, Rulings]:
    """Close a `subproblem` of `problem`, whose proximal term is its last cubic.

    First comes an extragradient step (Algorithm 4 line 3, Algorithm 5 line 2). M_min then finds the
    partner's best response (line 2 of Algorithms 3 and 4), if an accepted pair lacks it. On
    bilinear problems a best response is ill-conditioned, so each new pair replaces the last only if
    it passes the same tests.
    """
    cubic = subproblem.cubics[-1]
    player = cubic.block

    def keep_if_passing(old: Run, run: Run, rulings: Rulings) -> tuple[Run, Rulings]:
        new = judge(run)
        pairs = zip(new, rulings, strict=True)
        passes = jnp.array([_passed(now) | ~_passed(before) for now, before in pairs]).all()
        return select(passes, (run, new), (run.back_to(old), rulings))

    def closing_step(operator: Problem, run: Run) -> Run:
        eta = (1 + norm(run.point.z)) / (norm(run.magnitude) + tiny(run.point.z))
        step = extragradient(operator, run.point, eta, _STIFFNESS, run.running)
        return minimizer.monitor.observe(
            run.spend(gradients=step.gradients), Candidate(step.point), steps=0
        )

    operator = subproblem if player else subproblem.freeze(1, run.point.z)
    closed, rulings = keep_if_passing(run, closing_step(operator, run), rulings)

    z, measure = closed.point.z, closed.measure
    response = problem.freeze(player, z)
    length = norm(z[problem.operator.spans[player]] - cubic.center)
    # Part of the ε that the acceptance test allows. A response is retested, so after a null step
    # it need not be exact.
    delta = HALF * SIGMA_SQUARED / 2 * cubic.weight * length**3
    delta += SMALL * (measure.allowed_gap + measure.allowed_residual)

    def responds(run: Run) -> Rulings:
        return (Ruling(inexactness(response, 1 - player, run.point, run.magnitude) <= delta),)

    def respond(run: Run) -> Run:
        return minimizer.solve(response, *minimizer.start(response, run), responds)[1]

    run = when(_passed(rulings[-1]) & ~responds(closed)[0].stop, respond, closed)
    if player == 0:  # Algorithm 3 line 3: a candidate answer, which the monitor keeps
        run = closing_step(problem, run).back_to(run)
    return keep_if_passing(closed, run, rulings)
