"""Look for a kink that bends the wrong way, which no Hessian shows. It voids the gap bound too."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..accuracy import accuracy, sizes
from ..cones import Orthant
from ..numerics import embed, probe, ratio, select, varying, when
from ..problem import Point, Problem
from ..reductions import largest
from ..sets.epigraphs import KinkedRows
from ..tracing.planes import Arrays, Contact, Kinked, present


def _any(masks: Arrays) -> Array:
    return jnp.any(jnp.array([mask.any() for mask in masks], bool))


def _bends_back(
    contact: Callable[[Array], Contact], signs: Array, wrong: Arrays, inside: Array, outside: Array
) -> Array:
    """Whether the field falls back at the first `wrong` kink on the way from one point to another.

    It need not: that kink may lie outside the set, or another may cancel it.
    """
    level, first = accuracy(inside), contact(inside).slopes

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        triples = zip(wrong, first, contact(middle).slopes, strict=True)
        crossed = _any([mask[None] & (old != new) for mask, old, new in triples])
        return select(crossed, (ends[0], middle), (middle, ends[1]))

    halvings = math.ceil(math.log2(level.far / level.acceptable))
    ends = lax.fori_loop(0, halvings, halve, varying((inside, outside)))
    before, after = map(contact, ends)
    own = jnp.zeros((), inside.dtype)
    for k, mask in enumerate(wrong):
        turn = (after.slopes[k] - before.slopes[k]) * (after.pieces[k] - before.pieces[k])
        own += jnp.where(mask, before.weights[k] * present(before.pieces[k], turn).sum(0), 0).sum()
    whole = (signs * (after.gradient - before.gradient)) @ (ends[1] - ends[0])
    return (own < 0) & (whole < level.point * own)


def _has_wrong_kink(
    problem: Problem, function: Kinked, span: slice, signs: Array, z: Array, magnitude: Array
) -> Array:
    region, level, size = problem.region, accuracy(z), 1 + largest(z[span])
    ones = jnp.ones_like(function.values(z[span]).output)
    even, lengths = (
        function.even_contact(z[span], ones),
        function.responses(z[span], size + 0 * signs),
    )
    corners, tips = [], []
    for group, w, length in zip(function.groups, even.weights, lengths, strict=True):
        # A weight that the other player sets may be zero, and come out just below.
        clear = -w * length > level.point * size * largest(magnitude[span])
        wrong = (w < 0) & (clear | group.per_column(function.lifting.is_steady))
        corners.append(wrong & (group.cone is Orthant))
        tips.append(wrong & (group.cone is not Orthant))

    def contact(part: Array) -> Contact:
        return function.contact(part, ones, function.no_slopes())

    def search(_: Array) -> Array:
        inside = region.project_inside(z + embed(level.point * size * probe(signs), span, z.size))
        pull = jax.vjp(lambda part: function.values(part).pieces, inside[span])[1]
        triples = zip(corners, contact(inside[span]).slopes, even.weights, strict=True)
        (way,) = pull(
            [mask[None] * w[None] * (slope - 1 / len(slope)) for mask, slope, w in triples]
        )
        way = embed(level.far * size * ratio(way, largest(way)), span, z.size)
        return _bends_back(
            contact, signs, corners, inside[span], region.project_inside(inside + way)[span]
        )

    return _any(tips) | when(_any(corners), search, jnp.array(False))


def wrong_kink(problem: Problem, z: Array, magnitude: Array) -> Array | bool:
    """Whether f or a constraint has a kink with a weight of the wrong sign, within the sets."""
    objective = problem.objective
    functions = [(objective.kinked, slice(0, z.size), objective.signs)]
    for rows in problem.region.rows:
        if isinstance(rows, KinkedRows):
            functions.append((rows.function, rows.span, jnp.ones_like(z[rows.span])))
    found = [_has_wrong_kink(problem, *f, z, magnitude) for f in functions if f[0].lifting.kinks]
    return _any(found) if found else False


def cancelled_kink(problem: Problem, point: Point, magnitude: Array) -> Array | bool:
    """Whether a kink that was not lifted bends back at the point, against one that was."""
    if point.kinks is None or not any(problem.objective.kinked.lifting.creases()):
        return False
    level, objective = accuracy(point.z), problem.around(point).objective
    width = level.acceptable * largest(sizes(point.z))
    ends = [problem.region.reflect(point.z, side * width * probe(point.z)) for side in (1, -1)]
    change = jnp.subtract(*(objective.value_and_field(end)[1] for end in ends))
    return change @ (ends[0] - ends[1]) < -level.point * width * largest(magnitude)
