"""The interior variables of lifted kinks, which a Newton step eliminates column by column.

Each column of pieces t gets a level s with s·unit − t in its cone, a slack for that, and a weight
ν. Eliminating them leaves a plane through the level, whose slope leans on the stiffest pieces, and
a curvature across the kink. So the Newton matrix has the user's own unknowns and no more.

A level also yields as its weight changes. Whatever sets that weight, be it an outer kink's piece, a
row or the other player, sees this as a compliance. Only its diagonal is kept: that is exact if one
of them sets each weight, and otherwise the error vanishes with the complementarity.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..accuracy import accuracy, sizes
from ..atoms.lowering import Arrays, Contact, Group, Kinked, Plane, Values
from ..cones import KinkCone, Orthant
from ..model.constraint import Dual
from ..numerics import finite_or_zero, join, ratio, split, varying


class Change(NamedTuple):
    gradient: Array  # of the Lagrangian after the step, to first order
    output: Array  # likewise
    dual: Dual


def flat(arrays: Any) -> Array:
    return jnp.concatenate([array.ravel() for array in arrays])


class Columns(NamedTuple):
    """One group's part of a `Dual`. A piece without a weight is absent, and stays so."""

    group: Group
    slack: Array
    weight: Array
    level: Array
    give: Array | None = None  # the compliance of the levels inside each piece

    def masked(self, v: Array) -> Array:
        weights = self.weight if self.group.cone is Orthant else self.weight[:1]
        return jnp.where(weights != 0, v, 0)

    @property
    def unit(self) -> Any:
        return self.group.cone.unit(self.slack)

    @property
    def cone(self) -> KinkCone:
        return self.group.cone(self.slack, self.weight + (self.unit - self.masked(self.unit)))

    def stiffen(self, change: Array) -> Array:
        return self.masked(self.cone.stiffen(change, self.give))

    @property
    def compliance(self) -> Array:
        """How far each level falls for a unit of weight."""
        return ratio(1.0, self.group.trace(self.stiffen(self.unit)))

    @property
    def plane(self) -> Plane:
        return Plane(self.group.normalised(self.stiffen(self.unit)), self.level, self.weight)


def columns_of(function: Kinked, dual: Dual) -> list[Columns]:
    shapes: list[Any] = [group.shape for group in function.groups]
    parts = split(dual.slack, shapes), split(dual.weight, shapes)
    return list(map(Columns, function.groups, *parts, split(dual.free, [s[1:] for s in shapes])))


def _liftable(function: Kinked, contact: Contact, wary: Array | bool) -> Arrays:
    """The columns with a kink, but not those whose weight the data make zero or negative.

    A negative one may be there to cancel others, which must then stay as they are written too. So
    must the doubted ones, if `wary`.
    """
    lifting, masks, wrong = function.lifting, [], {}
    for group, t, w in zip(function.groups, contact.pieces, contact.weights, strict=True):
        real, steady = jnp.isfinite(t).sum(0) > 1, group.per_column(lifting.is_steady)
        masks.append(real & ((w > 0) | ~steady))
        for kink, span in zip(group.kinks, group.spans, strict=True):
            if lifting.is_steady(kink) and kink.cone is Orthant:
                wrong[kink] = jnp.any(real[span] & (w[span] < 0))

    def is_cancelled(kink: Any) -> Array:
        others = [
            flag for k, flag in wrong.items() if k is not kink and lifting.may_cancel(k, kink)
        ]
        return jnp.any(jnp.array([*others, wary & (kink in lifting.doubted)], bool))

    return [m & ~g.per_column(is_cancelled) for m, g in zip(masks, function.groups, strict=True)]


def spread(group: Group, t: Array) -> Array:
    """How far each column's pieces are from a tie."""
    return finite_or_zero(group.cone.kink(t) - jnp.where(jnp.isinf(t), jnp.inf, t).min(0))


