"""Where the outer loop's next subproblem starts.

Momentum moves the centre much farther than a proximal step is long. From the last answer, most of
a subproblem's oracle calls would go into following it. Any start keeps the theorems' bounds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...model.problem import Point, Problem
from ...numerics import ratio
from ...reductions import one_pass
from ...settings import STRETCH


class Forecast(NamedTuple):
    """What the last subproblem did."""

    step: Array  # of x, from its centre
    change: Array  # of the pair, from the answer before

    @classmethod
    def none(cls, problem: Problem, z: Array) -> "Forecast":
        return cls(jnp.zeros_like(z[problem.operator.spans[0]]), jnp.zeros_like(z))

    def point(self, problem: Problem, center: Array, z: Array) -> Point:
        """x repeats its step from the new centre, and y responds as it did last time."""
        span = problem.operator.spans[0]
        x, last = center + self.step, self.change[span]
        share = ratio(*one_pass([(x - z[span]) * last, last * last]))
        share = jnp.clip(share, -STRETCH, STRETCH)
        guess = (z + share * self.change).at[span].set(x)
        return problem.evaluate(problem.domain.project_inside(guess))
