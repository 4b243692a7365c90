"""Look for kinks that bend the wrong way. No Hessian shows them, and they void the gap bound."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..accuracy import accuracy, sizes
from ..model.constraint import Contact, Keyed, Push, substitute
from ..model.operator import Operator
from ..model.problem import Point, Problem
from ..model.variable import Variable
from ..numerics import join, probe, ratio, select, varying, when
from ..reductions import largest
from ..settings import PROBES, SEARCH_STEPS
from .expression import Arrays, Expression
from .proof import holds


class _Sample(NamedTuple):
    contact: Contact
    field: Array
    push: Push


class _Function(NamedTuple):
    """f, or a constraint's rows weighted by their duals, with every kink lifted."""

    operator: Operator
    project: Callable[[Array], Array]

    def at(self, z: Array, contact: Contact | None = None) -> _Sample:
        contact = contact or Contact(self.operator.epigraphs, z, {})
        _, field, costs = self.operator.lifted(z, contact.auxiliary)
        push = contact.push(costs)
        return _Sample(contact, field + push.force, push)

    def arguments(self, z: Array) -> Keyed:
        return substitute(self.operator.epigraphs, z).arguments

    def moved(self, z: Array, change: Array) -> Array:
        return self.project(z + change)


def _any(masks: Iterable[Array]) -> Array:
    return jnp.any(jnp.array([mask.any() for mask in masks], bool))


def _bends_back(function: _Function, wrong: Keyed, ends: tuple[Array, Array]) -> Array:
    """Whether the field falls between two points, as the `wrong` kinks alone would make it.

    It need not: those kinks may lie outside the set, or others may make up for them.
    """
    (before, after), step = map(function.at, ends), ends[1] - ends[0]
    old, new, own = before.contact, after.contact, jnp.zeros((), step.dtype)
    for k, mask in wrong.items():
        turn = (new.slopes[k] - old.slopes[k]) * (new.arguments[k] - old.arguments[k])
        own += jnp.where(mask, before.push.costs[k] * turn.sum(0), 0).sum()
    return (own < 0) & ((after.field - before.field) @ step < accuracy(step).point * own)


def _around_a_corner(
    function: _Function, wrong: Keyed, costs: Keyed, inside: Array, size: Array
) -> tuple[Array, Array]:
    """Two close points, on either side of the first `wrong` corner on the way towards them all."""
    level, epigraphs = accuracy(inside), function.operator.epigraphs
    first = substitute(epigraphs, inside).slopes
    pull = jax.vjp(lambda z: {k: function.arguments(z)[k] for k in wrong}, inside)[1]
    (way,) = pull(
        {k: (m * costs[k])[None] * (first[k] - 1 / len(first[k])) for k, m in wrong.items()}
    )
    outside = function.moved(inside, level.far * size * ratio(way, largest(way)))

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        slopes = substitute(epigraphs, middle := (ends[0] + ends[1]) / 2).slopes
        crossed = _any(mask[None] & (first[k] != slopes[k]) for k, mask in wrong.items())
        return select(crossed, (ends[0], middle), (middle, ends[1]))

    halvings = math.ceil(math.log2(level.far / level.acceptable))
    return lax.fori_loop(0, halvings, halve, varying((inside, outside)))


def _around_a_tip(
    function: _Function, wrong: Keyed, inside: Array, size: Array
) -> tuple[Array, Array]:
    """Two close points, where the `wrong` norms are about as short as the set allows."""

    def tails(z: Array) -> Array:
        t = function.arguments(z)
        return jnp.concatenate(
            [jnp.where(mask[None], t[k], 0).ravel() for k, mask in wrong.items()]
        )

    def descend(_: Array, z: Array) -> Array:
        t, forward = jax.linearize(tails, z)
        (way,) = jax.linear_transpose(forward, z)(t)
        return function.moved(z, -way * ratio(way @ way, jnp.sum(forward(way) ** 2)))

    near = lax.fori_loop(0, SEARCH_STEPS, descend, varying(inside))
    offset = accuracy(near).point * size * probe(near, 1)
    return function.moved(near, offset), function.moved(near, -offset)


