"""The reduction to a uniformly convex-concave problem (Lemma 5.1)."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...control.method import Judge, Method, Ruling, Rulings, may_continue
from ...control.state import Run
from ...model.problem import Problem
from ...numerics import loop, ratio, zeros_from


def regularise(problem: Problem, center: Array, accuracy: Array) -> Problem:
    """Add (μ/3)‖· − center‖³ for each player, with μ = ε/2D³, or 0 where D = 0."""
    for player, span in enumerate(problem.operator.spans):
        mu = ratio(accuracy, 2 * problem.domain.within(span).diameter(center.dtype) ** 3)
        problem = problem.with_cubic(player, mu, center[span])
    return problem


@dataclasses.dataclass(frozen=True)
class Regularised(Method):
    inner: Method

    def start(self, problem: Problem, run: Run) -> tuple[Any, Run]:
        return self.inner.start(problem, run)

    def solve(
        self, problem: Problem, state: Any, run: Run, judge: Judge
    ) -> tuple[Any, Run, Rulings]:
        """One pass meets a given `tol`. The default tolerance can tighten on the way, though; if
        the regularised problem is then solved while f's is not, begin again from its solution."""

        def one_pass(carry: tuple[Any, Run, Rulings]) -> tuple[Any, Run, Rulings]:
            state, run, _ = carry
            # The cubic terms add up to ε to the certificate, three times what they add to the gap.
            accuracy = jnp.maximum(run.measure.allowed_gap, 0) / 2
            regularised = regularise(problem, run.point.z, accuracy)

            def judge_too(run: Run) -> Rulings:
                own, original = (p.certificate(run.point).gap() for p in (regularised, problem))
                return *judge(run), Ruling(own <= original / 2)

            state, run, rulings = self.inner.solve(regularised, state, run, judge_too)
            return state, run, rulings[:-1]

        return loop(
            lambda c: may_continue(c[1], c[2]), one_pass, (state, run, zeros_from(judge, run))
        )
