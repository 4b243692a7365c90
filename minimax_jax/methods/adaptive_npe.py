"""Self-tuning NPE and LEN: Newton proximal extragradient with no constant to know.

Each step is one damped interior Newton step on the proximal problem F(z) + λ(z − z̄), linearised at
the last point. When the acceptance test passes, the centre z̄ takes the extragradient step of
Algorithm 6 and λ falls. When the Newton model fails, λ rises until it holds, which is what
λ = ρ‖s‖ ensures when ρ is known. λ starts near zero, so an easy problem sees plain Newton steps.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..certificate import certify, relative_error
from ..linalg.secant import MOST_UPDATES, Secants
from ..linalg.system import Solve, System
from ..numerics import Scalar, epsilon, norm, probe, ratio, select, tiny, when, zeros_from
from ..oracles import interior
from ..oracles.acceptance import Verdict, proximal_test
from ..oracles.crn import Kept, nothing_kept
from ..problem import Point, Problem
from .line_search import Search, line_search
from .monitor import Run
from .solver import Stepper

_SECOND_CORRECTOR_FROM = 100  # entries; there a factorisation costs many solves


class State(NamedTuple):
    point: Point
    duals: interior.Duals
    center: Array
    lam: Array
    reopening: Array  # the factor by which the next step may raise the complementarity
    kept: Kept | None = None
    secants: Secants | None = None


def _least_complementarity(problem: Problem, state: State, field: Array, gap: Array) -> Array:
    """Complementarity far below the true error would pin entries to bounds that they must leave."""
    region, z = problem.region, state.point.z
    unbalanced = certify(region, z, interior.residual(region, z, state.duals, field), None).gap()
    error = jnp.minimum(
        certify(region, z, field, state.point.multipliers).gap(),
        unbalanced + interior.infeasibility(region, z, state.duals),
    )
    return jnp.minimum(error / 100, state.reopening * gap)


def _first_lambda(run: Run, length: Scalar = 1) -> Array:
    scale = norm(run.magnitude()) / jnp.maximum(length, norm(run.point.z))
    return epsilon(scale) ** 0.5 * jnp.where(scale > 0, scale, 1)


def _verdict(problem: Problem, search: Search, center: Array, lam: Array) -> Verdict:
    """The acceptance test. Its projection is spared while the barrier dwarfs the proximal term."""
    point, region = search.point, problem.region

    def test() -> Verdict:
        slackness = 0.0 if point.multipliers is None else jnp.sum(point.multipliers.slackness)
        g = problem.guided_field(point)
        return proximal_test(region.project, point.z, center, g, lam, slackness)

    if not interior.has_barrier(region):
        return test()
    proximal = lam * jnp.sum(jnp.square(point.z - center) + jnp.square(point.z))
    possible = interior.complementarity(search.duals, lam) <= 100 * point.z.size * proximal
    return when(possible, lambda _: test(), zeros_from(test))


def _lowered(lam: Array, search: Search, verdict: Verdict) -> Array:
    """λ after a step that worked: the smaller the error, the further it falls."""
    predicted = (search.misfit <= 0.1) & (search.longest > 0.5)
    by_model = jnp.where(predicted, jnp.clip(jnp.sqrt(search.misfit), 0.03, 0.25), 1)
    by_test = jnp.clip(jnp.sqrt(jnp.abs(verdict.error)), 0.01, 0.3)
    return lam * jnp.where(verdict.accepted, by_test, by_model)


def _raised(lam: Array, search: Search, start: Point) -> Array:
    """λ after a step that was cut: enough to shorten it as much, but not beyond F's own slope."""
    slope = ratio(norm(search.point.field - start.field), norm(search.point.z - start.z))
    wanted = jnp.where(search.accepted, jnp.minimum(ratio(lam, search.cut), slope), 1e3 * lam)
    return jnp.maximum(4 * lam, wanted)