@dataclasses.dataclass(frozen=True)
class KinkAudit:
    expression: Expression
    present: Arrays  # the columns that have a weight, of either sign
    signs: tuple[float, ...]  # of its players
    lifts: bool
    rows: int | None = None  # the key of the constraint that the expression is; None for f

    def _weights(self, problem: Problem, point: Point) -> Array:
        return problem.unit + 0 * point.z[:1] if self.rows is None else point.duals[self.rows][0]

    def _near(self, problem: Problem, point: Point) -> tuple[_Function, Callable[[Array], Array]]:
        """The function on its own entries of z, and a way to pick those."""
        trees = [variable.tree(point.z) for variable in self.expression.variables]
        old, signs = self.expression.held(trees), self.signs
        spans = [variable.span for variable in old.variables]
        layouts = [variable.layout for variable in old.variables]
        starts = itertools.accumulate((layout.size for layout in layouts), initial=0)
        own, none = list(map(Variable, layouts, starts)), [None] * len(layouts)
        whole = dataclasses.replace(old, variables=own, levels=none, lifted=self.present)

        def project(part: Array) -> Array:
            z = point.z
            for span, variable in zip(spans, own, strict=True):
                z = z.at[span].set(part[variable.span])
            return entries(problem.domain.project_inside(z))

        def entries(v: Array) -> Array:
            return join([v[span] for span in spans], v)

        operator = whole.operator(self._weights(problem, point), signs, layouts)
        return _Function(operator, project), entries

    def proves(self, problem: Problem, point: Point) -> Array:
        if not self.lifts:
            return jnp.array(True)
        own, weights = self.expression, self._weights(problem, point)
        trees, duals = [v.tree(point.z) for v in own.variables], [point.duals[k] for k in own.keys]
        weights = jnp.where(weights.any(), weights, 1)  # a constraint starts without duals
        return holds(own.function, trees, weights, duals, self.present)  # type: ignore[no-any-return]

    def nonconvex(self, problem: Problem, point: Point, magnitude: Array) -> Array:
        """Whether some kink within the sets has a weight of the wrong sign."""
        function, entries = self._near(problem, point)
        z, epigraphs = entries(point.z), function.operator.epigraphs
        level, size, force = accuracy(z), 1 + largest(z), largest(entries(magnitude))
        costs = function.at(z, Contact.central(epigraphs, z)).push.costs
        corners: Keyed = {}
        tips: Keyed = {}
        for c in epigraphs:
            # A weight that the other player sets may be zero, and come out just below.
            clear = c.steady or -costs[c.key] * c.lengths(z, 1 + 0 * z) > level.point * force
            (corners if c.cone.polyhedral else tips)[c.key] = (costs[c.key] < 0) & clear

        def search(found: Array) -> Array:
            inside = function.moved(z, level.point * size * probe(z))
            if corners:
                ends = _around_a_corner(function, corners, costs, inside, size)
                found |= _bends_back(function, corners, ends)
            if tips:
                found |= _bends_back(function, tips, _around_a_tip(function, tips, inside, size))
            return found

        return when(_any((corners | tips).values()), search, jnp.array(False))

    def unsound(self, problem: Problem, point: Point) -> Array:
        """Whether a lifted kink at the point is cancelled by another.

        The field then falls by a jump, if the lifted kinks of the right sign are held flat.
        """
        if not self.lifts:
            return jnp.array(False)
        function, entries = self._near(problem, point)
        operator, z, level = function.operator, entries(point.z), accuracy(point.z)
        costs = function.at(z, Contact(operator.epigraphs, z, point.duals)).push.costs
        flat = {key: (cost > 0)[None] * point.duals[key] for key, cost in costs.items()}
        # A level minimises only under a weight of the right sign.
        adrift = _any(
            costs[c.key] < -level.acceptable * largest(costs[c.key])
            for c in operator.epigraphs
            if c.balanced
        )

        def sample(z: Array) -> tuple[Array, Array]:
            found = function.at(z, Contact(operator.epigraphs, z, flat))
            return found.field, jnp.abs(found.field) + found.push.uncancelled

        def jumps(player: Array, reach: Array) -> Array:
            moving = operator.per_block(player == k for k in range(len(operator.layouts)))
            way = reach * largest(sizes(z)) * probe(z) * moving
            steps = jnp.array([1, -1, 2, -2], z.dtype)[:, None] * way[None]
            ends = jax.vmap(function.moved, (None, 0))(z, steps)
            (fields, terms), across = jax.vmap(sample)(ends), ends[0] - ends[1]
            near, wide = (fields[::2] - fields[1::2]) @ across
            # Over twice the distance a smooth change doubles, and a jump stays as it is.
            return (near < -level.acceptable * terms[0] @ jnp.abs(across)) & (wide > 3 / 2 * near)

        # One player at a time, since a weight that the other sets is not held. And at several
        # distances, since a point may have only half the digits of its value.
        players = jnp.arange(1 + max(group.player for group in self.expression.groups))
        reaches = jnp.geomspace(level.acceptable, level.point, PROBES, dtype=z.dtype)
        pairs = jnp.repeat(players, reaches.size), jnp.tile(reaches, players.size)
        return adrift | lax.map(lambda pair: jumps(*pair), pairs).any()
