"""The cubic regularised Newton oracle (Definition 3.2) and its lazy form."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...accuracy import accuracy
from ...ipm import direction as interior
from ...model.problem import Point, Problem
from ...numerics import Scalar, embed, epsilon, loop, ratio, select, tiny, when, zeros_from
from ...reductions import largest, norm
from .acceptance import proximal_test

_MOST_ITERATIONS = 100  # a call takes a few, or about twenty to reach rounding
_REUSE = 1.5  # kept factors serve a λ up to this many times theirs; beyond, they would overshoot
_SLOW = 0.3  # kept factors are renewed once a correction is this share of the last
_INWARD = 0.3  # the start's distance from the boundary, as a share of the step
_SETTLED = 0.6  # the power of ε, between `target` and `acceptable`, that slacks can be brought to
_AMPLIFIED = 100  # how much a solve may magnify the rounding of z
_NOISY = 0.4  # the power of ε below which corrections that stop shrinking are rounding


class Kept(NamedTuple):
    """Factors that later calls with the same Hessian may reuse."""

    factors: Any
    lam: Array  # the shift that they were made with; zero if they must not be used


class CrnStep(NamedTuple):
    z: Array
    normal: Array
    lam: Array
    exact: Array  # whether the iteration converged
    kept: Kept | None
    factorizations: Array
    hessian_products: Array


class _Iterate(NamedTuple):
    number: Array
    z: Array
    duals: interior.Duals
    model: tuple[Array, Array]  # its field at z, and λ
    move: Array
    done: Array
    kept: Kept | None
    factorizations: Array
    hessian_products: Array


def nothing_kept(problem: Problem, z: Array) -> Kept | None:
    """Room for factors, or None where a barrier would outdate them at once."""
    if interior.has_barrier(problem.region) or not problem.linear.factorises:
        return None

    def factors() -> Any:
        one = jnp.ones((), z.dtype)
        system = problem.system(z, interior.start(problem.region, z, one, z), one, z)
        return problem.linear.factor(problem.linear.hessian(z), system)[0]

    return Kept(zeros_from(factors), jnp.zeros((), z.dtype))


def crn(
    problem: Problem,
    center: Point,
    hessian: Any,
    regularization: Scalar,
    *,
    active: Array | bool = True,
    kept: Kept | None = None,
    expected_length: Scalar = jnp.inf,
    precision: float | None = None,
) -> CrnStep:
    """Solve the variational inequality of F(z̄) + J s + λ s, with s = z − z̄ and λ = M‖s‖/2.

    M is `regularization`. J is made of `hessian`, which may be that of an earlier point, and the
    cubic terms' own Hessian at z̄. With `kept` factors, the iteration corrects its defect with them
    for as long as that converges quickly, so the answer is the same. It ends at rounding, or once
    the model's error is this `precision` of λ‖s‖.
    """
    region, linear, signs = problem.region, problem.linear, problem.objective.signs
    field, eps, level = problem.field(center), epsilon(center.z), accuracy(center.z)

    def model(z: Array) -> tuple[Array, Array]:
        step = z - center.z
        lam = regularization / 2 * norm(step)
        curved = signs * linear.product(hessian, step) + problem.cubic_product(center.z, step)
        return field + curved + lam * step, lam

    def newton(it: _Iterate) -> _Iterate:
        value, lam = it.model
        step = it.z - center.z
        length = norm(step)
        system = problem.system(it.z, it.duals, lam + tiny(step), center.z)
        if it.kept is None:
            factors, products = linear.factor(hessian, system)
            kept, stale = None, jnp.array(False)
        else:
            stale = lam < _REUSE * it.kept.lam
            kept = when(
                ~stale & active & ~it.done,
                lambda _: Kept(linear.factor(hessian, system)[0], lam),
                it.kept,
            )
            factors, products = kept.factors, 0

        # λ's own derivative adds a term of rank one, which couples the players symmetrically and
        # so has no place in the quasi-definite matrix: apply Sherman and Morrison's formula.
        radial = embed(ratio(step, length), slice(0, step.size), step.size + system.compliance.size)
        column = lam * radial * embed(system.mask(signs), slice(0, step.size), radial.size)
        response, spent = linear.solve(hessian, system, factors, column)

        def solve(rhs: Array) -> tuple[Array, Array | int]:
            plain, products = linear.solve(hessian, system, factors, rhs)
            return plain - response * (radial @ plain) / (1 + radial @ response), products

        direction, solving = interior.newton_direction(
            region, system, lambda _: solve, it.z, it.duals, value, (0.0, jnp.inf), 1
        )
        gap = interior.complementarity(it.duals, step)
        closeness = ratio(gap, lam * length**2)
        fraction = 1 - jnp.clip(closeness, eps**_NOISY, 1 - interior.TO_BOUNDARY)
        stride = jnp.minimum(1, fraction * direction.to_boundary)
        z, duals = interior.advance(region, it.z, it.duals, direction, stride)

        move, rounding = norm(direction.dz), level.rounding * norm(it.z)
        slow = move > _SLOW * it.move
        settled = move <= level.target * length + rounding
        # On the boundary of a curved cone, a point has half the digits.
        noise = _AMPLIFIED * (level.acceptable * norm(it.z) if region.is_round else rounding)
        settled |= ~stale & (move >= it.move) & (move <= eps**_NOISY * length + noise)
        gap = interior.complementarity(duals, step)
        scale = jnp.abs(field) @ (jnp.abs(step) + jnp.abs(z)) + lam * length**2
        settled &= gap <= eps**_SETTLED * scale + tiny(z) ** 0.5
        value, lam = model(z)
        if precision is not None:
            step = z - center.z
            gain = proximal_test(region.project, z, center.z, value - lam * step, lam, 0.0).gain
            settled |= 2 * gain < precision**2 * lam * norm(step) ** 2
        if kept is not None:
            kept = kept._replace(lam=jnp.where(slow & stale, 0, kept.lam))
        sound = jnp.isfinite(move + gap)
        return _Iterate(
            jnp.where(sound, it.number + 1, _MOST_ITERATIONS),
            *select(sound, (z, duals, (value, lam)), (it.z, it.duals, it.model)),
            move,
            sound & settled,
            kept,
            it.factorizations + ~stale * linear.factorizations(factors),
            it.hessian_products + (0 if linear.stores_products else products + spent + solving + 1),
        )

    # Start from a projected gradient step of the length that the cubic term alone would allow.
    lam = jnp.sqrt(regularization / 2 * norm(field))
    lam = jnp.maximum(lam, ratio(norm(field), jnp.asarray(expected_length, field.dtype)))
    z = region.project(center.z - ratio(field, lam))
    length = norm(z - center.z)
    fraction = jnp.clip(_INWARD * length / jnp.maximum(1, largest(z)), eps**_SETTLED, _INWARD)
    z = region.inward(z, fraction)
    at_start = model(z)
    gap = jnp.abs(at_start[0]) @ (jnp.abs(z - center.z) + length / z.size)
    duals = interior.start(region, z, gap, jnp.full_like(z, length))
    zero = jnp.int32(0)
    unknown = jnp.full_like(length, jnp.inf)
    first = _Iterate(zero, z, duals, at_start, unknown, jnp.array(False), kept, zero, zero)
    last = loop(lambda it: active & ~it.done & (it.number < _MOST_ITERATIONS), newton, first)
    value, lam = last.model
    products = last.hessian_products + (0 if linear.stores_products else 1)
    return CrnStep(last.z, -value, lam, last.done, last.kept, last.factorizations, products)