@dataclasses.dataclass(frozen=True)
class AdaptiveNpe(Stepper):
    m: int = 1  # the most steps that one Hessian serves

    def start(self, problem: Problem, run: Run) -> tuple[State, Run]:
        point, region = run.point, problem.region
        z, eps = point.z, epsilon(point.z)
        if not region.barriers:
            return State(point, (), z, _first_lambda(run), jnp.ones((), z.dtype)), run

        # Leave the boundary only as far as the error warrants, so that warm starts stay warm.
        error = relative_error(problem.certificate(point), z, run.magnitude())
        fraction = jnp.clip(3 * error, eps**0.6 if region.exact else 0.3, 0.9)
        # A distant set shows how large the solution will be.
        length = 1 if point.multipliers is None else jnp.maximum(1, point.multipliers.distance)
        inside = problem.evaluate(region.inward(z, fraction, length))
        point = select(inside.is_finite(), inside, point._replace(z=region.restore(z)))
        # Next to a pole on the boundary, as `log` has, the measured scale was far too large.
        relief = jnp.fmin(100 * norm(point.field) / norm(run.point.field), 1)
        run = run._replace(point=point, sensitivity=relief * run.sensitivity)
        lam, magnitude = _first_lambda(run, length), run.magnitude()
        z, certificate = point.z, problem.certificate(point)
        total = certificate.gap() + jnp.sum(
            jnp.abs(certificate.residual) * (fraction + jnp.abs(z))
            + 0.01 * fraction * magnitude * jnp.abs(z)
        )
        total = jnp.where(total > 0, total, 1)
        # On a half-line the barrier pushes outwards without limit, unless λ holds it back.
        lower, upper = region.enclosure(z)
        one_sided = (
            jnp.isfinite(lower) != jnp.isfinite(upper) if region.exact else jnp.isinf(upper - lower)
        )
        lam += jnp.any(one_sided) * 0.1 * total / jnp.sum(length**2 + z * z)
        duals = interior.start(region, z, total, fraction)
        return State(point, duals, z, lam, jnp.ones_like(lam)), run.spend(gradients=1)

    def resume(self, problem: Problem, state: State, run: Run) -> tuple[State, Run]:
        kept = nothing_kept(problem, state.center) if self.m > 1 else None
        reopening = jnp.full_like(state.lam, 1 / epsilon(state.lam))
        state = state._replace(center=state.point.z, reopening=reopening, kept=kept)
        if self.m > 1 and problem.linear.evaluates:
            state = state._replace(
                secants=Secants.none(min(self.m - 1, MOST_UPDATES), state.center)
            )
        return state, run

    def suspend(self, state: State) -> State:
        return state._replace(kept=None, secants=None)

    def _factorise(
        self, problem: Problem, state: State, run: Run, hessian: Any, system: System, stale: Array
    ) -> tuple[Callable[[Array | bool], Solve], State, Run]:
        """A solver for this step's system. With a stale Hessian it reuses what it can."""
        linear, kept, secants = problem.linear, state.kept, state.secants
        if kept is None:
            factors, products = linear.factor(hessian, system)
            run = run.spend(factorizations=linear.factorises, hessian_products=products)
        else:
            due = run.running & (~stale | (kept.lam == 0))
            kept = when(due, lambda _: Kept(linear.factor(hessian, system)[0], state.lam), kept)
            factors, run = kept.factors, run.spend(factorizations=due)

        def solver(predicting: Array | bool) -> Solve:
            return functools.partial(linear.rough_if(predicting).solve, hessian, system, factors)

        if secants is None:
            return solver, state._replace(kept=kept), run
        secants = select(stale, secants, Secants.none(len(secants.divisors), state.center))
        corrected = secants.correct(solver(False), system.signs.size + system.row_signs.size)
        return lambda _: corrected, state._replace(kept=kept, secants=secants), run

    def step(self, problem: Problem, state: State, run: Run) -> tuple[State, Run]:
        region, linear = problem.region, problem.linear
        start, z, center, lam = state.point, state.point.z, state.center, state.lam
        hessian, run = self.monitor.hessian(run, z, self.m)
        stale = run.age > 1 if self.m > 1 else jnp.array(False)
        system = problem.system(z, state.duals, lam, z)
        solver, state, run = self._factorise(problem, state, run, hessian, system, stale)

        def field(point: Point) -> Array:
            return problem.field(point) + lam * (point.z - center)

        gap = interior.complementarity(state.duals, z)
        floor = _least_complementarity(problem, state, field(start), gap)
        correctors = 2 if linear.factorises and z.size > _SECOND_CORRECTOR_FROM else 1
        direction, products = interior.newton_direction(
            region, system, solver, z, state.duals, field(start), floor, correctors
        )
        response = jnp.abs(linear.product(hessian, direction.dz * probe(z)))
        search = line_search(
            problem, start, state.duals, direction, field, jnp.maximum(gap, floor), response, run
        )
        point, secants = search.point, state.secants
        if secants is not None:
            change = system.signs * (point.field - start.field)
            defect = system.mask(change - linear.product(hessian, point.z - z))
            secants = secants.update(point.z - z, defect, 8 * epsilon(z) * run.magnitude())

        verdict = _verdict(problem, search, center, lam)
        failed = ~stale & (search.cut < 0.1)  # a stale Hessian takes the blame before λ does
        if self.m > 1:
            outdated = failed | (stale & (search.misfit > 0.6))
            run = run._replace(age=jnp.where(outdated, self.m, run.age))
        center = jnp.where(verdict.accepted, verdict.extragradient, center)
        lam = jnp.where(failed, _raised(lam, search, start), _lowered(lam, search, verdict))
        blocked = (search.longest < 0.1) | (search.cut < 0.6)
        state = State(
            point=point,
            duals=search.duals,
            center=jnp.where(failed, point.z, center),
            lam=jnp.clip(lam, tiny(z), 1 / tiny(z)),
            reopening=jnp.where(blocked, 10, jnp.ones_like(lam)),
            kept=state.kept,
            secants=secants,
        )
        products += not linear.factorises
        run = run.spend(gradients=search.gradients, hessian_products=products)
        return state, self.monitor.observe(run, point)
