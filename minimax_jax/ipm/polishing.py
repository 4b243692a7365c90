"""Put the entries that an active epigraph holds exactly in place, as a lasso's zeros must be."""

import jax
import jax.numpy as jnp
from jax import Array

from ..accuracy import accuracy, sizes
from ..model.constraint import ConeConstraint, Contact
from ..model.problem import Point, Problem
from ..numerics import ratio, select, varying
from ..reductions import largest


def can_polish(problem: Problem) -> bool:
    return any(c.entrywise for c in problem.operator.epigraphs)


def polished(problem: Problem, point: Point, magnitude: Array) -> Point:
    """The steps go on from the interior point, but this is the one that is judged and returned."""
    z, operator, ones = point.z, problem.operator, varying(jnp.ones_like(point.z))
    contact, size = Contact(operator.epigraphs, z, point.duals), largest(sizes(z))
    costs, moved = contact.push(operator.lifted(z, contact.auxiliary)[2]).costs, z
    for c in (c for c in operator.epigraphs if c.entrywise):
        # The constraint's two sides are both active if the weaker dual outweighs the slack.
        t, change = jax.jvp(c.tight, [z], [ones])
        length = size * jnp.abs(change).max(0)
        share = jnp.minimum(ratio(jnp.abs(costs[c.key]) * length, size * largest(magnitude)), 1)
        slope, slack = contact.slopes[c.key], contact.slack(c)
        active = (c.cone.margin(slope) * share * length >= -c.cone.margin(-slack)) & (share > 0)

        def across(v: Array, c: ConeConstraint = c, active: Array = active) -> Array:
            unit = c.cone.identity(v)
            return jnp.where(
                active[None], v - unit * ratio(c.cone.trace(v), c.cone.trace(unit))[None], 0
            )

        # Each argument reads one entry, so their least-squares problem is diagonal.
        pull = jax.vjp(c.tight, z)[1]
        moved = jnp.where(
            (weight := pull(across(change))[0]) > 0, z - ratio(*pull(across(t)), weight), moved
        )
    moved = jnp.where(jnp.abs(moved) <= accuracy(z).rounding * jnp.abs(z), 0, moved)
    near = problem.evaluate(problem.domain.restore(moved), point.duals)
    return select(near.is_finite(), near, point)
