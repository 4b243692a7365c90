"""Shorten an interior Newton step to where its linear model holds."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics import Scalar, epsilon, loop, norm, probe, ratio, select
from ..oracles import interior
from ..problem import Point, Problem
from .monitor import Run

_MOST_TRIALS = 10
_TO_BOUNDARY = 0.99


class _Trial(NamedTuple):
    number: Array
    length: Array
    point: Point
    duals: interior.Duals
    model_error: Array
    accepted: Array


class Search(NamedTuple):
    point: Point
    duals: interior.Duals
    gradients: Array
    accepted: Array
    longest: Array  # the step that the boundary allowed
    cut: Array  # the share of that step that the Newton model was good for
    misfit: Array  # the model's error, against the error that the step set out to remove


def line_search(
    problem: Problem,
    start: Point,
    start_duals: interior.Duals,
    direction: interior.Direction,
    field: Callable[[Point], Array],
    gap: Array,
    response: Array,
    run: Run,
) -> Search:
    """Shorten the step until the residual is near the Newton model's prediction.

    `response` is about |J| · |dz|. It sets the level of rounding, which is not the model's fault.
    """
    region, z = problem.region, start.z
    # Weighting each residual by its entry's move gives errors the units of f, as `gap` has.
    moves = jnp.abs(direction.dz)
    weights = moves + 0.1 * jnp.minimum(jnp.abs(z), norm(moves) / z.size**0.5)
    if not region.exact:  # redundant rows can have huge multipliers whose normal vectors cancel
        scrambled = jax.tree.map(lambda a, b: (a + b) * probe(a), start_duals, direction.duals)
        response += jnp.abs(interior.residual(region, z, scrambled, jnp.zeros_like(z)))

    def size(residual: Array, length: Scalar) -> Array:
        noise = 8 * epsilon(z) * (run.magnitude() + length * response)
        return jnp.sum(weights * jnp.maximum(jnp.abs(residual) - noise, 0))

    first = interior.residual(region, z, start_duals, field(start))
    before, longest = size(first, 0), jnp.minimum(1, _TO_BOUNDARY * direction.to_boundary)
    ahead = interior.moved(start_duals, direction.duals, longest)
    allowance = 0.9 * before + 3 * gap + interior.infeasibility(region, z, ahead)

    def attempt(last: _Trial) -> _Trial:
        shrink = jnp.clip(jnp.sqrt(ratio(last.length * allowance, last.model_error)), 0.02, 0.5)
        # A step may land exactly on a kink, such as a norm's, where almost all of it is good.
        shrink = jnp.where(
            jnp.isfinite(last.model_error), shrink, jnp.where(last.number == 1, 0.9, 0.1)
        )
        length = jnp.where(last.number == 0, longest, last.length * shrink)
        moved, duals = interior.advance(region, z, start_duals, direction, length)
        point = problem.evaluate(moved, duals)
        error = size(
            interior.residual(region, moved, duals, field(point)) - (1 - length) * first, length
        )
        error = jnp.where(point.is_finite(), error, jnp.inf)
        return _Trial(last.number + 1, length, point, duals, error, error <= length * allowance)

    trial = loop(
        lambda t: run.running & ~t.accepted & (t.number < _MOST_TRIALS),
        attempt,
        _Trial(jnp.int32(0), longest, start, start_duals, before, jnp.array(False)),
    )
    point, duals = select(trial.accepted, (trial.point, trial.duals), (start, start_duals))
    cut = jnp.where(trial.accepted, ratio(trial.length, longest), 0)
    misfit = jnp.where(cut == 1, ratio(trial.model_error, before + gap), jnp.inf)
    return Search(point, duals, trial.number, trial.accepted, longest, cut, misfit)
