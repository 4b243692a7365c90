"""Look for kinks that bend the wrong way. No Hessian shows them, and they void the gap bound."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..accuracy import accuracy, sizes
from ..cones import Orthant
from ..model.domain import Region
from ..model.problem import Point, Problem
from ..numerics import embed, probe, ratio, select, varying, when
from ..reductions import largest
from ..sets.epigraphs import KinkedRows
from .lowering import Arrays, Contact, Kinked, present

_DESCENTS = 30  # towards the tip of a norm; its bend grows long before they arrive
_REACHES = 4  # distances from a point to look at: a loose `tol` stops it well short of a kink
_JUMP = 1.5  # over twice the distance a smooth change doubles, and a jump stays as it is


class _Function(NamedTuple):
    """f, or a constraint's rows weighted by their multipliers, near the point z."""

    kinked: Kinked
    multipliers: Array
    slopes: Arrays
    span: slice
    signs: Array
    region: Region
    z: Array

    def contact(self, part: Array, slopes: Arrays | None = None) -> Contact:
        return self.kinked.contact(part, self.multipliers, slopes or self.kinked.no_slopes())

    def moved(self, part: Array, change: Array) -> Array:
        whole = self.z + embed(part - self.z[self.span] + change, self.span, self.z.size)
        return self.region.project_inside(whole)[self.span]

    def pull(self, part: Array, forces: Arrays) -> Array:
        return jax.vjp(lambda part: self.kinked.values(part).pieces, part)[1](forces)[0]


def _functions(problem: Problem, point: Point) -> Iterator[_Function]:
    """Those that have kinks to lift, whether or not the method does so."""
    objective, region, z, given = problem.objective, problem.region, point.z, point.multipliers
    if objective.kinked.lifting.kinks:
        slopes = point.kinks.slopes if point.kinks else []
        one, whole = jnp.ones(1, z.dtype), slice(0, z.size)
        yield _Function(objective.kinked, one, slopes, whole, objective.signs, region, z)
    if given is None:
        return
    for rows, nu, own in zip(region.rows, region.per_rows(given.values), given.slopes, strict=True):
        if isinstance(rows, KinkedRows) and own is not None:
            signs = jnp.ones_like(z[rows.span])
            yield _Function(rows.function, nu, own, rows.span, signs, region, z)


def _any(masks: Arrays) -> Array:
    return jnp.any(jnp.array([mask.any() for mask in masks], bool))


def _bends_back(function: _Function, wrong: Arrays, ends: tuple[Array, Array]) -> Array:
    """Whether the field falls between two points, as the `wrong` kinks alone would make it.

    It need not: those kinks may lie outside the set, or others may make up for them.
    """
    (before, after), step = map(function.contact, ends), ends[1] - ends[0]
    own = jnp.zeros((), step.dtype)
    for k, mask in enumerate(wrong):
        turn = (after.slopes[k] - before.slopes[k]) * (after.pieces[k] - before.pieces[k])
        own += jnp.where(mask, before.weights[k] * present(before.pieces[k], turn).sum(0), 0).sum()
    whole = (function.signs * (after.gradient - before.gradient)) @ step
    return (own < 0) & (whole < accuracy(step).point * own)


def _around_a_corner(
    function: _Function, wrong: Arrays, weights: Arrays, inside: Array, size: Array
) -> tuple[Array, Array]:
    """Two close points, on either side of the first `wrong` corner on the way towards them all."""
    level, first = accuracy(inside), function.contact(inside).slopes
    triples = zip(wrong, first, weights, strict=True)
    way = function.pull(inside, [(mask * w)[None] * (u - 1 / len(u)) for mask, u, w in triples])
    outside = function.moved(inside, level.far * size * ratio(way, largest(way)))

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        triples = zip(wrong, first, function.contact(middle).slopes, strict=True)
        crossed = _any([mask[None] & (old != new) for mask, old, new in triples])
        return select(crossed, (ends[0], middle), (middle, ends[1]))

    halvings = math.ceil(math.log2(level.far / level.acceptable))
    return lax.fori_loop(0, halvings, halve, varying((inside, outside)))