def rooms_of(function: Kinked, z: Array, margin: Array, contact: Contact) -> Iterator[Array]:
    """About how far each column's pieces may have to move."""
    responses = function.responses(z, margin)
    for group, t, response in zip(function.groups, contact.pieces, responses, strict=True):
        room = response + spread(group, t)
        yield jnp.where(room > 0, room, 1)


@jax.jit
def start(
    function: Kinked, z: Array, multipliers: Array, mu: Array, margin: Array, wary: Array | bool
) -> Dual:
    """Levels at which central weights add up to about what the function puts on them."""
    contact, lifts = function.even_contact(z, multipliers), []
    masks, rooms = _liftable(function, contact, wary), rooms_of(function, z, margin, contact)
    for group, w, mask, room in zip(function.groups, contact.weights, masks, rooms, strict=True):
        lift = (group.shape[0] if group.cone is Orthant else 1) * mu / jnp.abs(w)
        steady = group.per_column(function.lifting.is_steady)
        lifts.append(jnp.where(mask, jnp.where(steady, lift, jnp.minimum(lift, room)), 0))
    values, slacks, weights = function.values(z, None, lifts), [], []
    for group, t, lift, mask in zip(function.groups, values.pieces, lifts, masks, strict=True):
        unit, real = group.cone.unit(t), mask[None] & jnp.isfinite(t)
        slack = unit * group.cone.kink(t)[None] - t + unit * lift[None]
        slacks.append(jnp.where(real, slack, unit))
        weights.append(jnp.where(real, mu * group.cone.inverse(slacks[-1]), 0))
    return Dual(flat(slacks), flat(weights), flat(values.levels))


def at_levels(function: Kinked, dual: Dual, z: Array, lifts: Arrays | None = None) -> Values:
    planes = [Plane(c.weight, c.level) for c in columns_of(function, dual)]
    return function.values(z, planes, lifts, level_only=True)


def _gradients(function: Kinked, z: Array, multipliers: Array, dual: Dual) -> tuple[Array, Arrays]:
    """The Lagrangian's, for z at fixed levels and for the levels."""
    weights = [Plane(c.weight, weight=c.weight) for c in columns_of(function, dual)]

    def lagrangian(z: Array, lifts: Arrays) -> Array:
        return function.lagrangian(at_levels(function, dual, z, lifts), multipliers, weights)

    return jax.grad(lagrangian, (0, 1))(z, function.zeros())


@jax.jit
def normal(function: Kinked, z: Array, multipliers: Array, dual: Dual) -> Array:
    return _gradients(function, z, multipliers, dual)[0]


def yielding(response: Callable[[Arrays], Any], columns: list[Columns]) -> Any:
    """The diagonal of R C Rᵀ, for the linear `response` R to the levels and their compliances C.

    Where a level acts on several entries of the response, and all one way, this is a bound.
    """
    levels = [c.level for c in columns]
    ones = varying(jax.tree.map(jnp.ones_like, response(levels)))
    (shares,) = jax.linear_transpose(response, levels)(ones)
    lifts = [c.compliance * share for c, share in zip(columns, shares, strict=True)]
    return jax.tree.map(jnp.abs, response(lifts))


def _softened(function: Kinked, z: Array, columns: list[Columns]) -> list[Columns]:
    """Let the pieces yield by the accuracy that is asked of them, as a proximal term would.

    A stiffer kink that couples entries would drown f's curvature along it in the rounding.
    """
    if all(map(function.lifting.is_direct, function.lifting.kinks)):
        return columns
    plays = function.responses(z, accuracy(z).target * sizes(z))
    return [
        c._replace(give=jnp.broadcast_to(ratio(play, c.group.trace(c.weight))[None], c.slack.shape))
        for c, play in zip(columns, plays, strict=True)
    ]


