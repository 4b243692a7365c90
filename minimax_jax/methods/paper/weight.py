"""The proximal weight γ of a loop that was given none."""

import jax.numpy as jnp
from jax import Array

from ...control.state import Run
from ...numerics import ratio, tiny
from ...reductions import one_pass
from ...settings import HALF


def natural(run: Run) -> Array:
    """The weight at which a cubic term is as large as f, over the distance of z from zero."""
    force, size = one_pass(norms=[run.magnitude, run.point.z])
    scale = force / jnp.maximum(1, size) ** 2
    return jnp.where(scale > 0, scale, 1)


def retuned(gamma: Array, share: Array, origin: Array, run: Run) -> Array:
    """The weight after a subproblem that began at `origin`, and took this `share` of its budget.

    A proximal step against a force G is √(G/γ) long. After an overrun, the next one is as long as
    the way that the budget did cover. Otherwise γ aims at half the budget, since fewer steps would
    mostly go into meeting the test.
    """
    z = run.point.z
    way, size = one_pass(norms=[z - origin, z])
    force = run.measure.restricted_gap / jnp.maximum(size, way)  # less what constraints absorb
    measured = jnp.minimum(ratio(force, way**2), 1 / tiny(z))
    return jnp.where(share >= 1, measured, gamma * share / HALF)
