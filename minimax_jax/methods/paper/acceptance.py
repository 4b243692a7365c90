"""The computable test that ends every inner loop, in place of the paper's precisions δ and ζ."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...accuracy import accuracy, sizes
from ...model.problem import Point, Problem
from ...numerics import Scalar, tiny
from ...reductions import one_pass
from ...settings import SIGMA_SQUARED


class Verdict(NamedTuple):
    accepted: Array
    extragradient: Array  # z⁺ = Π(z̄ − g/λ); λ(z̄ − z⁺) stands for the paper's g + u
    lam: Array
    gain: Array  # the most that z's player could still gain in its subproblem, less rounding
    inexact: Array  # ε


def proximal_test(
    project: Callable[[Array], Array],
    z: Array,
    center: Array,
    g: Array,
    lam: Array,
    inexact: Scalar,
    slackness: Scalar = 0.0,
) -> Verdict:
    """Whether z is close enough to the proximal point of `center` with weight `lam`.

    For an `inexact`-subgradient g at z, or the field F(z), accept if

        2⟨g/λ + z − z̄, z − z⁺⟩ − ‖z − z⁺‖² + 2ε/λ  ≤  σ²‖z − z̄‖².

    Without constraints and ε the left side is ‖g/λ + z − z̄‖², as in Definition 4.1 (σ² = ¼).
    `slackness` is what multipliers within g leave unexplained, entry by entry.
    """
    extragradient = project(center - g / jnp.maximum(lam, tiny(z)))
    step, miss = z - center, z - extragradient
    # An entry that is within rounding of its bound counts as on it.
    noise = accuracy(z).rounding * jnp.abs(g) * sizes(z)
    terms = (g + lam * step - lam / 2 * miss) * miss + slackness - noise
    gain, squared = one_pass([terms, step * step])
    error = jnp.maximum(gain, 0) + jnp.maximum(inexact, 0)
    accepted = 2 * error < SIGMA_SQUARED * lam * squared
    return Verdict(accepted, extragradient, lam, gain, jnp.asarray(inexact, z.dtype))


def inexactness(problem: Problem, player: int, point: Point, magnitude: Array) -> Array:
    """How much `player` might still gain, beyond the rounding of terms of this `magnitude`.

    On an unbounded set a working radius stands in for the diameter. That only steers the loops;
    it is never reported.
    """
    span = problem.operator.spans[player]
    terms, residual, reach = (v[span] for v in problem.certificate(point)[:3])
    noise, z = accuracy(terms).rounding * magnitude[span], point.z[span]
    gap, length, size = one_pass(
        [terms - noise * (reach + jnp.abs(z))], [jnp.maximum(jnp.abs(residual) - noise, 0), z]
    )
    return jnp.maximum(gap, 0) + jnp.maximum(1, size) * length
