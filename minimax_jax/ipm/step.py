"""Self-tuning NPE and LEN: Newton proximal steps with no constant to know.

Each step is one interior Newton step on the proximal problem F(z) + λ(z − z̄), where z̄ is the last
point; the duals have a proximal term too. When the Newton model fails, λ rises
until it holds, which is what λ = ρ‖s‖ ensures when ρ is known.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..accuracy import accuracy, sizes
from ..control.method import Stepper, Traits
from ..control.state import Candidate, Run, Work
from ..kkt.condensing import NewtonSystem
from ..kkt.fused import for_one_factorisation
from ..kkt.reuse import Kept, Secants, factor_if
from ..model.constraint import Keyed
from ..model.problem import Iterate, Point, Problem
from ..numerics import probe, ratio, select
from ..reductions import total
from ..settings import CORRECTORS, CORRECTORS_FROM, NEGLIGIBLE, NEWTON_OVERDUE, SMALL
from .direction import complementarity, newton_direction
from .line_search import line_search
from .polishing import can_polish, polished
from .regularisation import Regularisation, damping_metric
from .start import start


class State(NamedTuple):
    point: Point
    at: Iterate  # without its z, which the point has
    regularisation: Regularisation
    longest: Array  # the share of the last step that the boundary allowed
    misfit: Array  # of that step
    least_error: Array
    kept: Kept | None = None
    secants: Secants | None = None


def _complementarity_limits(
    state: State, gap: Array, least: Array, run: Run
) -> tuple[Array, Array]:
    """Far below the error, the complementarity would pin entries to bounds that they must leave.

    Above the `least` error so far, it would drive the point out and so raise the error. But an
    overdue solve outside its set may need growing duals, to prove the set empty.
    """
    error = jnp.maximum(least, (run.steps > NEWTON_OVERDUE) * state.point.price)
    # Only a violation can be left here. Aiming higher allows the full step that ends it.
    nearly = run.measure.residual <= run.measure.allowed_residual
    caution = jnp.minimum(state.misfit + state.regularisation.damping + nearly, NEGLIGIBLE)
    return jnp.where(state.longest < SMALL, error, jnp.minimum(gap, caution * error)), error


@dataclasses.dataclass(frozen=True)
class InteriorSteps(Stepper):
    m: int = 1  # the most steps that one Jacobian serves

    traits = Traits(newtonian=True)

    def start(self, problem: Problem, run: Run) -> tuple[State, Run]:
        at, lengths, run = start(problem, self.monitor.solver, run)
        first, unknown = Regularisation.first(problem, at, lengths), jnp.full_like(at.z[0], jnp.inf)
        return State(run.point, at._replace(z=None), first, unknown, unknown, unknown), run

    def resume(self, problem: Problem, state: State, run: Run) -> tuple[State, Run]:
        z, solver = state.point.z, self.monitor.solver
        if self.m > 1:
            state = state._replace(kept=Kept.none(problem, solver, z))
        if self.m > 1 and solver.evaluates:
            state = state._replace(secants=Secants.none(problem.operator, self.m - 1, z))
        return state, run

    def suspend(self, state: State) -> State:
        return state._replace(kept=None, secants=None)

    def step(self, problem: Problem, state: State, run: Run) -> tuple[State, Candidate, Work]:
        last, z, (kept, secants) = state.point, state.point.z, state[-2:]
        at, metric = state.at._replace(z=z), damping_metric(problem, z, run.magnitude)

        # Factorise. With a stale Jacobian, reuse what can be.
        regularisation = state.regularisation.at(gap := complementarity(at))
        lam, dual_shifts = regularisation.shifts(problem, last, at, metric)
        # A barrier lets a step gain only a few digits in any case.
        system = NewtonSystem(problem, at, lam, dual_shifts, inexact=problem.cone.has_barrier)
        solver, reduced = self.monitor.solver.on(system.operator), system.reduced
        solver = for_one_factorisation(solver) if self.m == 1 else solver
        jacobian, work = run.work.jacobian(solver, z, self.m, run.running)
        stale = work.age > 1 if self.m > 1 else jnp.array(False)
        due = run.running if kept is None else run.running & (~stale | (kept.shift == 0))
        factors, kept = factor_if(due, solver, jacobian, reduced, kept, regularisation.damping)
        inner: Callable[..., Any] = functools.partial(solver.solve, jacobian, reduced, factors)
        if secants is not None:
            secants = select(stale, secants, secants.forgotten())
            inner = secants.correct(inner, reduced)

        def stationarity(point: Point, at: Iterate) -> tuple[Array, Keyed]:
            field, costs = point.field, Keyed()
            if problem.operator.epigraphs:
                _, field, costs = problem.operator.lifted(at.z, at.auxiliary)
            field = problem.field(point._replace(field=field)) + lam * (at.z - z)
            return problem.stationarity(at, field, costs)

        # Predict and correct.
        least = problem.certificate(last).restricted_gap(problem.domain, last.slackness, sizes(z))
        least = jnp.minimum(least, state.least_error)
        limits = _complementarity_limits(state, gap, least, run)
        large = solver.factorises and reduced.size > CORRECTORS_FROM
        direction, products = newton_direction(
            problem,
            at,
            stationarity(last, at),
            lambda rough, rhs: system.solve(functools.partial(inner, rough), rhs),
            limits,
            CORRECTORS if large or problem.cone.is_curved else 1,
        )

        # Step, and learn from the model's error. A stale Jacobian takes the blame before λ does.
        dz, gap = direction.change.z, jnp.maximum(gap, limits[0])
        response = jnp.abs(solver.product(jacobian, dz * probe(z))) + lam * jnp.abs(z)
        search, gain = line_search(problem, (last, at), direction, stationarity, gap, response, run)
        point, halving = search.point, ratio(gain, total(metric * dz**2))
        if secants is not None:
            defect = problem.mask(point.field - last.field - solver.product(jacobian, point.z - z))
            noise = accuracy(z).rounding * run.magnitude
            secants = secants.update(reduced, point.z - z, defect, noise)
        if self.m > 1:
            outdated = search.cut < jnp.where(stale, 1, SMALL)
            work = work._replace(age=jnp.where(outdated, self.m, work.age))
        regularisation = regularisation.after(search, halving, blamed=~stale)
        state = State(
            point, search.at, regularisation, search.longest, search.misfit, least, kept, secants
        )
        work = work.spend(
            gradients=search.gradients + can_polish(problem),
            hessian_products=products + factors.products + (not solver.stores_products),
            factorizations=due * factors.factorizations,
        )
        point = polished(problem, point, run.magnitude) if can_polish(problem) else point
        return state, Candidate(point), work
