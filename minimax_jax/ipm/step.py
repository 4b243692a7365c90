"""Self-tuning NPE and LEN: Newton proximal steps with no constant to know.

Each step is one interior Newton step on the proximal problem F(z) + λ(z − z̄), where z̄ is the last
point; the constraints' multipliers have a proximal term too. When the Newton model fails, λ rises
until it holds, which is what λ = ρ‖s‖ ensures when ρ is known.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..accuracy import accuracy, sizes
from ..control.solver import Stepper
from ..control.state import Run
from ..kkt.fused import for_one_factorisation
from ..kkt.secants import MOST_UPDATES, Secants
from ..kkt.system import LinearAlgebra, Solve, System
from ..methods.paper.crn import Kept, nothing_kept
from ..model.certificate import stake
from ..model.problem import Point, Problem
from ..numerics import probe, ratio, select, when
from ..reductions import total
from . import direction as interior
from .line_search import line_search
from .polishing import can_snap, snapped
from .regularisation import Weights, damping_metric
from .start import start

_SHORT = 0.1  # a step of less than this share has failed, whether the boundary or f cut it
_CAUTION = 0.01  # the most of the stake that the complementarity keeps while the model is inexact
_OVERDUE = 25  # steps; by then most feasible programs are solved
_MOST_CORRECTORS = 5  # later ones rarely lengthen the step
_MORE_CORRECTORS_FROM = 100  # unknowns; there a factorisation costs many solves


class State(NamedTuple):
    point: Point
    duals: interior.Duals
    weights: Weights
    blocked: Array  # whether the boundary cut the last step short
    misfit: Array  # of the last step
    least_stake: Array
    kept: Kept | None = None
    secants: Secants | None = None


def _complementarity_limits(
    state: State, gap: Array, least_stake: Array, run: Run
) -> tuple[Array, Array]:
    """Far below the error, the complementarity would pin entries to bounds that they must leave.

    Above the least error so far, it would drive the point out and so raise the error. But an
    overdue solve outside its set may need growing multipliers, to prove the set empty.
    """
    error = jnp.maximum(least_stake, (run.steps > _OVERDUE) * state.point.price)
    # Only a violation can be left here. Aiming higher allows the full step that ends it.
    nearly = run.measure.residual <= run.measure.allowed_residual
    caution = jnp.minimum(state.misfit + state.weights.damping + nearly, _CAUTION)
    return jnp.where(state.blocked, error, jnp.minimum(gap, caution * error)), error


@dataclasses.dataclass(frozen=True)
class AdaptiveNpe(Stepper):
    m: int = 1  # the most steps that one Hessian serves

    @property
    def newtonian(self) -> bool:
        return True

    def start(self, problem: Problem, run: Run) -> tuple[State, Run]:
        duals, lengths, run = start(problem, run)
        weights = Weights.first(problem, run.point.z, duals, lengths)
        unknown = jnp.full_like(lengths[0], jnp.inf)
        return State(run.point, duals, weights, jnp.array(False), unknown, unknown), run

    def resume(self, problem: Problem, state: State, run: Run) -> tuple[State, Run]:
        z = state.point.z
        if self.m > 1:
            state = state._replace(kept=nothing_kept(problem, z))
        if self.m > 1 and problem.linear.evaluates and not problem.objective.lifted:
            state = state._replace(secants=Secants.none(min(self.m - 1, MOST_UPDATES), z))
        return state, run

    def suspend(self, state: State) -> State:
        return state._replace(kept=None, secants=None)

    def _factorise(
        self,
        linear: LinearAlgebra,
        state: State,
        run: Run,
        hessian: Any,
        system: System,
        stale: Array,
    ) -> tuple[Callable[[Array | bool], Solve], State, Run]:
        """A solver for this step's system. With a stale Hessian it reuses what it can."""
        kept, secants = state.kept, state.secants
        if kept is None:
            due, (factors, products) = run.running, linear.factor(hessian, system)
        else:
            due, products = run.running & (~stale | (kept.lam == 0)), 0
            kept = when(
                due, lambda _: Kept(linear.factor(hessian, system)[0], state.weights.damping), kept
            )
            factors = kept.factors
        count = due * linear.factorizations(factors)
        run = run.spend(factorizations=count, hessian_products=products)

        def solver(predicting: Array | bool) -> Solve:
            return functools.partial(linear.rough_if(predicting).solve, hessian, system, factors)

        if secants is None:
            return solver, state._replace(kept=kept), run
        secants = select(stale, secants, Secants.none(len(secants.divisors), state.point.z))
        corrected = secants.correct(solver(False), system.signs.size + system.row_signs.size)
        return lambda _: corrected, state._replace(kept=kept, secants=secants), run

    def step(self, problem: Problem, state: State, run: Run) -> tuple[State, Run]:
        region, last, z, duals = problem.region, state.point, state.point.z, state.duals
        linear = problem.on(region.planes(z, duals)).linear
        linear = for_one_factorisation(linear) if self.m == 1 else linear
        hessian, run = self.monitor.hessian(run, z, self.m, linear)
        stale = run.age > 1 if self.m > 1 else jnp.array(False)
        metric = damping_metric(problem, z, run.magnitude)
        system, lam = state.weights.system(problem, last, duals, metric)
        solver, state, run = self._factorise(linear, state, run, hessian, system, stale)

        def field(point: Point) -> Array:
            if region.kinks is not None:  # they bring f's own field, at their levels
                point = point._replace(field=jnp.zeros_like(z))
            return problem.field(point) + lam * (point.z - z)

        gap = interior.complementarity(duals, z)
        least = stake(region, problem.certificate(last), last.slackness, sizes(z))
        least = jnp.minimum(least, state.least_stake)
        floor, ceiling = _complementarity_limits(state, gap, least, run)
        large = linear.factorises and z.size + system.row_signs.size > _MORE_CORRECTORS_FROM
        correctors = _MOST_CORRECTORS if large or region.is_round else 1
        direction, products = interior.newton_direction(
            region, system, solver, z, duals, field(last), (floor, ceiling), correctors
        )
        response = jnp.abs(linear.product(hessian, direction.dz * probe(z))) + lam * jnp.abs(z)
        gap = jnp.maximum(gap, floor)
        search, gain = line_search(problem, last, duals, direction, field, gap, response, run)
        point, secants = search.point, state.secants
        if secants is not None:
            change = system.signs * (point.field - last.field)
            defect = system.mask(change - linear.product(hessian, point.z - z))
            secants = secants.update(point.z - z, defect, accuracy(z).rounding * run.magnitude)

        if self.m > 1:
            outdated = search.cut < jnp.where(stale, 1, _SHORT)
            run = run._replace(age=jnp.where(outdated, self.m, run.age))
        # A stale Hessian takes the blame for a cut before λ does.
        weights = state.weights.after(
            search, ratio(gain, total(metric * direction.dz**2)), blamed=~stale
        )
        run = run.spend(
            gradients=search.gradients, hessian_products=products + (not linear.stores_products)
        )
        blocked = search.longest < _SHORT
        state = State(
            point, search.duals, weights, blocked, search.misfit, least, state.kept, secants
        )
        if can_snap(problem):
            point, run = (
                snapped(problem, point, search.duals, run.magnitude),
                run.spend(gradients=1),
            )
        return state, self.monitor.observe(run, point)
