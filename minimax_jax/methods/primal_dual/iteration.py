"""The iteration of Condat and Vũ. For the sides p and d, and the field (P, D), it is

    p⁺ = Π(p − τ P(p, d)),    d⁺ = Π(d − σ (2 D(p⁺, d) − D(p, d))).

It converges if (1/τ − L₀/2)(1/σ − L₁/2) ≥ L², for the sides' own constants and the coupling's.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...accuracy import accuracy
from ...numerics import epsilon, ratio, select, tiny
from ...reductions import one_pass
from ...settings import NEGLIGIBLE, SMALL, STEP_GROWTH
from .lagrangian import Lagrangian, Sides


class Walk(NamedTuple):
    at: Sides
    field: Sides
    constants: Array  # L₀, L₁ and L, in the units


class Attempt(NamedTuple):
    walk: Walk  # the same point with larger constants, unless it was `sound`
    sound: Array
    error: Array  # the length of its move, in the metric of τ and σ
    lost: Array  # whether each side's move is about as small as its rounding


@dataclasses.dataclass(frozen=True)
class Iteration:
    lagrangian: Lagrangian
    units: Sides
    weight: Array  # σ/τ is about its square

    def _lengths(self, constants: Array) -> Array:
        inverses = constants[:2] / 2 + constants[2] * jnp.stack([self.weight, 1 / self.weight])
        return 1 / (STEP_GROWTH * jnp.maximum(inverses, tiny(constants)))

    def _moved(self, side: int, lengths: Array, v: Array, field: Array) -> Array:
        return self.lagrangian.project(side, v - lengths[side] * self.units[side] ** 2 * field)

    def plain(self, constants: Array, at: Sides) -> Sides:
        """For an affine field. The compiler drops the half of each field that is not read."""
        (p, d), lengths, field = at, self._lengths(constants), self.lagrangian.field
        new = self._moved(0, lengths, p, field(at)[0])
        return new, self._moved(1, lengths, d, field((2 * new - p, d))[1])

    def attempt(self, walk: Walk) -> Attempt:
        """Test the lengths by the constants along the move itself, and adjust those."""
        (at, before, known), lengths, units = walk, self._lengths(walk.constants), self.units
        new = self._moved(0, lengths, at[0], before[0])
        between = self.lagrangian.field((new, at[1]))
        to = new, self._moved(1, lengths, at[1], 2 * between[1] - before[1])
        after, steps = self.lagrangian.field(to), [b - a for a, b in zip(at, to, strict=True)]

        pairs = (0, before, between), (1, between, after), (1, before, between)
        vectors = [v / unit for own in (steps, at) for v, unit in zip(own, units, strict=True)]
        vectors += [v * unit for v, unit in zip(after, units, strict=True)]
        found = jnp.stack(one_pass([steps[k] * (b[k] - a[k]) for k, a, b in pairs], vectors))
        works, (moves, sizes, forces) = jnp.abs(found[:3]), found[3:].reshape(3, 2)
        terms = forces + known[:2] * sizes + known[2] * sizes[::-1]
        noise = accuracy(moves).rounding * moves * terms
        works = jnp.maximum(works - jnp.append(noise, noise[1]), 0)
        seen = ratio(works, jnp.append(moves**2, moves.prod()))

        # With half of the margin, since a point that bounces across a valley would just pass.
        room, finite = 1 / (STEP_GROWTH**0.5 * lengths) - seen[:2] / 2, jnp.isfinite(found).all()
        sound = finite & (room >= 0).all() & (room.prod() >= seen[2] ** 2)
        most = jnp.append(2 / lengths, lengths.prod() ** -0.5) / SMALL
        raised = jnp.where(finite, jnp.minimum((1 + SMALL) * seen, most), most.at[2].set(0))
        constants = jnp.maximum(
            *select(sound, ((1 - NEGLIGIBLE) * known, 0 * seen), (known, raised))
        )
        error = jnp.where(finite, jnp.sqrt(moves**2 @ (1 / lengths)), jnp.inf)
        walk = Walk(*select(sound, (to, after), (at, before)), constants)
        return Attempt(walk, sound, error, moves < 2 * epsilon(moves) * sizes)
