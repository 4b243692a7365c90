"""Put the entries that a kink holds exactly on it, as a lasso's zeros must be."""

import jax
import jax.numpy as jnp
from jax import Array

from ..accuracy import accuracy
from ..atoms.lowering import Arrays
from ..model.problem import Point, Problem
from ..numerics import ratio, select, varying
from .direction import Duals


def can_snap(problem: Problem) -> bool:
    lifting = problem.objective.lifted and problem.objective.kinked.lifting
    return lifting is not False and any(map(lifting.is_direct, lifting.kinks))


def snapped(problem: Problem, point: Point, duals: Duals, magnitude: Array) -> Point:
    """The steps go on from the interior point, but this is the one that is judged and returned."""
    assert point.kinks is not None
    function, z = problem.objective.kinked, point.z
    ties = function.ties(z, jnp.ones(1, z.dtype), point.kinks.slopes, magnitude)

    def across(pieces: Arrays) -> Arrays:
        return [
            group.cone.across(tied & group.per_column(function.lifting.is_direct)[None], t)
            for group, tied, t in zip(function.groups, ties, pieces, strict=True)
        ]

    # Each of these kinks reads one entry, so their least-squares problem is diagonal.
    pieces, forward = jax.linearize(lambda z: function.values(z).pieces, z)
    backward = jax.linear_transpose(forward, z)
    moved = z - ratio(
        *backward(across(pieces)), *backward(across(forward(varying(jnp.ones_like(z)))))
    )
    moved = jnp.where(jnp.abs(moved) <= accuracy(z).rounding * jnp.abs(z), 0, moved)
    near = problem.evaluate(problem.region.restore(moved), duals)
    return select(near.is_finite(), near, point)
