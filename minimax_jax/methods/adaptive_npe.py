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

import jax
import jax.numpy as jnp
from jax import Array

from ..certificate import certify, relative_error
from ..linalg.secant import MOST_UPDATES, Secants, Solve
from ..numerics import Scalar, epsilon, loop, norm, probe, ratio, select, tiny, when
from ..oracles import interior
from ..oracles.acceptance import proximal_test
from ..oracles.crn import Kept, nothing_kept
from ..problem import Point, Problem
from .monitor import Run
from .solver import Stepper

_MOST_TRIALS = 10
_TO_BOUNDARY = 0.99
_SECOND_CORRECTOR_FROM = 100  # entries; there a factorisation costs many solves


class State(NamedTuple):
    point: Point
    duals: interior.Duals
    center: Array
    lam: Array
    reopening: Array  # the factor by which the next step may raise the complementarity
    kept: Kept | None = None
    secants: Secants | None = None


class _Trial(NamedTuple):
    number: Array
    length: Array
    point: Point
    duals: interior.Duals
    model_error: Array
    accepted: Array


class _Search(NamedTuple):
    point: Point
    duals: interior.Duals
    gradients: Array
    accepted: Array
    longest: Array  # the step that the boundary allowed
    cut: Array  # the share of that step that the Newton model was good for
    misfit: Array  # the model's error, against the error that the step set out to remove


def _line_search(
    problem: Problem,
    state: State,
    direction: interior.Direction,
    field: Callable[[Point], Array],
    gap: Array,
    response: Array,
    run: Run,
) -> _Search:
    """Shorten the step until the residual is near the Newton model's prediction.

    `response` is about |J| · |dz|. It sets the level of rounding, which is not the model's fault.
    """
    region, z = problem.region, state.point.z
    # Weighting each residual by its entry's move gives errors the units of f, as `gap` has.
    moves = jnp.abs(direction.dz)
    weights = moves + 0.1 * jnp.minimum(jnp.abs(z), norm(moves) / z.size**0.5)
    if not region.exact:  # redundant rows can have huge multipliers whose normal vectors cancel
        scrambled = jax.tree.map(lambda a, b: (a + b) * probe(a), state.duals, direction.duals)
        response += jnp.abs(interior.residual(region, z, scrambled, jnp.zeros_like(z)))

    def size(residual: Array, length: Scalar) -> Array:
        noise = 8 * epsilon(z) * (run.magnitude() + length * response)
        return jnp.sum(weights * jnp.maximum(jnp.abs(residual) - noise, 0))

    first = interior.residual(region, z, state.duals, field(state.point))
    before, longest = size(first, 0), jnp.minimum(1, _TO_BOUNDARY * direction.to_boundary)
    ahead = interior.moved(state.duals, direction.duals, longest)
    allowance = 0.9 * before + 3 * gap + interior.infeasibility(region, z, ahead)

    def attempt(last: _Trial) -> _Trial:
        shrink = jnp.clip(jnp.sqrt(ratio(last.length * allowance, last.model_error)), 0.02, 0.5)
        # A step may land exactly on a kink, such as a norm's, where almost all of it is good.
        shrink = jnp.where(
            jnp.isfinite(last.model_error), shrink, jnp.where(last.number == 1, 0.9, 0.1)
        )
        length = jnp.where(last.number == 0, longest, last.length * shrink)
        moved, duals = interior.advance(region, z, state.duals, direction, length)
        point = problem.evaluate(moved, duals)
        error = size(
            interior.residual(region, moved, duals, field(point)) - (1 - length) * first, length
        )
        error = jnp.where(point.is_finite(), error, jnp.inf)
        return _Trial(last.number + 1, length, point, duals, error, error <= length * allowance)

    trial = loop(
        lambda t: run.running & ~t.accepted & (t.number < _MOST_TRIALS),
        attempt,
        _Trial(jnp.int32(0), longest, state.point, state.duals, before, jnp.array(False)),
    )
    point, duals = select(trial.accepted, (trial.point, trial.duals), (state.point, state.duals))
    cut = jnp.where(trial.accepted, ratio(trial.length, longest), 0)
    misfit = jnp.where(cut == 1, ratio(trial.model_error, before + gap), jnp.inf)
    return _Search(point, duals, trial.number, trial.accepted, longest, cut, misfit)


