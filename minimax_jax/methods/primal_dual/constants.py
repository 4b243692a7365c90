"""Measure what the steps' lengths rest on: the unknowns' units, and three Lipschitz constants."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...matrices import row_lengths
from ...numerics import finite_or_zero, loop, probe, ratio, varying
from ...reductions import norm, total
from ...settings import INEXACT, SMALL, SWEEPS
from .lagrangian import Lagrangian, Sides


def _response(lagrangian: Lagrangian, at: Sides, side: int, v: Array) -> Sides:
    """Of the field to a move of one side. The compiler drops the half that is not read."""

    def moved(own: Array) -> Sides:
        return lagrangian.field((at[0], own) if side else (own, at[1]))

    return jax.tree.map(finite_or_zero, jax.jvp(moved, [at[side]], [varying(v)])[1])  # type: ignore[no-any-return]


def units_of(lagrangian: Lagrangian, at: Sides) -> Sides:
    """Ruiz's scaling of the coupling, with one unit for each part, or for each stored row."""
    ones = lagrangian.unpack((jnp.ones_like(at[0]), jnp.ones_like(at[1])))
    for c in (c for c in lagrangian.dualised if c.matrix is not None):
        lengths = row_lengths(c.matrix)[None]  # type: ignore[arg-type]
        ones.duals[c.key] = 1 / jnp.where(lengths > 0, lengths, 1)

    def typical(v: Array) -> Array:
        size = norm(v) / v.size**0.5
        return jnp.full_like(v, jnp.where(size > 0, size, 1))

    def sweep(index: Array, units: Sides) -> Sides:
        first, second = (
            units[k] * _response(lagrangian, at, 1 - k, units[1 - k] * probe(at[1 - k], index))[k]
            for k in (0, 1)
        )
        sizes = lagrangian.each(typical, (first, second))
        return units[0] * lax.rsqrt(sizes[0]), units[1] * lax.rsqrt(sizes[1])

    units = lagrangian.pack(ones)
    return lax.fori_loop(0, 2 * SWEEPS, sweep, varying(units)) if lagrangian.dualised else units


class Constants(NamedTuple):
    """In the units: of each side's own curvature, and then of the coupling."""

    values: Array
    vectors: tuple[Array, Array, Array]  # of the power iterations

    @classmethod
    def unknown(cls, at: Sides) -> "Constants":
        first, second = (ratio(probe(v), norm(probe(v))) for v in at)
        return cls(jnp.zeros(3, first.dtype), (first, second, first))

    def measured(
        self, lagrangian: Lagrangian, at: Sides, units: Sides, rounds: Array
    ) -> "Constants":
        """By so many more rounds. They keep to the sets' affine hulls, as the iterates do."""
        problem, z = lagrangian.problem, lagrangian.like.z
        inside = problem.domain.inward(z, 1 - SMALL)

        def tangent(side: int, v: Array) -> Array:
            span = problem.operator.spans[side]
            domain, size = problem.domain.within(span), span.stop - span.start
            if not (size and any(part.exact and part.constraints for part in domain.parts)):
                return v
            length = ratio(INEXACT * norm(inside[span]), norm(v[:size]))
            move = domain.project(inside[span] + length * v[:size]) - inside[span]
            return v.at[:size].set(jnp.where(length > 0, ratio(move, length), v[:size]))

        def image(source: int, target: int, v: Array) -> tuple[Array, Array]:
            change = _response(lagrangian, at, source, units[source] * v)[target]
            change = tangent(target, units[target] * change)
            length = norm(change) if change.size else jnp.zeros((), v.dtype)
            return length, jnp.where(length > 0, ratio(change, length), self.vectors[target])

        def advance(carry: tuple[Array, Constants]) -> tuple[Array, Constants]:
            first, second, mixed = carry[1].vectors
            found = image(0, 0, first), image(1, 1, second), image(1, 0, image(0, 1, mixed)[1])
            values, vectors = zip(*found, strict=True)
            return carry[0] + 1, Constants(jnp.stack(values), vectors)

        return loop(lambda carry: carry[0] < rounds, advance, (jnp.int32(0), self))[1]


def first_ratio(lagrangian: Lagrangian, at: Sides, units: Sides, constants: Array) -> Array:
    """About how much further the second side has to go than the first."""
    forces = [norm(unit * v) for unit, v in zip(units, lagrangian.field(at), strict=True)]
    ways = []
    for k, squares in enumerate(lagrangian.pack(lagrangian.diameters())):
        across, bounded = (
            jnp.sqrt(total(finite_or_zero(squares) / units[k] ** 2)),
            squares < jnp.inf,
        )
        own, other = ratio(forces[k], constants[k]), ratio(forces[1 - k], constants[2])
        guess = jnp.where(own > 0, own, other)
        ways.append(jnp.where(bounded.all(), across, jnp.maximum(across, guess)))
    found = ratio(ways[1], ways[0])
    return jnp.where((found > 0) & jnp.isfinite(found), found, 1)
