"""The reduction to a uniformly convex-concave problem (Lemma 5.1)."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..numerics import ratio
from ..problem import Problem
from .monitor import Run
from .solver import Judge, Rulings, Solver


def regularise(problem: Problem, center: Array, accuracy: Array) -> Problem:
    """Add (μ/3)‖· − center‖³ for each player, with μ = ε/2D³, or 0 where D = 0."""
    mu = ratio(accuracy, 2 * problem.region.diameters(center.dtype) ** 3)
    for player, span in enumerate(problem.objective.spans):
        problem = problem.with_cubic(player, mu[player], center[span])
    return problem


@dataclasses.dataclass(frozen=True)
class Regularised(Solver):
    inner: Solver

    def start(self, problem: Problem, run: Run) -> tuple[Any, Run]:
        center, accuracy = run.point.z, jnp.maximum(run.allowed[0], 0)
        inner, run = self.inner.start(regularise(problem, center, accuracy), run)
        return (inner, center, accuracy), run

    def solve(
        self, problem: Problem, state: Any, run: Run, judge: Judge
    ) -> tuple[Any, Run, Rulings]:
        inner, center, accuracy = state
        inner, run, rulings = self.inner.solve(
            regularise(problem, center, accuracy), inner, run, judge
        )
        return (inner, center, accuracy), run, rulings
