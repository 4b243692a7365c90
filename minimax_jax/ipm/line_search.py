"""Shorten an interior Newton step to where its linear model holds."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..accuracy import accuracy
from ..control.state import Run
from ..model.problem import Point, Problem
from ..numerics import Scalar, join, loop, probe, ratio, select, tiny
from ..reductions import norm, one_pass, total
from . import direction as interior

_MOST_TRIALS = 10  # together they can shorten a step by 1/ε
_TOLERATED = 0.5  # the share of a step's promised gain that the model may be wrong by
_SHRINK = 0.02, 0.5  # the range of one cut, which the error's square root predicts only roughly
_SPILL = 0.1  # an entry that stays put still counts for this share of a typical move


class Search(NamedTuple):
    point: Point
    duals: interior.Duals
    gradients: Array
    longest: Array  # the step that the boundary allowed
    cut: Array  # the share of that step that the Newton model was good for
    misfit: Array  # the model's error, as a share of what is allowed


def line_search(
    problem: Problem,
    start: Point,
    start_duals: interior.Duals,
    direction: interior.Direction,
    field: Callable[[Point], Array],
    gap: Array,
    response: Array,
    run: Run,
) -> tuple[Search, Array]:
    """Shorten the step until the residual is near the model's. Also returns its promised gain.

    `response` is about |J| · |dz| + λ|z|. It sets the level of rounding, which is not the model's
    fault: a step too short to change z must lower λ, not raise it.
    """
    region, z, dz = problem.region, start.z, direction.dz
    typical = norm(dz) / z.size**0.5
    weights = jnp.abs(dz) + _SPILL * jnp.minimum(jnp.abs(z), typical)
    if not region.exact:  # redundant rows can have huge multipliers whose normal vectors cancel
        scrambled = jax.tree.map(lambda a, b: (a + b) * probe(a), start_duals, direction.duals)
        response += jnp.abs(interior.residual(region, z, scrambled, jnp.zeros_like(z)))

    def sizes(residual: Array, length: Scalar) -> Array:
        """In the units of f: entry by entry, and along the step, which shows an overshoot."""
        noise = accuracy(z).rounding * (run.magnitude + length * response)
        entrywise, doubt, *along = one_pass(
            [
                weights * jnp.maximum(jnp.abs(residual) - noise, 0),
                weights * noise,
                *problem.objective.split(residual * dz),
            ]
        )
        return jnp.stack([entrywise, jnp.maximum(sum(map(jnp.abs, along)) - doubt, 0)])

    first = interior.residual(region, z, start_duals, field(start))
    gain, longest = sizes(first, 0), direction.longest
    ahead = interior.moved(start_duals, direction.duals, longest)
    if not problem.linear.structure.affine:
        # A barrier that the step leaves as it is excuses no error, or steps would hop across bends.
        pairs = zip(start_duals, direction.duals, strict=True)
        changes = [abs(d.slack * c.weight) + abs(c.slack * d.weight) for d, c in pairs]
        gap = jnp.minimum(gap, total(join(changes, z)))
    allowance = _TOLERATED * gain + gap + interior.infeasibility(region, z, ahead)
    if problem.linear.structure.zero[1] and not region.barriers:
        # A multiplier at zero gives its equation no weight, though meeting that is the step's work.
        unset = (problem.objective.signs < 0) & (z == 0)
        allowance += jnp.minimum(1, typical) * total(unset * jnp.abs(first))

    def attempt(last: Search) -> Search:
        shrink = jnp.clip(last.misfit**-0.5, *_SHRINK)
        # A step may land exactly on a kink, such as a norm's, where almost all of it is good.
        shrink = jnp.where(
            jnp.isinf(last.misfit) & (last.gradients == 1), interior.TO_BOUNDARY, shrink
        )
        cut = jnp.where(last.gradients == 0, 1, last.cut * shrink)
        length = cut * longest
        moved, duals = interior.advance(region, z, start_duals, direction, length)
        point = problem.evaluate(moved, duals)
        error = interior.residual(region, moved, duals, field(point)) - (1 - length) * first
        misfit = jnp.max(ratio(sizes(error, length), length * allowance + tiny(z) ** 2))
        misfit = jnp.where(point.is_finite() & ~jnp.isnan(misfit), misfit, jnp.inf)
        return Search(point, duals, last.gradients + 1, longest, cut, misfit)

    zero = jnp.zeros_like(longest)
    none = Search(start, start_duals, jnp.int32(0), longest, zero, zero + jnp.inf)
    last = loop(
        lambda s: run.running & (s.misfit > 1) & (s.gradients < _MOST_TRIALS), attempt, none
    )
    return select(last.misfit <= 1, last, none._replace(gradients=last.gradients)), gain[1]
