"""Open a solve with first-order steps, where Newton's are so dear that they may never pay.

Conditioning cannot be seen in advance. So the cheap steps go on for about as long as a whole Newton
solve would take, unless they stop gaining, and only then does the Newton method take over.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...control.method import Judge, Method, Ruling, Rulings
from ...control.progress import BATCHED_PACE
from ...control.state import Run
from ...model.problem import Problem
from ...numerics import Scalar, when, zeros_from
from ...settings import (
    HALF,
    ITERATIONS_PER_STEP,
    KRYLOV_ITERATIONS,
    NEWTON_BUDGET,
    NEWTON_OVERDUE,
    SMALL,
)
from .lagrangian import Lagrangian
from .steps import PrimalDualSteps


def opening_steps(problem: Problem, z: Array, price: Scalar | None, most: Any) -> Array | None:
    """How many to allow, if a dear Newton step costs as much as `price` products with J.

    They suit a quadratic saddle point with many constraints. Elsewhere, Krylov steps gain more. Of
    the `most` steps in all, they leave enough for a Newton solve.
    """
    if price is None or sum(c.cone.size for c in problem.constraints) < SMALL * z.size:
        return None
    lagrangian = Lagrangian(problem, zeros_from(problem.evaluate, z))
    if not (lagrangian.is_affine and jax.eval_shape(lagrangian.around, z)[1].size):
        return None
    worth = NEWTON_OVERDUE * jnp.minimum(price, KRYLOV_ITERATIONS) / ITERATIONS_PER_STEP
    return jnp.int32(jnp.minimum(worth, HALF * (most - NEWTON_BUDGET)))


@dataclasses.dataclass(frozen=True)
class Opened(Method):
    main: Method
    steps: Array

    def solve(
        self, problem: Problem, state: None, run: Run, judge: Judge
    ) -> tuple[Any, Run, Rulings]:
        opening = PrimalDualSteps(dataclasses.replace(self.monitor, pace=BATCHED_PACE))

        def has_had_its_turn(run: Run) -> Rulings:
            idle = run.progress.stopped(BATCHED_PACE, run.steps, patiently=True)
            return (Ruling((run.steps >= self.steps) | (idle & (run.steps > NEWTON_OVERDUE))),)

        def begin(run: Run) -> Run:
            return opening.solve(problem, *opening.start(problem, run), has_had_its_turn)[1]

        def finish(run: Run) -> Run:
            return self.main.solve(problem, *self.main.start(problem, run), judge)[1]

        run = when(self.steps > 0, begin, run)
        run = run._replace(progress=run.progress.afresh(run.steps))
        return None, when(run.running, finish, run), zeros_from(judge, run)
