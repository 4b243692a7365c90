"""NPE and LEN with their theorems' constants, and restarts (Algorithms 6 to 9).

NPE is due to Monteiro and Svaiter (2012) and LEN to Chen, Liu and Zhang (2025). Both assume that F
is monotone with a ρ-Lipschitz Jacobian.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..numerics import ratio, select
from ..oracles.crn import Kept, crn, nothing_kept
from ..problem import Point, Problem
from .monitor import Run
from .solver import Judge, Rulings, Stepper, infinity

_RESTART_FACTOR = 0.5


class State(NamedTuple):
    center: Point  # z_t
    average: Array  # of the half steps, weighted by η
    weight: Array  # Σ η
    epoch_error: Array
    length: Array  # of the last step
    kept: Kept | None


@dataclasses.dataclass(frozen=True)
class Npe(Stepper):
    rho: float
    m: int
    multiple: float  # λ = multiple · ρ‖s‖: 1 for NPE, 4m for LEN

    def resume(self, problem: Problem, state: None, run: Run) -> State:
        point, error = run.point, problem.certificate(run.point).error()
        kept = nothing_kept(problem, point.z) if self.m > 1 else None
        return State(point, point.z, jnp.zeros_like(error), error, infinity(error), kept)

    def solve(self, problem: Problem, state: None, run: Run, judge: Judge) -> tuple[Any, Run, Rulings]:
        return None, *super().solve(problem, state, run, judge)[1:]

    def step(self, problem: Problem, state: State, run: Run) -> tuple[State, Run]:
        hessian, run = self.monitor.hessian(run, state.center.z, self.m)
        kept = state.kept
        if kept is not None:
            kept = kept._replace(lam=jnp.where(run.age == 1, 0, kept.lam))
        regularization = 2 * self.multiple * problem.lipschitz(self.rho)
        oracle = crn(
            problem, state.center, hessian, regularization, active=run.running, kept=kept, expected_length=state.length
        )
        half = problem.evaluate(oracle.z)
        eta = ratio(1.0, oracle.lam)
        center = problem.evaluate(problem.region.project(state.center.z - eta * problem.field(half)))
        weight = state.weight + eta
        average = problem.evaluate(state.average + ratio(eta, weight) * (half.z - state.average))
        run = run.count(gradients=3, factorizations=oracle.factorizations, hessian_products=oracle.hessian_products)

        # The theorem bounds the average's error, so an epoch ends when that has fallen.
        error = problem.certificate(average).error()
        restart = error <= _RESTART_FACTOR * state.epoch_error
        state = State(
            select(restart, average, select(center.is_finite(), center, state.center)),
            average.z,
            jnp.where(restart, 0, weight),
            jnp.where(restart, error, state.epoch_error),
            jnp.where(oracle.lam > 0, 2 * oracle.lam / regularization, jnp.inf),
            oracle.kept,
        )
        better = select(error < problem.certificate(half).error(), average, half)
        return state, self.monitor.observe(run, better)
