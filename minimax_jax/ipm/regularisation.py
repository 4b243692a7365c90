"""The proximal weights, on the variables and on the constraints' multipliers.

Each has two parts. The *damping* follows the Newton model's error. It has no units: no unknown
moves by more than its size over the damping. The *hold* is in the units of the start, and falls
with the complementarity; without it, the barrier would push whatever is unbounded far out.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..accuracy import accuracy, sizes
from ..kkt.system import System
from ..model.problem import Point, Problem
from ..numerics import finite_or_zero, join, ratio, tiny
from ..reductions import largest
from .direction import Duals, complementarity, has_barrier, pair_count
from .line_search import Search

_HOLD = 10  # in units of the accuracy's floor, so that what it lets through keeps half its digits
_FADING = 0.25  # the hold's least fall in a step, so that a distant solution is not kept waiting
_FASTEST = 100  # the damping's change in a step that says nothing of the right amount


class Weights(NamedTuple):
    damping: Array
    hold: Array  # for the variables and then the multipliers, for each unit of `complementarity`
    complementarity: Array  # the least so far, faded

    @classmethod
    def first(cls, problem: Problem, z: Array, duals: Duals, lengths: Array) -> "Weights":
        """Light enough that an easy problem sees plain Newton steps."""
        region, gap = problem.region, complementarity(duals, z)
        pairs, lengths = pair_count(region, duals, z), jnp.maximum(lengths, sizes(z))
        parts = [jnp.where(region.bounded_entries(z), 0, 1 / lengths**2)]
        for block in region.blocks:
            for rows in block.rows:
                room = 0 if block.exact else rows.response(z[rows.span], lengths[rows.span])
                parts.append(jnp.broadcast_to(ratio(room * pairs, gap) ** 2, rows.count))
        hold = _HOLD * accuracy(z).floor / pairs * finite_or_zero(join(parts, z))
        return cls(jnp.asarray(accuracy(z).acceptable, z.dtype), hold, gap)

    def system(
        self, problem: Problem, point: Point, duals: Duals, metric: Array
    ) -> tuple[System, Array]:
        """The Newton system at `point`, and the variables' weights λ in it."""
        z, multipliers, hold = point.z, point.multipliers, self.complementarity * self.hold
        lam = self.damping * metric + hold[: z.size] + tiny(z) ** 2
        # A barrier lets a step gain only a few digits in any case.
        system = problem.system(z, duals, lam, z)
        system = dataclasses.replace(system, inexact=has_barrier(problem.region))
        if multipliers is None:
            return system, lam
        damped = self.damping * ratio(multipliers.scales, largest(multipliers.values))
        return system.softened(damped + hold[z.size :]), lam

    def after(self, search: Search, stiffness: Array, blamed: Array) -> "Weights":
        """The next step's weights. A damping of `stiffness` would have halved this one."""
        damping, cut = self.damping, search.cut
        lowered = damping * jnp.where(cut == 1, jnp.clip(search.misfit**0.5, 1 / _FASTEST, 1), 1)
        afresh = jnp.maximum(_FASTEST * damping, accuracy(cut).acceptable)
        raised = jnp.where(cut > 0, damping + stiffness * (1 / cut - 1), afresh)
        damping = jnp.where(blamed & (cut < 1), raised, lowered)
        damping = jnp.clip(damping, accuracy(cut).rounding, 1 / tiny(cut))
        least = jnp.minimum(_FADING * self.complementarity, complementarity(search.duals, cut))
        return Weights(damping, self.hold, least)


def damping_metric(problem: Problem, z: Array, magnitude: Array) -> Array:
    """The size of each equation's terms over the size of its player.

    Those sizes come from a random probe. Where the model errs and the damping steers the steps,
    that scatter would make them zigzag, so a player's entries then share the largest.
    """
    if not problem.linear.structure.affine:
        magnitude = problem.objective.largest_per_player(magnitude)
    return magnitude / jnp.maximum(problem.objective.largest_per_player(z), 1)
