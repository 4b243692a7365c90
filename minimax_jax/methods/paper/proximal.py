"""Proximal oracles for minimisation with known constants: CRN, lazy CRN steps, and a user's own.

Each is the inner solver of an `Accelerated` loop, whose proximal term is the problem's last cubic.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from ...control.method import Judge, Method, Ruling, Rulings, Stepper
from ...control.state import Candidate, Run, Work
from ...kkt.reuse import Kept
from ...model.problem import Point, Problem
from ...numerics import select
from ...reductions import norm
from .acceptance import Verdict
from .npe import counted_crn


def _proximal_center(problem: Problem, run: Run) -> tuple[Point, Run]:
    cubic = problem.cubics[-1]
    z = run.point.z.at[problem.operator.spans[cubic.block]].set(cubic.center)
    return problem.evaluate(z), run.spend(gradients=1)


@dataclasses.dataclass(frozen=True)
class CrnProx(Method):
    """One call of CRN(z̄, 2γ), which is a (0, γ)-proximal oracle for γ ≥ ρ (Lemma 4.1)."""

    def solve(
        self, problem: Problem, state: None, run: Run, judge: Judge
    ) -> tuple[Any, Run, Rulings]:
        center, run = _proximal_center(problem, run)
        unregularised = dataclasses.replace(problem, cubics=problem.cubics[:-1])
        weight = 2 * problem.cubics[-1].weight
        oracle, work = counted_crn(self.monitor, unregularised, center, weight, run)
        candidate = Candidate(problem.evaluate(oracle.z), ~oracle.exact)
        run = self.monitor.observe(run._replace(work=work.spend(gradients=1)), candidate)
        return None, run, judge(run)


@dataclasses.dataclass(frozen=True)
class LazyCrnProx(Stepper):
    """Lazy CRN steps on h + (γ/3)‖· − z̄‖³, with λ = 3m(ρ + 2γ)‖s‖."""

    rho: float
    m: int

    def resume(self, problem: Problem, state: None, run: Run) -> tuple[Any, Run]:
        center, run = _proximal_center(problem, run)
        kept = Kept.none(problem, self.monitor.solver, center.z) if self.m > 1 else None
        return (center, kept), run

    def suspend(self, state: Any) -> None:
        return None

    def step(
        self, problem: Problem, state: tuple[Point, Kept | None], run: Run
    ) -> tuple[Any, Candidate, Work]:
        regularization = 6 * self.m * problem.lipschitz(self.rho)
        oracle, work = counted_crn(
            self.monitor, problem, state[0], regularization, run, self.m, state[1]
        )
        point = problem.evaluate(oracle.z)
        onward = select(point.is_finite(), point, run.point)
        return (onward, oracle.kept), Candidate(point, ~oracle.exact), work.spend(gradients=1)


@dataclasses.dataclass(frozen=True)
class UserProx(Method):
    """A user's `prox(z̄, γ) -> (z, u)`, trusted to be a (δ, γ)-proximal oracle."""

    prox: Callable[..., Any]

    def solve(
        self, problem: Problem, state: None, run: Run, judge: Judge
    ) -> tuple[Any, Run, Rulings]:
        cubic, layout = problem.cubics[-1], problem.operator.layouts[0]
        z, u = map(
            layout.flatten, self.prox(layout.unflatten(cubic.center), jnp.asarray(cubic.weight))
        )
        # The certificate is valid only at a feasible point.
        point = problem.evaluate(problem.domain.project_inside(z))
        run = self.monitor.observe(run.spend(gradients=1), Candidate(point))
        lam = cubic.weight * norm(point.z - cubic.center)
        valid = point.is_finite() & (lam > 0)
        zero = jnp.zeros_like(lam)
        verdict = Verdict(valid, cubic.center - (point.field + u) / lam, lam, zero, zero)
        return None, run, (*judge(run)[:-1], Ruling(valid, verdict))