def _around_a_tip(
    function: _Function, wrong: Arrays, inside: Array, size: Array
) -> tuple[Array, Array]:
    """Two close points, where the `wrong` norms are about as short as the set allows."""

    def tails(part: Array) -> Array:
        pairs = zip(wrong, function.kinked.values(part).pieces, strict=True)
        return jnp.concatenate([jnp.where(mask[None], t, 0).ravel() for mask, t in pairs])

    def descend(_: Array, part: Array) -> Array:
        t, forward = jax.linearize(tails, part)
        (way,) = jax.linear_transpose(forward, part)(t)
        return function.moved(part, -way * ratio(way @ way, jnp.sum(forward(way) ** 2)))

    near = lax.fori_loop(0, _DESCENTS, descend, varying(inside))
    offset = accuracy(near).point * size * probe(near, 1)
    return function.moved(near, offset), function.moved(near, -offset)


def _has_wrong_kink(function: _Function, magnitude: Array) -> Array:
    kinked, z = function.kinked, function.z[function.span]
    level, size, force = accuracy(z), 1 + largest(z), largest(magnitude[function.span])
    weights = kinked.even_contact(z, function.multipliers).weights
    lengths, corners, tips = kinked.responses(z, jnp.full_like(z, size)), [], []
    for group, w, length in zip(kinked.groups, weights, lengths, strict=True):
        # A weight that the other player sets may be zero, and come out just below.
        clear = -w * length > level.point * size * force
        wrong = (w < 0) & (clear | group.per_column(kinked.lifting.is_steady))
        corners.append(wrong & (group.cone is Orthant))
        tips.append(wrong & (group.cone is not Orthant))

    def search(found: Array) -> Array:
        inside = function.moved(z, level.point * size * probe(z))
        if any(group.cone is Orthant for group in kinked.groups):
            ends = _around_a_corner(function, corners, weights, inside, size)
            found |= _bends_back(function, corners, ends)
        if any(group.cone is not Orthant for group in kinked.groups):
            found |= _bends_back(function, tips, _around_a_tip(function, tips, inside, size))
        return found

    return when(_any([*corners, *tips]), search, jnp.array(False))


def wrong_kink(problem: Problem, point: Point, magnitude: Array) -> Array | bool:
    """Whether f or a constraint has a kink with a weight of the wrong sign, within the sets."""
    found = [_has_wrong_kink(function, magnitude) for function in _functions(problem, point)]
    return _any(found) if found else False


def _rest_jumps_back(function: _Function, wary: Array) -> Array:
    """Whether the field falls by a jump near the point, with the lifted kinks held flat."""
    kinked, z, level = function.kinked, function.z[function.span], accuracy(function.z)
    slopes = [
        jnp.where(wary & group.per_column(kinked.lifting.doubted.__contains__)[None], 0, slope)
        for group, slope in zip(kinked.groups, function.slopes, strict=True)
    ]
    # One player at a time, since a weight that the other sets is not held.
    sides = jnp.array([1, -1][: 1 + any(k.player for k in kinked.lifting.kinks)], z.dtype)
    reaches = jnp.geomspace(level.acceptable, level.point**0.5, _REACHES, dtype=z.dtype)

    def jumps(side: Array, reach: Array) -> Array:
        way = reach * largest(sizes(z)) * probe(z) * (function.signs == side)
        steps = jnp.array([1, -1, 2, -2], z.dtype)[:, None] * way[None]
        ends = jax.vmap(function.moved, (None, 0))(z, steps)
        at = jax.vmap(function.contact, (0, None))(ends, slopes)
        span = side * (ends[0] - ends[1])
        near, wide = (at.gradient[::2] - at.gradient[1::2]) @ span
        noise = level.acceptable * (jnp.abs(at.gradient[0]) + at.uncancelled[0]) @ jnp.abs(span)
        return (near < -noise) & (wide > _JUMP * near)

    pairs = jnp.repeat(sides, _REACHES), jnp.tile(reaches, sides.size)
    return lax.map(lambda pair: jumps(*pair), pairs).any()


def cancelled_kink(problem: Problem, point: Point, wary: Array) -> Array:
    """Whether a lifted kink near the point is cancelled by one that was left as written."""
    functions = (f for f in _functions(problem, point) if f.kinked.lifting.may_be_cancelled)
    return _any([_rest_jumps_back(function, wary) for function in functions if function.slopes])