@dataclasses.dataclass(frozen=True)
class AdaptiveNpe(Stepper):
    m: int = 1  # the most steps that one Hessian serves

    def start(self, problem: Problem, run: Run) -> tuple[State, Run]:
        point, region, magnitude = run.point, problem.region, run.magnitude()
        z, eps = point.z, epsilon(point.z)
        scale = norm(magnitude) / jnp.maximum(1, norm(z))
        lam = eps**0.5 * jnp.where(scale > 0, scale, 1)
        if not region.barriers:
            return State(point, (), z, lam, jnp.ones_like(lam)), run

        # Leave the boundary only as far as the error warrants, so that warm starts stay warm.
        error = relative_error(problem.certificate(point), z, magnitude)
        fraction = jnp.clip(3 * error, eps**0.6 if region.exact else 0.3, 0.9)
        inside = problem.evaluate(region.inward(z, fraction))
        point = select(inside.is_finite(), inside, point._replace(z=region.restore(z)))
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
        lam += jnp.any(one_sided) * 0.1 * total / jnp.sum(1 + z * z)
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

    def step(self, problem: Problem, state: State, run: Run) -> tuple[State, Run]:
        region, linear = problem.region, problem.linear
        z, center, lam, kept = state.point.z, state.center, state.lam, state.kept
        hessian, run = self.monitor.hessian(run, z, self.m)
        stale = run.age > 1 if self.m > 1 else jnp.array(False)
        system = problem.system(z, state.duals, lam, z)
        factorised: Any = linear.factorises
        if kept is None:
            factors, products = linear.factor(hessian, system)
        else:
            factorised = run.running & (~stale | (kept.lam == 0))
            kept = when(factorised, lambda _: Kept(linear.factor(hessian, system)[0], lam), kept)
            factors, products = kept.factors, 0

        solve: Solve = functools.partial(linear.solve, hessian, system, factors)
        secants = state.secants
        if secants is not None:
            secants = select(stale, secants, Secants.none(len(secants.divisors), z))
            solve = secants.correct(solve, z.size + system.row_signs.size)

        def field(point: Point) -> Array:
            return problem.field(point) + lam * (point.z - center)

        # Complementarity far below the true error would pin entries to bounds that they must leave.
        gap = interior.complementarity(state.duals, z)
        residual = interior.residual(region, z, state.duals, field(state.point))
        unbalanced = certify(region, z, residual, None).gap()
        error = jnp.minimum(
            certify(region, z, field(state.point), state.point.multipliers).gap(),
            unbalanced + interior.infeasibility(region, z, state.duals),
        )
        floor = jnp.minimum(error / 100, state.reopening * gap)
        direction, solving = interior.newton_direction(
            region,
            system,
            solve,
            z,
            state.duals,
            field(state.point),
            floor,
            correctors=2 if linear.factorises and z.size > _SECOND_CORRECTOR_FROM else 1,
        )
        response = jnp.abs(linear.product(hessian, direction.dz * probe(z)))
        search = _line_search(
            problem, state, direction, field, jnp.maximum(gap, floor), response, run
        )
        point = search.point
        if secants is not None:
            change = system.signs * (point.field - state.point.field)
            defect = system.mask(change - linear.product(hessian, point.z - z))
            secants = secants.update(point.z - z, defect, 8 * epsilon(z) * run.magnitude())

        slackness = 0.0 if point.multipliers is None else jnp.sum(point.multipliers.slackness)
        verdict = proximal_test(
            region.project, point.z, center, problem.guided_field(point), lam, slackness
        )
        failed = ~stale & (search.cut < 0.1)
        slope = ratio(norm(point.field - state.point.field), norm(point.z - z))
        raised = jnp.where(search.accepted, jnp.minimum(ratio(lam, search.cut), slope), 1e3 * lam)
        factor = jnp.where(
            (search.misfit <= 0.1) & (search.longest > 0.5),
            jnp.clip(jnp.sqrt(search.misfit), 0.03, 0.25),
            1,
        )
        factor = jnp.where(
            verdict.accepted, jnp.clip(jnp.sqrt(jnp.abs(verdict.error)), 0.01, 0.3), factor
        )
        state = State(
            point,
            search.duals,
            jnp.where(failed, point.z, jnp.where(verdict.accepted, verdict.extragradient, center)),
            jnp.clip(
                jnp.where(failed, jnp.maximum(4 * lam, raised), factor * lam), tiny(z), 1 / tiny(z)
            ),
            jnp.where((search.longest < 0.1) | (search.cut < 0.6), 10, jnp.ones_like(lam)),
            kept,
            secants,
        )
        if self.m > 1:  # blame the snapshot first
            run = run._replace(
                age=jnp.where(failed | (stale & (search.misfit > 0.6)), self.m, run.age)
            )
        run = run.spend(
            gradients=search.gradients,
            factorizations=factorised,
            hessian_products=products + solving + (not linear.factorises),
        )
        return state, self.monitor.observe(run, point)
