"""Measure what the steps' lengths rest on: the unknowns' units, and three Lipschitz constants."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...matrices import row_lengths
from ...numerics import finite_or_zero, probe, ratio, varying
from ...reductions import norm, total
from ...settings import INEXACT, ITERATIONS_PER_STEP, SMALL, SWEEPS
from .lagrangian import Lagrangian, Sides

_POWER_ROUNDS = ITERATIONS_PER_STEP // 2  # which cost about one step
_SWEEPS = 2 * SWEEPS  # the units must be right, and not only alike


def products(lagrangian: Lagrangian) -> int:
    """With the whole Jacobian, that `units_of` and `first_constants` take."""
    return _SWEEPS * bool(lagrangian.dualised) + 2 * _POWER_ROUNDS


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
    return lax.fori_loop(0, _SWEEPS, sweep, varying(units)) if lagrangian.dualised else units


def _tangent(lagrangian: Lagrangian, side: int, v: Array) -> Array:
    """Its part along the affine hull of the side's sets, to which the iterates keep."""
    span = lagrangian.problem.operator.spans[side]
    domain, size = lagrangian.problem.domain.within(span), span.stop - span.start
    if not any(part.exact and part.constraints for part in domain.parts):
        return v
    inside = domain.inward(lagrangian.like.z[span], 1 - SMALL)
    length = ratio(INEXACT * norm(inside), norm(v[:size]))
    move = domain.project(inside + length * v[:size]) - inside
    return v.at[:size].set(jnp.where(length > 0, ratio(move, length), v[:size]))


def first_constants(lagrangian: Lagrangian, at: Sides, units: Sides, forces: Array) -> Array:
    """Of each side's own curvature, and then of the coupling, by power iterations in the units."""

    def image(source: int, target: int, v: Array) -> tuple[Array, Array]:
        change = _response(lagrangian, at, source, units[source] * v)[target]
        change = _tangent(lagrangian, target, units[target] * change)
        length = norm(change) if change.size else jnp.zeros((), v.dtype)
        return length, ratio(change, length)

    def advance(_: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        first, second, mixed = carry[1]
        found = image(0, 0, first), image(1, 1, second), image(1, 0, image(0, 1, mixed)[1])
        values, vectors = zip(*found, strict=True)
        return varying((jnp.stack(values), vectors))

    start = jnp.zeros(3, forces.dtype), (probe(at[0]), probe(at[1]), probe(at[0]))
    found = lax.fori_loop(0, _POWER_ROUNDS, advance, varying(start))[0]
    # Where the field is flat, or may be so only here, a side's own size limits its first moves.
    sizes = jnp.stack([norm(v / unit) for v, unit in zip(at, units, strict=True)])
    unlimited = (found[:2] + found[2] == 0) | (not lagrangian.is_affine)
    return found.at[:2].max(unlimited * forces / (1 + sizes))  # type: ignore[no-any-return]


def first_ratio(lagrangian: Lagrangian, units: Sides, forces: Array, constants: Array) -> Array:
    """About how much further the second side has to go than the first."""
    ways = []
    for k, squares in enumerate(lagrangian.pack(lagrangian.diameters())):
        across = jnp.sqrt(total(finite_or_zero(squares) / units[k] ** 2))
        own, other = ratio(forces[k], constants[k]), ratio(forces[1 - k], constants[2])
        guess = jnp.where(own > 0, own, other)
        ways.append(jnp.where(jnp.all(squares < jnp.inf), across, jnp.maximum(across, guess)))
    found = ratio(ways[1], ways[0])
    return jnp.where((found > 0) & jnp.isfinite(found), found, 1)
