"""One primal-dual predictor-corrector Newton step through the interior of the cone."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..cones.base import Cone, Scaling
from ..model.constraint import Curvature, Keyed
from ..model.problem import Iterate, Problem
from ..numerics import Scalar, loop, select, tiny
from ..reductions import largest, one_pass, total
from ..settings import (
    CENTRING_POWER,
    CURVED_ENOUGH,
    NEGLIGIBLE,
    SMALL,
    SPREAD,
    STRETCH,
    TO_CURVED_BOUNDARY,
)
from ..waits import short_loop

TO_BOUNDARY = 1 - NEGLIGIBLE  # the share of the way that any step may go


class Direction(NamedTuple):
    change: Iterate
    to_boundary: Array  # the longest step that keeps the slacks and duals inside the cone
    left: Array  # the share of the complementarity that remains there, or after a full step

    @property
    def longest(self) -> Array:
        """Nearly to the boundary, and nearer still if the other products fall as far."""
        margin = 1 - TO_BOUNDARY
        return jnp.minimum(1, (1 - jnp.clip(self.left, margin**2, margin)) * self.to_boundary)


class _Round(NamedTuple):
    """The predictor, or a corrector."""

    number: Array
    direction: Direction
    target: Array | None  # for slack ∘ dual
    mu: Array
    products: Array
    again: Array


def complementarity(at: Iterate) -> Array:
    return total(at.slack * at.dual)


def degree(problem: Problem, like: Array) -> Array:
    """The complementarity on the central path, in units of μ."""
    return jnp.maximum(total(problem.cone.identity(like)), 1)


def moved(at: Iterate, change: Iterate, length: Scalar) -> Iterate:
    return jax.tree.map(lambda value, step: value + length * step, at, change)


def advance(problem: Problem, at: Iterate, change: Iterate, length: Array) -> Iterate:
    """z stays strictly within its bounds, whose slacks are read from it."""
    at = moved(at, change, length)
    z = lax.optimization_barrier(problem.domain.restore(at.z))  # or each reader would redo it
    slacks = problem.split(at.slack)
    for c in (c for c in problem.constraints if c.is_bound):
        slacks[c.key] = c.cone.masked(jnp.maximum(-c(z, {}), tiny(z)))
    # z stays within a round set too. If its slack did not know, steps would press on the wall.
    kept = (c for part in problem.domain.parts if part.exact for c in part.constraints)
    for c in (c for c in kept if c.curvature is Curvature.DIAGONAL):
        slacks[c.key] = c.cone.masked(jnp.clip(-c(z, {}), SMALL * slacks[c.key], slacks[c.key]))
    return at._replace(z=z, slack=problem.join(slacks, z))


def local_length(problem: Problem, old: Iterate, new: Iterate) -> Array:
    """The largest change of a slack or a dual, as a share of itself."""
    scaling = problem.cone.scaling(old.slack, old.dual)
    changes = new.slack - old.slack, new.dual - old.dual
    return jnp.maximum(*(largest(scaling.shrinkage(*(s * v for v in changes))) for s in (1, -1)))


def descending(at: Iterate, direction: Direction, due: Array) -> Direction:
    """If that is `due`, end the step where the complementarity would begin to rise.

    F's curvature makes it a parabola. Steps that go up its far side can cycle for ever.
    """
    _, _, slack, dual = direction.change
    fall, bend = one_pass([-(at.slack * dual + slack * at.dual), slack * dual])
    lowest = jnp.where(due & (fall > 0) & (bend > 0), fall / (2 * bend), jnp.inf)
    return direction._replace(to_boundary=jnp.minimum(direction.to_boundary, lowest))


class Newton:
    """The Newton equations at an iterate, for any target of slack ∘ dual.

    `solve(rough, rhs, guess)` may start from the guess of dz, and counts its products with the
    Jacobian.
    """

    def __init__(
        self,
        problem: Problem,
        at: Iterate,
        stationarity: tuple[Array, Keyed],
        solve: Callable[[Array | bool, Iterate, Array], tuple[Iterate, Array | int]],
        scalings: Mapping[Cone, Scaling] = {},
    ) -> None:
        self.problem, self.at, self._solve = problem, at, solve
        self.complementarity = complementarity(at)
        self.scaling = problem.cone.scaling(at.slack, at.dual, scalings)
        residuals = Iterate(*stationarity, problem.values(at.z, at.auxiliary) + at.slack, at.dual)
        self._affine = jax.tree.map(jnp.negative, residuals)

    def towards(
        self, target: Array, rough: Array | bool = False, guess: Array | None = None
    ) -> tuple[Direction, Array]:
        at, scaling = self.at, self.scaling
        rhs = self._affine._replace(dual=scaling.divide(target) - at.dual)
        change, products = self._solve(rough, rhs, 0 * at.z if guess is None else guess)
        change = change._replace(slack=scaling.completed(change.slack, target))
        to_boundary = scaling.max_step(change.slack, change.dual, STRETCH)
        to_boundary *= TO_CURVED_BOUNDARY if self.problem.cone.is_curved else 1
        left = complementarity(moved(at, change, jnp.minimum(to_boundary, 1)))
        left /= self.complementarity + tiny(left) ** 2
        return Direction(change, to_boundary, left), jnp.int32(products)


def newton_direction(
    newton: Newton, limits: tuple[Scalar, Scalar], correctors: int, direct: bool = True
) -> tuple[Direction, Array]:
    """Mehrotra's direction, aiming at a complementarity within `limits`.

    Correctors after the first are Gondzio's, which even out the products that would block a longer
    step; they run while that helps. The predictor only sets their targets, so it may be rough. Also
    returns the products that were spent. Only a `direct` solve is cheap enough to waste.
    """
    problem, at, scaling = newton.problem, newton.at, newton.scaling
    cone, identity, current = problem.cone, problem.cone.identity(at.z), newton.complementarity
    if not cone.has_barrier:
        return newton.towards(identity)

    enough, pairs = (CURVED_ENOUGH if cone.is_curved else TO_BOUNDARY, degree(problem, at.z))

    def correct(last: _Round) -> _Round:
        change, mu = last.direction.change, last.mu
        # A predictor that was cut short says little about the second-order term of a full step.
        reach = jnp.minimum(STRETCH * last.direction.to_boundary, 1)
        target = mu * identity - reach * scaling.product(change.slack, change.dual)
        if last.target is not None:
            ahead = (at.slack + reach * change.slack) * (at.dual + reach * change.dual)
            low, high = mu / SPREAD, mu * SPREAD
            excess = jnp.minimum(ahead - jnp.clip(ahead, low, high), high)
            evens = (last.number > 1) & cone.scalar(target)
            target = jnp.where(evens, last.target - identity * excess, target)
        direction, spent = newton.towards(target, last.number == 0, change.z)
        centring = jnp.clip(direction.left, 1 - TO_BOUNDARY, 1) ** CENTRING_POWER
        if cone.is_curved:  # off the central path, its points have half the digits
            centring = jnp.maximum(centring, SMALL)
        helped = (last.number < 2) | (direction.to_boundary > last.direction.to_boundary)
        short = helped & (direction.to_boundary < enough) & (last.number < correctors)
        return _Round(
            last.number + 1,
            direction if last.target is None else select(helped, direction, last.direction),
            None if last.target is None else target,
            jnp.where(last.number == 0, jnp.clip(current * centring, *limits) / pairs, mu),
            last.products + spent,
            (last.number == 0) | short,
        )

    zero, none = jnp.zeros_like(current), jax.tree.map(jnp.zeros_like, at)
    target = none.slack if correctors > 1 else None
    first = _Round(
        jnp.int32(0), Direction(none, zero, zero), target, zero, jnp.int32(0), jnp.array(True)
    )
    rounds = functools.partial(short_loop, 1 + correctors) if direct else loop
    last = rounds(lambda last: last.again, correct, first)
    return last.direction, last.products
