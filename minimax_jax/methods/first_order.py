"""Solvers that use no Hessian: extragradient, and any method with `init` and `step`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..control.method import Stepper, Traits
from ..control.state import Candidate, Run, Work
from ..model.problem import Point, Problem
from ..numerics import ratio
from ..reductions import norm
from ..settings import NEGLIGIBLE, SMALL, SNUG, STEP_GROWTH, STRETCH
from ..trace.layout import PyTree
from .paper.extragradient import extragradient


@dataclasses.dataclass(frozen=True)
class ExtragradientSteps(Stepper):
    """Korpelevich's method. Without a `size`, the step backtracks and grows again."""

    size: float | None

    traits = Traits(movable=True)

    def start(self, problem: Problem, run: Run) -> tuple[Array, Run]:
        z = run.point.z
        guess = ratio(1 + norm(z), norm(run.magnitude)) if self.size is None else self.size
        return jnp.asarray(guess, z.dtype), run

    def step(self, problem: Problem, eta: Array, run: Run) -> tuple[Array, Candidate, Work]:
        limit = 1 - SMALL if self.size is None else None  # it converges while ηℓ < 1
        step = extragradient(problem, run.point, eta, limit, run.running)
        if self.size is None:
            factor = jnp.where(step.stiffness < SNUG, STEP_GROWTH, 1)
            factor = jnp.where(step.stiffness < SMALL, STRETCH, factor)
            eta = step.eta * jnp.where(step.point.is_finite(), factor, SMALL)
            eta = jnp.minimum(eta, jnp.finfo(eta.dtype).max ** 0.5)
        candidate = Candidate(step.point, rigid=self.size is not None)
        return eta, candidate, run.work.spend(gradients=step.gradients)


class ProblemView:
    """What a user's method sees of a problem. Points are pairs (x, y), shaped like the starts."""

    def __init__(self, problem: Problem, known: tuple[PyTree, Point]) -> None:
        self._problem, self._known = problem, known
        self._calls = 0

    def field(self, z: PyTree) -> PyTree:
        """The monotone field (∇ₓf, −∇ᵧf), with any proximal terms included."""
        operator = self._problem.operator
        given, point = self._known
        if z is not given:
            point = self._problem.evaluate(operator.flatten(*z))
            self._calls += 1
        return operator.unflatten(self._problem.field(point))

    def feasible_field(self, z: PyTree) -> PyTree:
        """The field without the part that the constraints absorb. It is zero only at solutions."""
        operator = self._problem.operator
        point, field = operator.flatten(*z), operator.flatten(*self.field(z))
        # Short, so that only nearby constraints absorb.
        length = ratio(NEGLIGIBLE * (1 + norm(point)), norm(field))
        return operator.unflatten(
            ratio(point - self._problem.domain.project(point - length * field), length)
        )

    def project(self, z: PyTree) -> PyTree:
        """The nearest feasible pair."""
        operator = self._problem.operator
        return operator.unflatten(self._problem.domain.project(operator.flatten(*z)))


@dataclasses.dataclass(frozen=True)
class UserSteps(Stepper):
    """A method with `init(operator, z) -> state` and `step(operator, z, state) -> (z, state)`."""

    method: Any

    traits = Traits(convergent=False, movable=True)

    def _view(self, problem: Problem, run: Run) -> tuple[ProblemView, PyTree]:
        pair = problem.operator.unflatten(run.point.z)
        return ProblemView(problem, (pair, run.point)), pair

    def start(self, problem: Problem, run: Run) -> tuple[Any, Run]:
        operator, pair = self._view(problem, run)
        state = jax.tree.map(jnp.asarray, self.method.init(operator, pair))
        return state, run.spend(gradients=operator._calls)

    def step(self, problem: Problem, state: Any, run: Run) -> tuple[Any, Candidate, Work]:
        operator, pair = self._view(problem, run)
        pair, new_state = self.method.step(operator, pair, state)
        new_state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), new_state, state)
        point = problem.evaluate(problem.domain.project_inside(problem.operator.flatten(*pair)))
        work = run.work.spend(gradients=operator._calls + 1)
        return new_state, Candidate(point, rigid=True), work
