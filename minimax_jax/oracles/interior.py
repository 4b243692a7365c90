"""One primal-dual predictor-corrector Newton step through the interior of a region."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.system import Solve, System
from ..numerics import Scalar, embed, join, loop, ratio, select, tiny
from ..sets.constraints import Dual, Equalities, Rows
from ..sets.region import Region

Duals = tuple[Dual, ...]


class Direction(NamedTuple):
    dz: Array
    duals: Duals
    to_boundary: Array  # the longest step that keeps all slacks and weights positive


def has_barrier(region: Region) -> bool:
    """Whether the Newton matrix depends on interior variables, and so changes at every step."""
    return not all(isinstance(barrier, Equalities) for barrier in region.barriers)


def start(region: Region, z: Array, total: Array, fraction: Array) -> Duals:
    """Centred interior variables at z, whose complementarity is about `total`."""
    pairs = pair_count(
        region, tuple(b.start(z[b.span], total, fraction) for b in region.barriers), z
    )
    mu = jnp.maximum(total / pairs, tiny(z))
    return tuple(barrier.start(z[barrier.span], mu, fraction) for barrier in region.barriers)


def pair_count(region: Region, duals: Duals, like: Array) -> Array:
    present = [b.present(dual) for b, dual in zip(region.barriers, duals, strict=True)]
    return jnp.maximum(jnp.sum(join(present, like), dtype=like.dtype), 1)


def complementarity(duals: Duals, like: Array) -> Array:
    return jnp.sum(join([dual.slack * dual.weight for dual in duals], like))


def residual(region: Region, z: Array, duals: Duals, field: Array) -> Array:
    """The field plus the constraints' normal vectors."""
    for barrier, dual in zip(region.barriers, duals, strict=True):
        field += embed(barrier.normal(z[barrier.span], dual), barrier.span, z.size)
    return field if region.free is None else jnp.where(region.free, field, 0)


def infeasibility(region: Region, z: Array, duals: Duals) -> Array | float:
    """What the rows' violations cost at the multipliers `duals`, in the units of f."""
    total: Array | float = 0.0
    for barrier, dual in zip(region.barriers, duals, strict=True):
        if isinstance(barrier, Rows) and not region.exact:
            total += jnp.abs(barrier.multipliers(dual)) @ barrier.violation(z[barrier.span])
    return total


def moved(duals: Duals, change: Duals, length: Array) -> Duals:
    return jax.tree.map(lambda value, step: value + length * step, duals, change)


def advance(
    region: Region, z: Array, duals: Duals, direction: Direction, length: Array
) -> tuple[Array, Duals]:
    z = region.restore(z + length * direction.dz)
    pairs = zip(region.barriers, moved(duals, direction.duals, length), strict=True)
    return z, tuple(barrier.settle(z[barrier.span], dual) for barrier, dual in pairs)


def newton_direction(
    region: Region,
    system: System,
    solver: Callable[[Array | bool], Solve],
    z: Array,
    duals: Duals,
    field: Array,
    floor: Scalar,
    correctors: int,
) -> tuple[Direction, Array]:
    """Mehrotra's direction, aiming at a complementarity of at least `floor`.

    Correctors after the first repeat the second-order correction, and are kept while they lengthen
    the step. `solver(predicting)` may be rough for the predictor, which only sets the correctors'
    targets. Also returns the Hessian-vector products that it spent.
    """
    barriers = list(zip(region.barriers, duals, strict=True))

    def towards(targets: tuple[Array, ...], solve: Solve) -> tuple[Direction, Array]:
        force, defects = field, []
        for (barrier, dual), target in zip(barriers, targets, strict=True):
            pull, defect = barrier.pull_and_defect(z[barrier.span], dual, target)
            force += embed(pull, barrier.span, z.size)
            defects.append(defect)
        row_signs = system.row_signs
        stacked = join(defects, z)
        row_rhs = row_signs * embed(stacked, slice(0, stacked.size), row_signs.size)
        unknowns, products = solve(join([system.mask(-system.signs * force), row_rhs], z))
        dz, offset, changes = system.mask(unknowns[: z.size]), z.size, []
        for (barrier, dual), target in zip(barriers, targets, strict=True):
            dnu = unknowns[offset : offset + barrier.count]
            changes.append(barrier.direction(dual, target, dz[barrier.span], dnu))
            offset += barrier.count
        shrinkage = [
            jnp.maximum(-change.slack / dual.slack, -ratio(change.weight, dual.weight))
            for dual, change in zip(duals, changes, strict=True)
        ]
        to_boundary = 1 / jnp.max(join(shrinkage, z), initial=0.5)
        return Direction(dz, tuple(changes), to_boundary), jnp.int32(products)

    if not has_barrier(region):
        return towards(tuple(dual.slack for dual in duals), solver(False))

    current, pairs = complementarity(duals, z), pair_count(region, duals, z)

    def correct(
        carry: tuple[Array, Direction, Array, Array],
    ) -> tuple[Array, Direction, Array, Array]:
        index, last, mu, products = carry
        # A predictor that was cut short says little about the second-order term of a full step.
        trust = jnp.minimum(1, 3 * last.to_boundary)
        targets = tuple(
            jnp.where(barrier.present(dual), mu - trust * change.slack * change.weight, 0)
            for (barrier, dual), change in zip(barriers, last.duals, strict=True)
        )
        direction, spent = towards(targets, solver(index == 0))
        reached = complementarity(
            moved(duals, direction.duals, jnp.minimum(direction.to_boundary, 1)), z
        )
        aim = jnp.maximum(current * jnp.clip(ratio(reached, current), 0.01, 1) ** 3, floor)
        if correctors > 1:
            direction = select(
                (index < 2) | (direction.to_boundary >= last.to_boundary), direction, last
            )
        return index + 1, direction, jnp.where(index == 0, aim / pairs, mu), products + spent

    zero = jnp.zeros((), z.dtype)
    nothing = Direction(jnp.zeros_like(z), jax.tree.map(jnp.zeros_like, duals), zero)
    carry = jnp.int32(0), nothing, zero, jnp.int32(0)
    _, direction, _, products = loop(lambda c: c[0] <= correctors, correct, carry)
    return direction, products
