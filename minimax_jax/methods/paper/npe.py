"""NPE and LEN with their theorems' constants, and restarts (Algorithms 6 to 9).

NPE is due to Monteiro and Svaiter (2012) and LEN to Chen, Liu and Zhang (2025). Both assume that F
is monotone with a ρ-Lipschitz Jacobian.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...control.method import Stepper, Traits
from ...control.monitor import Monitor
from ...control.state import Candidate, Run, Work
from ...kkt.reuse import Kept
from ...model.problem import Point, Problem
from ...numerics import Scalar, ratio, select
from ...settings import HALF, INEXACT
from .crn import CrnStep, crn


def counted_crn(
    monitor: Monitor,
    problem: Problem,
    center: Point,
    regularization: Scalar,
    run: Run,
    m: int = 1,
    kept: Kept | None = None,
    expected_length: Scalar = jnp.inf,
    shift: Scalar = 0.0,
) -> tuple[CrnStep, Work]:
    """One CRN call, lazy if `m` > 1, with the run's work after it.

    No theorem covers a call that does not converge, so callers report that as `stuck`.
    """
    jacobian, work = run.work.jacobian(monitor.solver, center.z, m, run.running)
    if kept is not None:
        kept = kept._replace(shift=jnp.where(work.age == 1, 0, kept.shift))
    step = crn(
        problem,
        monitor.solver,
        center,
        jacobian,
        regularization,
        active=run.running,
        kept=kept,
        expected_length=expected_length,
        precision=INEXACT,
        shift=shift,
    )
    work = work.spend(factorizations=step.factorizations, hessian_products=step.hessian_products)
    return step, work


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

    traits = Traits(movable=True)

    def resume(self, problem: Problem, state: None, run: Run) -> tuple[State, Run]:
        point, error = run.point, problem.certificate(run.point).error()
        kept = Kept.none(problem, self.monitor.solver, point.z) if self.m > 1 else None
        zero = jnp.zeros_like(error)
        return State(point, point.z, zero, error, zero + jnp.inf, kept), run

    def suspend(self, state: State) -> None:
        return None

    def step(self, problem: Problem, state: State, run: Run) -> tuple[State, Candidate, Work]:
        regularization = 2 * self.multiple * problem.lipschitz(self.rho)
        oracle, work = counted_crn(
            self.monitor,
            problem,
            state.center,
            regularization,
            run,
            self.m,
            state.kept,
            state.length,
        )
        half = problem.evaluate(oracle.z)
        eta = ratio(1.0, oracle.lam)
        center = problem.evaluate(
            problem.domain.project_inside(state.center.z - eta * problem.field(half))
        )
        weight = state.weight + eta
        average = problem.evaluate(state.average + ratio(eta, weight) * (half.z - state.average))

        # The theorem bounds the average's error, so an epoch ends when that has fallen.
        error = problem.certificate(average).error()
        restart = error <= HALF * state.epoch_error  # as Theorem E.1's epochs do
        state = State(
            select(restart, average, select(center.is_finite(), center, state.center)),
            average.z,
            jnp.where(restart, 0, weight),
            jnp.where(restart, error, state.epoch_error),
            jnp.where(oracle.lam > 0, 2 * oracle.lam / regularization, jnp.inf),
            oracle.kept,
        )
        better = select(error < problem.certificate(half).error(), average, half)
        return state, Candidate(better, ~oracle.exact), work.spend(gradients=3)
