"""The computable test that ends every inner loop, in place of the paper's precisions δ and ζ."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..numerics import Scalar, ratio
from ..reductions import one_pass

SIGMA_SQUARED = 0.8


class Verdict(NamedTuple):
    accepted: Array
    extragradient: Array  # z⁺ = Π(z̄ − g/λ); λ(z̄ − z⁺) stands for the paper's g + u
    error: Array  # the test's left side over ‖z − z̄‖²


def proximal_test(
    project: Callable[[Array], Array],
    z: Array,
    center: Array,
    g: Array,
    lam: Array,
    inexact: Scalar,
) -> Verdict:
    """Whether z is close enough to the proximal point of `center` with weight `lam`.

    For an `inexact`-subgradient g at z, or the field F(z), accept if

        2⟨g/λ + z − z̄, z − z⁺⟩ − ‖z − z⁺‖² + 2ε/λ  ≤  σ²‖z − z̄‖².

    Without constraints and ε the left side is ‖g/λ + z − z̄‖², as in Definition 4.1 (σ² = ¼).
    """
    extragradient = project(center - ratio(g, lam))
    step, miss = z - center, z - extragradient
    left, squared = one_pass([(2 * (g + lam * step) - lam * miss) * miss, step * step])
    left, right = left + 2 * inexact, lam * squared
    error = jnp.where(right > 0, ratio(left, right), jnp.inf)
    return Verdict(error <= SIGMA_SQUARED, extragradient, error)
