"""Self-tuning NPE and LEN: Newton proximal extragradient with no constant to know.

Each step is one damped interior Newton step on the proximal problem F(z) + λ(z − z̄), linearised at
the last point. When the acceptance test passes, the centre z̄ takes the extragradient step of
Algorithm 6 and λ falls. When the Newton model fails, λ rises to the size of its error, which is
what λ = ρ‖s‖ does with ρ known. λ starts near zero, so an easy problem sees plain Newton steps.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..certificate import relative_error
from ..numerics import epsilon, loop, norm, ratio, select, tiny, when
from ..oracles import interior
from ..oracles.acceptance import proximal_test
from ..oracles.crn import Kept, nothing_kept
from ..problem import Point, Problem
from .monitor import Run
from .solver import Stepper

import os, json
P = dict(tob=0.99, floor=0.01, lam0=0.5, beta=1.0, kappa=0.1, big=2)
P.update(json.loads(os.environ.get("P", "{}")))
_MOST_TRIALS = 10


class State(NamedTuple):
    point: Point
    duals: interior.Duals
    center: Array
    lam: Array
    kept: Kept | None


class _Trial(NamedTuple):
    count: Array
    length: Array
    point: Point
    duals: interior.Duals
    merit: Array
    accepted: Array


@dataclasses.dataclass(frozen=True)
class AdaptiveNpe(Stepper):
    m: int = 1  # the most steps that one Hessian serves

    def start(self, problem: Problem, run: Run) -> tuple[State, Run]:
        point, region = run.point, problem.region
        z, eps, magnitude = point.z, epsilon(point.z), run.magnitude()
        duals: interior.Duals = ()
        if region.barriers:
            # Leave the boundary only as far as the error warrants, so that warm starts stay warm.
            certificate = problem.certificate(point)
            fraction = jnp.clip(3 * relative_error(certificate, z, magnitude), eps**0.6, 0.9)
            if point.multipliers is not None:
                fraction = jnp.maximum(fraction, 0.3)
            inside = problem.evaluate(region.inward(z, fraction))
            point = select(inside.is_finite(), inside, point._replace(z=region.restore(z)))
            z, certificate = point.z, problem.certificate(point)
            total = certificate.gap() + jnp.abs(certificate.residual) @ (fraction + jnp.abs(z))
            total += 0.01 * fraction * (magnitude @ jnp.abs(z))
            duals = interior.start(region, z, jnp.where(total > 0, total, 1), fraction)
            run = run.count(gradients=run.running)
        scale = norm(magnitude) / jnp.maximum(1, norm(z))
        lam = eps ** P["lam0"] * jnp.where(scale > 0, scale, 1)
        return State(point, duals, z, lam, None), run

    def resume(self, problem: Problem, state: State, run: Run) -> State:
        kept = nothing_kept(problem, state.center) if self.m > 1 else None
        return state._replace(center=state.point.z, kept=kept)

    def solve(self, problem: Problem, state: Any, run: Run, judge: Any) -> Any:
        state, run, rulings = super().solve(problem, state, run, judge)
        return state._replace(kept=None), run, rulings

    def step(self, problem: Problem, state: State, run: Run) -> tuple[State, Run]:
        region, linear, (point, duals, center, lam, kept) = problem.region, problem.linear, state
        z, eps = point.z, epsilon(point.z)
        hessian, run = self.monitor.hessian(run, z, self.m)
        stale = run.age > 1 if self.m > 1 else jnp.array(False)
        system = problem.system(z, duals, lam, z)
        if kept is None:
            (factors, products), factorised = linear.factor(hessian, system), jnp.array(linear.factorises)
        else:
            factorised = run.running & (~stale | (kept.lam == 0))
            kept = when(factorised, lambda _: Kept(linear.factor(hessian, system)[0], lam), kept)
            factors, products = kept.factors, 0

        def proximal_field(point: Point) -> Array:
            return problem.field(point) + lam * (point.z - center)

        field = proximal_field(point)
        gap = interior.complementarity(duals, z)
        # Complementarity far below the true error would pin entries to bounds that they must leave.
        cert = problem.certificate(point._replace(field=point.field + lam * (z - center)))
        floor = P["floor"] * cert.gap()
        direction, solving = interior.newton_direction(
            region, system, lambda rhs: linear.solve(hessian, system, factors, rhs), z, duals, field, floor,
            correctors=P["big"] if linear.factorises and z.size > 100 else 1,
        )

        # Weighting each residual by its entry's move makes the merit independent of units.
        moves = jnp.abs(direction.dz)
        weights = moves + P["kappa"] * jnp.minimum(jnp.abs(z), norm(moves) / z.size**0.5)
        noise = 8 * eps * run.magnitude()
        longest = jnp.minimum(1, P["tob"] * direction.to_boundary)
        _, ahead = interior.advance(region, z, duals, direction, longest)

        def merit(point: Point, duals: interior.Duals) -> Array:
            residual = interior.residual(region, point.z, duals, proximal_field(point))
            total = weights @ jnp.maximum(jnp.abs(residual) - noise, 0)
            for barrier, dual, weighted_by in zip(region.barriers, duals, ahead, strict=True):
                total += barrier.model_error(point.z[barrier.span], dual, weighted_by)
            return total

        before = merit(point, duals)

        def allowed(length: Array) -> Array:
            return before + length * (P["beta"] * gap - 0.1 * before)

        def backtrack(trial: _Trial) -> _Trial:
            shrink = jnp.clip(jnp.sqrt(ratio(allowed(trial.length), trial.merit)), 0.02, 0.5)
            shrink = jnp.where(jnp.isfinite(trial.merit), shrink, jnp.where(trial.count == 1, 0.9, 0.1))
            length = jnp.where(trial.count == 0, longest, trial.length * shrink)
            new_z, new_duals = interior.advance(region, z, duals, direction, length)
            new = problem.evaluate(new_z, new_duals)
            after = jnp.where(new.is_finite(), merit(new, new_duals), jnp.inf)
            return _Trial(trial.count + 1, length, new, new_duals, after, after <= allowed(length))

        trial = loop(
            lambda t: run.running & ~t.accepted & (t.count < _MOST_TRIALS),
            backtrack,
            _Trial(jnp.int32(0), longest, point, duals, before, jnp.array(False)),
        )
        point, duals = select(trial.accepted, (trial.point, trial.duals), (point, duals))

        slackness = 0.0 if point.multipliers is None else jnp.sum(point.multipliers.slackness)
        verdict = proximal_test(region.project, point.z, center, problem.guided_field(point), lam, slackness)
        cut = jnp.where(trial.length > 0, trial.length / longest, 0)
        failed = ~stale & (~trial.accepted | (cut < 0.1))
        slope = ratio(norm(problem.field(trial.point) - problem.field(state.point)), norm(trial.point.z - z))
        needed = jnp.where(trial.accepted, ratio(lam, cut), 1e3 * lam)
        needed = jnp.where(trial.accepted, jnp.minimum(needed, slope), needed)
        raised = jnp.maximum(4 * lam, needed)
        # Centre on the point itself where the extragradient step would mostly add rounding.
        lowered = lam * jnp.clip(jnp.sqrt(jnp.abs(verdict.error)), 0.01, 0.3)
        smooth = (trial.count == 1) & (trial.merit <= 0.1 * before + 0.1 * gap) & (longest > 0.5)
        lam = jnp.where(failed, raised, jnp.where(verdict.accepted, lowered, jnp.where(smooth, lam / 4, lam)))
        center = jnp.where(failed, point.z, jnp.where(verdict.accepted, verdict.extragradient, center))
        lam = jnp.clip(lam, tiny(z), 1 / tiny(z))

        if os.environ.get("DBG"):
            import jax
            jax.debug.print("err {e:.2e} gap {g:.2e} lam {l:.1e} long {a:.3f} cut {c:.1e} n {n} merit {b:.1e}->{m:.1e} test {t:.1e} |dz| {d:.1e} |z| {z:.1e}", e=self.monitor.problem.certificate(point).error(), g=gap, l=lam, a=longest, c=cut, n=trial.count, b=before, m=trial.merit, t=verdict.error, d=norm(direction.dz), z=norm(point.z))
        if self.m > 1:
            blamed = stale & ((trial.count > 1) | (trial.merit > 0.6 * before + 0.1 * gap))
            run = run._replace(age=jnp.where(blamed | failed, self.m, run.age))
        run = run.count(gradients=trial.count, factorizations=factorised, hessian_products=products + solving)
        return State(point, duals, center, lam, kept), self.monitor.observe(run, point)
