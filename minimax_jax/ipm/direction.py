"""One primal-dual predictor-corrector Newton step through the interior of a region."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..kkt.system import Solve, System
from ..model.constraint import Dual, Equalities, Rows
from ..model.domain import Region
from ..numerics import Scalar, embed, join, loop, ratio, select, tiny
from ..reductions import one_pass, total

Duals = tuple[Dual, ...]

TO_BOUNDARY = 0.99  # the share of the way that any step may go, so slacks can fall a hundredfold
_LEAST_MARGIN = 1e-4  # of the way, left by the last steps; a smaller one saves no more of them
_CENTRING_POWER = 5  # a long predictor needs little centring; Mehrotra's 3 takes more steps
_LEAST_CENTRING = 0.1  # off the central path, a point of a curved cone has half the digits
_ROUND_MARGIN = 0.95  # a point next to a curved boundary can only creep along it
_ROUND_ENOUGH = 0.8  # of a step, in a curved cone; further correctors cost more than they gain
_STRETCH = 2  # a corrector is built for a step this many times as long as the last one
_SPREAD = 5  # Gondzio's: products within this factor of the target need no correction


class Direction(NamedTuple):
    dz: Array
    duals: Duals
    to_boundary: Array  # the longest step that keeps all slacks and weights positive
    left: Array  # the share of the complementarity that remains there, or after a full step

    @property
    def longest(self) -> Array:
        """Nearly to the boundary, and nearer still if the other products fall as far."""
        margin = jnp.clip(self.left, _LEAST_MARGIN, 1 - TO_BOUNDARY)
        return jnp.minimum(1, (1 - margin) * self.to_boundary)


class _Round(NamedTuple):
    """The predictor, or a corrector."""

    number: Array
    direction: Direction
    targets: tuple[Array, ...]  # for each product slack · weight
    mu: Array
    products: Array
    again: Array


def has_barrier(region: Region) -> bool:
    """Whether the Newton matrix depends on interior variables, and so changes at every step."""
    return not all(isinstance(barrier, Equalities) for barrier in region.barriers)


def start(region: Region, z: Array, gap: Array, margin: Array) -> Duals:
    """Centred interior variables at z, with a complementarity of `gap` and room for `margin`."""

    def centred(mu: Array) -> Duals:
        return tuple(b.start(z[b.span], mu, margin[b.span]) for b in region.barriers)

    return centred(jnp.maximum(gap / pair_count(region, centred(gap), z), tiny(z)))


def pair_count(region: Region, duals: Duals, like: Array) -> Array:
    present = [b.present(dual) for b, dual in zip(region.barriers, duals, strict=True)]
    return jnp.maximum(total(join(present, like).astype(like.dtype)), 1)


def complementarity(duals: Duals, like: Array) -> Array:
    return total(join([dual.slack * dual.weight for dual in duals], like))


def residual(region: Region, z: Array, duals: Duals, field: Array) -> Array:
    """The field plus the constraints' normal vectors."""
    for barrier, dual in zip(region.barriers, duals, strict=True):
        field += embed(barrier.normal(z[barrier.span], dual), barrier.span, z.size)
    return field if region.free is None else jnp.where(region.free, field, 0)


def infeasibility(region: Region, z: Array, duals: Duals) -> Array:
    """What the rows' violations cost at the multipliers `duals`, in the units of f."""
    costs = [
        jnp.abs(barrier.multipliers(dual)) * barrier.violation(z[barrier.span])
        for barrier, dual in zip(region.barriers, duals, strict=True)
        if isinstance(barrier, Rows) and not region.exact
    ]
    return total(join(costs, z))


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
    limits: tuple[Scalar, Scalar],
    correctors: int,
) -> tuple[Direction, Array]:
    """Mehrotra's direction, aiming at a complementarity within `limits`.

    Correctors after the first are Gondzio's, which even out the products that would block a longer
    step; they run while that helps. `solver(predicting)` may be rough for the predictor, which only
    sets the correctors' targets. Also returns the Hessian-vector products that it spent.
    """
    barriers, current = list(zip(region.barriers, duals, strict=True)), complementarity(duals, z)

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
            changes.append(barrier.direction(z[barrier.span], dual, target, dz[barrier.span], dnu))
            offset += barrier.count
        pairs = zip(barriers, changes, strict=True)
        shrinkage = [barrier.shrinkage(dual, change) for (barrier, dual), change in pairs]
        to_boundary = 1 / jnp.maximum(one_pass(maxima=[join(shrinkage, z)])[0], 0.5)
        to_boundary *= _ROUND_MARGIN if region.is_round else 1
        ahead = moved(duals, tuple(changes), jnp.minimum(to_boundary, 1))
        left = ratio(complementarity(ahead, z), current)
        return Direction(dz, tuple(changes), to_boundary, left), jnp.int32(products)

    if not has_barrier(region):
        return towards(tuple(dual.slack for dual in duals), solver(False))

    pairs = pair_count(region, duals, z)
    enough = _ROUND_ENOUGH if region.is_round else TO_BOUNDARY

    def correct(last: _Round) -> _Round:
        reach = jnp.minimum(_STRETCH * last.direction.to_boundary, 1)
        targets = []
        for (barrier, dual), change, old in zip(
            barriers, last.direction.duals, last.targets, strict=True
        ):
            # A predictor that was cut short says little about the second-order term of a full step.
            centre = jnp.where(barrier.present(dual), last.mu, 0)
            target = centre - reach * barrier.product(dual, change)
            if correctors > 1:
                ahead = (dual.slack + reach * change.slack) * (dual.weight + reach * change.weight)
                excess = ahead - jnp.clip(ahead, last.mu / _SPREAD, last.mu * _SPREAD)
                evened = old - jnp.minimum(excess, last.mu * _SPREAD)
                evened = jnp.where(barrier.present(dual), evened, 0)
                target = jnp.where((last.number > 1) & barrier.scalar(dual), evened, target)
            targets.append(target)
        direction, spent = towards(tuple(targets), solver(last.number == 0))
        longest = jnp.minimum(direction.to_boundary, 1)
        centring = jnp.clip(direction.left, 1 - TO_BOUNDARY, 1) ** _CENTRING_POWER
        if region.is_round:
            centring = jnp.maximum(centring, _LEAST_CENTRING)
        aim = jnp.clip(current * centring, *limits)
        helped = (last.number < 2) | (direction.to_boundary > last.direction.to_boundary)
        return _Round(
            last.number + 1,
            select(helped, direction, last.direction) if correctors > 1 else direction,
            tuple(targets) if correctors > 1 else last.targets,
            jnp.where(last.number == 0, aim / pairs, last.mu),
            last.products + spent,
            (last.number == 0) | (helped & (longest < enough) & (last.number < correctors)),
        )

    zero, none = jnp.zeros((), z.dtype), jax.tree.map(jnp.zeros_like, duals)
    nothing, targets = Direction(jnp.zeros_like(z), none, zero, zero), tuple(d.slack for d in none)
    first = _Round(jnp.int32(0), nothing, targets, zero, jnp.int32(0), jnp.array(True))
    last = loop(lambda last: last.again, correct, first)
    return last.direction, last.products