def eliminated(function: Kinked, z: Array, dual: Dual) -> list[Columns]:
    """The columns, each with the give of the kinks inside it, and with its own."""
    columns = _softened(function, z, columns_of(function, dual))
    for rank in range(1, columns[-1].group.rank + 1):
        chosen = [k for k, c in enumerate(columns) if c.group.rank == rank]

        def pieces(lifts: Arrays, chosen: list[int] = chosen) -> Arrays:
            return [at_levels(function, dual, z, lifts).pieces[k] for k in chosen]

        gives = yielding(jax.linearize(pieces, function.zeros())[1], columns)
        for k, give in zip(chosen, gives, strict=True):
            own = columns[k].give
            columns[k] = columns[k]._replace(give=give if own is None else give + own)
    return columns


@jax.jit
def planes_of(function: Kinked, z: Array, dual: Dual) -> list[Plane]:
    return [c.plane for c in eliminated(function, z, dual)]


@jax.jit
def step(
    function: Kinked, z: Array, multipliers: Array, dual: Dual, target: Array, *change: Array
) -> Change:
    """What follows from a `change` of z and of the multipliers: outwards, and then back in."""
    columns = eliminated(function, z, dual)
    planes = [c.plane for c in columns]

    def lagrangian(z: Array, lifts: Arrays, multipliers: Array, weights: Arrays) -> Array:
        weighted = [plane._replace(weight=w) for plane, w in zip(planes, weights, strict=True)]
        return function.lagrangian(function.values(z, planes, lifts), multipliers, weighted)

    def outputs(z: Array, lifts: Arrays) -> tuple[Array, Arrays, Arrays]:
        values = function.values(z, planes, lifts)
        return values.output, function.overshoots(values), values.levels

    at = varying((z, function.zeros(), multipliers, [c.weight for c in columns]))
    (gradient, loads), backward = jax.linearize(jax.grad(lagrangian, (0, 1)), *at)
    (output, overshoots, _), forward = jax.linearize(outputs, *at[:2])
    targets, unmet = (
        split(target, [c.slack.shape for c in columns]),
        _gradients(function, z, multipliers, dual)[1],
    )
    misses, aims, lifts = [], [], []
    for c, over, goal, rest in zip(columns, overshoots, targets, unmet, strict=True):
        misses.append(c.masked(-over - c.slack))
        aim = c.masked(c.cone.pull(goal) - c.cone.stiffen(misses[-1])) - c.weight
        aims.append(aim if c.give is None else aim - c.stiffen(c.give * aim))
        lifts.append(c.compliance * (c.group.trace(aims[-1]) - c.group.signed(rest)))
    dz, dmultipliers = varying(change)
    doutput, rises, dlevels = forward(dz, lifts)
    trials = [aim + c.stiffen(rise) for c, aim, rise in zip(columns, aims, rises, strict=True)]
    dgradient, dloads = backward(dz, lifts, dmultipliers, trials)
    changes = []
    for k, c in enumerate(columns):
        load = c.group.signed(loads[k] + dloads[k])  # the change of the level's weight
        dweight, sag = trials[k] + planes[k].slope * load[None], c.compliance * load
        dslack = misses[k] - rises[k] - c.unit * sag[None]
        dslack += 0 if c.give is None else c.give * dweight
        changes.append((c.masked(dslack), dweight, dlevels[k] - sag))
    return Change(
        gradient + dgradient, output + doutput, Dual(*map(flat, zip(*changes, strict=True)))
    )


def curvature(function: Kinked, z: Array, dual: Dual, span: slice) -> Callable[[Array], Array]:
    """The stiffness across the kinks of the entries `span`."""
    columns = eliminated(function, z, dual)
    planes = [c.plane for c in columns]

    def overshoots(part: Array) -> Arrays:
        whole = join([z[: span.start], part, z[span.stop :]], z)
        return function.overshoots(function.values(whole, planes))

    forward = jax.linearize(overshoots, z[span])[1]
    backward = jax.linear_transpose(forward, z[span])
    return lambda v: backward(list(map(Columns.stiffen, columns, forward(v))))[0]
