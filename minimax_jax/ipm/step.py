"""Self-tuning NPE and LEN: Newton proximal steps with no constant to know.

Each step is one interior Newton step on the proximal problem F(z) + λ(z − z̄), where z̄ is the last
point; the duals have a proximal term too. When the Newton model fails, λ rises
until it holds, which is what λ = ρ‖s‖ ensures when ρ is known.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..accuracy import accuracy, sizes
from ..control.method import Stepper, Traits
from ..control.state import Candidate, Run, Work
from ..kkt.condensing import NewtonSystem
from ..kkt.fused import for_one_factorisation
from ..kkt.reuse import Kept, Secants, factor_if
from ..kkt.system import Effort
from ..model.problem import Iterate, Point, Problem
from ..numerics import Scalar, join, probe, ratio, select
from ..reductions import total
from ..settings import (
    CORRECTORS,
    CORRECTORS_FROM,
    HALF,
    INNER_ITERATIONS,
    KRYLOV_ITERATIONS,
    NEGLIGIBLE,
    NEWTON_OVERDUE,
    NEWTON_SETTLE,
    SMALL,
)
from ..waits import are_dear, cheaply_when
from .cooling import Cooling
from .direction import Direction, Newton, complementarity, descending, newton_direction
from .line_search import Path, Residual, Search, Start, line_search
from .polishing import can_polish, polished
from .regularisation import Regularisation, auxiliary_metrics, damping_metric
from .start import start


class State(NamedTuple):
    point: Point
    at: Iterate  # without its z, which the point has
    regularisation: Regularisation
    longest: Array  # the share of the last step that the boundary allowed
    misfit: Array  # of that step
    least_error: Array
    cooling: Cooling | None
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


def _correctors(problem: Problem, large: bool) -> int:
    """The most. Where tests are dear all are computed, and a second gains most of what any do."""
    if problem.cone.is_curved:
        return CORRECTORS
    return (2 if are_dear() else CORRECTORS) if large else 1


def _is_acceptable(run: Run) -> Array:
    return run.best_measure.shortfall <= accuracy(run.point.z).acceptable


def _effort(run: Run, z: Array, error: Array) -> Effort:
    """An inexact step should gain two digits. Beyond an acceptable point, it must be cheap."""
    limit = jnp.where(_is_acceptable(run), INNER_ITERATIONS, KRYLOV_ITERATIONS)
    return Effort(ratio(sizes(z), NEGLIGIBLE * error), 0 * z, limit)


@dataclasses.dataclass(frozen=True)
class InteriorSteps(Stepper):
    m: int = 1  # the most steps that one Jacobian serves

    traits = Traits(newtonian=True)

    def start(self, problem: Problem, run: Run) -> tuple[State, Run]:
        cooling, heated = Cooling.none(problem, run.point.z), problem
        # Under a sharp soft maximum, all auxiliary variables but one would start without a cost.
        if cooling is not None and any(c.bent for c in problem.operator.epigraphs):
            cooling = Cooling.hot(problem, run.point.z)
            heated = problem.heated(cooling.temperatures)
        at, lengths, inside = start(heated, self.monitor.solver, run)
        first, unknown = Regularisation.first(problem, at, lengths), jnp.full_like(at.z[0], jnp.inf)
        state = State(inside.point, at._replace(z=None), first, unknown, unknown, unknown, cooling)
        return state, inside if heated is problem else inside._replace(point=problem.evaluate(at.z))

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
        state, point, _, work = self.advance(problem, state, run)
        if can_polish(problem):
            point, work = polished(problem, point, run.magnitude), work.spend(gradients=1)
        spent = work.stats.hessian_products - run.work.stats.hessian_products
        dear = self.monitor.solver.heeds_effort and _is_acceptable(run) & (spent > INNER_ITERATIONS)
        return state, Candidate(point, stuck=dear), work

    def advance(
        self, problem: Problem, state: State, run: Run
    ) -> tuple[State, Point, Search, Work]:
        """Also returns the new point, on the function as it is and not as it is heated."""
        if (old := state.cooling) is None:
            state, search, _, work = self._newton_step(lambda _: problem, state, run)
            return state, state.point, search, work

        def path(length: Scalar) -> Problem:
            return problem.heated(old.along(length))

        def reevaluated(problem: Problem, due: Array) -> Point:
            return cheaply_when(due, lambda old: problem.evaluate(old.z, old.duals), state.point)

        state, search, gain, work = self._newton_step(path, state, run)
        new = old.after(problem, search, gain)
        heated = new.is_hot & ~old.is_hot
        cold = reevaluated(problem, old.is_hot)
        warm = reevaluated(problem.heated(new.temperatures), heated)
        # What the model's failure taught does not hold for the heated function.
        regularisation = select(heated, state.regularisation.afresh(), state.regularisation)
        work = work._replace(age=jnp.where(new.is_hot | old.is_hot, self.m, work.age))
        work = work.spend(gradients=heated + 2 * old.is_hot)
        state = state._replace(point=warm, regularisation=regularisation, cooling=new)
        return state, cold, search, work

    def _direction(
        self, newton: Newton, state: State, run: Run, least: Array, blur: Scalar, unknowns: int
    ) -> tuple[Direction, Array, Array]:
        """Also returns the products that it spent, and the complementarity that it allows."""
        problem, gap = newton.problem, newton.complementarity
        direct = self.monitor.solver.factorises
        low, high = _complementarity_limits(state, gap, least, run)
        # A lower barrier would leave no room for the moves that cooling has yet to make.
        limits = jnp.maximum(low, NEGLIGIBLE * blur), jnp.maximum(high, NEGLIGIBLE * blur)
        correctors = _correctors(problem, direct and unknowns > CORRECTORS_FROM)
        direction, products = newton_direction(newton, limits, correctors, direct)
        if problem.cone.has_barrier and not all(problem.structure.zero):
            due = (run.progress.idle >= NEWTON_SETTLE) & (direction.left > 1)
            direction = descending(newton.at, direction, due)
        return direction, products, jnp.maximum(gap, limits[0])

    def _newton_step(self, path: Path, state: State, run: Run) -> tuple[State, Search, Array, Work]:
        """Also returns the gain that its model promised."""
        problem, cooling = path(0), state.cooling
        last, z, (kept, secants) = state.point, state.point.z, state[-2:]
        at, metric = state.at._replace(z=z), damping_metric(problem, z, run.magnitude)

        # Factorise. With a stale Jacobian, reuse what can be.
        regularisation = state.regularisation.at(complementarity(at))
        lam, dual_shifts = regularisation.shifts(problem, last, at, metric)
        metrics = auxiliary_metrics(problem, at)
        dampings = {key: regularisation.damping * v for key, v in metrics.items()}
        inexact = problem.cone.has_barrier  # which lets a step gain only a few digits in any case
        options = {"dampings": dampings, "inexact": inexact, "metric": metric, "due": run.running}
        system = NewtonSystem(problem, at, lam, dual_shifts, **options)
        solver, reduced = self.monitor.solver.on(system.operator), system.reduced
        solver = for_one_factorisation(solver) if self.m == 1 else solver
        error = problem.certificate(last).restricted_gap(problem.domain, last.slackness, sizes(z))
        if solver.heeds_effort:
            reduced = dataclasses.replace(reduced, effort=_effort(run, z, error))
        jacobian, work = run.work.jacobian(solver, z, self.m, run.running)
        stale = work.age > 1 if self.m > 1 else jnp.array(False)
        due = run.running if kept is None else run.running & (~stale | (kept.shift == 0))
        factors, kept = factor_if(due, solver, jacobian, reduced, kept, regularisation.damping)
        plain: Callable[..., Any] = functools.partial(solver.solve, jacobian, reduced, factors)
        if secants is not None:
            secants = select(stale, secants, secants.forgotten())
            plain = secants.correct(plain, reduced)

        def stationarity(problem: Problem, point: Point | None, at: Iterate) -> Residual:
            if point is None or problem.operator.epigraphs:
                _, field, costs = problem.operator.lifted(at.z, at.auxiliary)
            else:
                field, costs = point.field, {}
            field = problem.field((point or last)._replace(field=field)) + lam * (at.z - z)
            for key, v in dampings.items():
                costs[key] = costs.get(key, 0) + v * (at.auxiliary[key] - state.at.auxiliary[key])
            return problem.stationarity(at, field, regularisation.charged(costs))

        def solve(rough: Array | bool, rhs: Iterate, guess: Array) -> tuple[Iterate, Array | int]:
            tangled, inner = any(c.mutual or c.bent for c in problem.epigraphs), plain
            if reduced.effort is not None:
                warm = dataclasses.replace(reduced, effort=reduced.effort._replace(guess=guess))
                inner = functools.partial(solver.solve, jacobian, warm, factors)
            if not (tangled or problem.cone.has_matrices):
                return system.solve(functools.partial(inner, rough), rhs)
            linear = jax.linearize(functools.partial(stationarity, problem, None), at)[1]
            if not tangled:
                return system.solve_twice(
                    functools.partial(inner, rough), rhs, linear, rough | stale
                )
            return system.solve_exactly(functools.partial(inner, False), rhs, linear, factors.scale)

        def with_drift(rhs: Residual) -> Residual:
            def moved(length: Array) -> Residual:
                return stationarity(later := path(length), later.evaluate(z, last.duals), at)

            return jax.tree.map(jnp.add, rhs, jax.jvp(moved, [0 * error], [1 + 0 * error])[1])

        # Predict and correct.
        first = stationarity(problem, last, at)
        rhs = first if cooling is None else cheaply_when(cooling.is_hot, with_drift, first)
        least, blur = jnp.minimum(error, state.least_error), 0 if cooling is None else cooling.blur
        newton = Newton(problem, at, rhs, solve, system.scalings)
        direction, products, gap = self._direction(newton, state, run, least, blur, reduced.size)

        # Step, and learn from the model's error. A stale Jacobian takes the blame before λ does.
        dz = direction.change.z
        response = jnp.abs(solver.product(jacobian, dz * probe(z))) + lam * jnp.abs(z)
        begin = Start(last, at, first, rhs, blur)
        search, gain = line_search(path, begin, direction, stationarity, gap, response, run)
        moves = (v * direction.change.auxiliary[key] ** 2 for key, v in metrics.items())
        point, halving = search.point, ratio(gain, total(join([metric * dz**2, *moves], z)))
        if secants is not None:
            defect = problem.mask(point.field - last.field - solver.product(jacobian, point.z - z))
            noise = accuracy(z).rounding * run.magnitude
            secants = secants.update(reduced, point.z - z, defect, noise)
        if self.m > 1:
            outdated = search.cut < jnp.where(stale, 1, SMALL)
            work = work._replace(age=jnp.where(outdated, self.m, work.age))
        gain = jnp.where((regularisation.damping <= HALF * halving) | (gain == 0), gain, jnp.inf)
        regularisation = regularisation.after(search, halving, blamed=~stale)
        state = State(
            *(point, search.at, regularisation, search.longest, search.misfit, least),
            *(state.cooling, kept, secants),
        )
        work = work.spend(
            gradients=search.gradients,
            hessian_products=products + factors.products + (not solver.stores_products),
            factorizations=due * factors.factorizations,
        )
        return state, search, gain, work
