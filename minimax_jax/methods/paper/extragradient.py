"""The extragradient step (Definition 3.3), with its normal vector."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...model.problem import Point, Problem
from ...numerics import loop, ratio
from ...reductions import norm
from ...settings import INNER_ITERATIONS, SMALL, SNUG


class EgStep(NamedTuple):
    point: Point
    normal: Array  # c in Lemma 3.1: in the normal cone at the new point
    eta: Array
    stiffness: Array  # η times the field's slope along the half step: ηℓ, locally
    gradients: Array


def extragradient(
    problem: Problem, start: Point, eta: Array, limit: float | None, active: Array | bool = True
) -> EgStep:
    """One step from `start`. With a `limit`, η shrinks until the local ηℓ is at most that."""
    field, project = problem.field(start), problem.domain.project_inside

    def trial(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, eta, stiffness, _ = carry
        if limit is not None:
            shrink = jnp.fmax(SNUG * limit / stiffness, SMALL)  # one slope may mislead
            eta = jnp.where(count == 0, eta, eta * shrink)
        half = problem.evaluate(project(start.z - eta * field))
        half_field = problem.field(half)
        stiffness = eta * ratio(norm(half_field - field), norm(half.z - start.z))
        return count + 1, eta, jnp.where(half.is_finite(), stiffness, jnp.inf), half_field

    carry = jnp.int32(0), eta, jnp.full_like(eta, jnp.inf), field
    if limit is None:
        carry = trial(carry)
    else:
        carry = loop(lambda c: active & (c[2] > limit) & (c[0] < INNER_ITERATIONS), trial, carry)
    count, eta, stiffness, half_field = carry
    point = problem.evaluate(project(start.z - eta * half_field))
    return EgStep(point, (start.z - point.z) / eta - half_field, eta, stiffness, count + 1)
