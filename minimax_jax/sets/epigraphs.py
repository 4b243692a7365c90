"""The interior variables of lifted kinks, which a Newton step eliminates column by column.

Each column of pieces t gets a level s with s·unit − t in its cone, a slack for that, and a weight
ν. Eliminating them leaves a plane through the level, whose slope leans on the stiffest pieces, and
a curvature across the kink. So the Newton matrix has the user's own unknowns and no more.

A level also yields as its weight changes. Whatever sets that weight, be it an outer kink's piece, a
row or the other player, sees this as a compliance. Only its diagonal is kept: that is exact if one
of them sets each weight, and otherwise the error vanishes with the complementarity.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..cones import KinkCone, Lorentz, Orthant
from ..numerics import join, ratio, split, varying
from ..tracing.planes import Arrays, Contact, Group, Kinked, Plane, Values
from .constraints import Barrier, Dual, Inequalities, Linearisation, Patterns


class _Change(NamedTuple):
    gradient: Array  # of the Lagrangian after the step, to first order
    output: Array  # likewise
    dual: Dual


def _flat(arrays: Any) -> Array:
    return jnp.concatenate([array.ravel() for array in arrays])


class _Columns(NamedTuple):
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
    def unit(self) -> np.ndarray:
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


def _columns(function: Kinked, dual: Dual) -> list[_Columns]:
    shapes: list[Any] = [group.shape for group in function.groups]
    parts = split(dual.slack, shapes), split(dual.weight, shapes)
    return list(map(_Columns, function.groups, *parts, split(dual.free, [s[1:] for s in shapes])))


def _liftable(function: Kinked, contact: Contact) -> Arrays:
    """The columns with a kink, but not those whose weight the data make zero or negative.

    A negative one may be there to cancel others, which must then stay as they are written too.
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
        return jnp.any(jnp.array(others, bool))

    return [m & ~g.per_column(is_cancelled) for m, g in zip(masks, function.groups, strict=True)]


def _rooms(function: Kinked, z: Array, margin: Array, contact: Contact) -> Iterator[Array]:
    """About how far each column's pieces may have to move."""
    responses = function.responses(z, margin)
    for group, t, response in zip(function.groups, contact.pieces, responses, strict=True):
        room = response + (group.cone.kink(t) - jnp.where(jnp.isinf(t), jnp.inf, t).min(0))
        yield jnp.where(room > 0, room, 1)


@jax.jit
def _start(function: Kinked, z: Array, multipliers: Array, mu: Array, margin: Array) -> Dual:
    """Levels at which central weights add up to about what the function puts on them."""
    contact, lifts = function.even_contact(z, multipliers), []
    masks, rooms = _liftable(function, contact), _rooms(function, z, margin, contact)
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
    return Dual(_flat(slacks), _flat(weights), _flat(values.levels))


def _at_levels(function: Kinked, dual: Dual, z: Array, lifts: Arrays | None = None) -> Values:
    planes = [Plane(c.weight, c.level) for c in _columns(function, dual)]
    return function.values(z, planes, lifts, level_only=True)


def _gradients(function: Kinked, z: Array, multipliers: Array, dual: Dual) -> tuple[Array, Arrays]:
    """The Lagrangian's, for z at fixed levels and for the levels."""
    weights = [Plane(c.weight, weight=c.weight) for c in _columns(function, dual)]

    def lagrangian(z: Array, lifts: Arrays) -> Array:
        return function.lagrangian(_at_levels(function, dual, z, lifts), multipliers, weights)

    return jax.grad(lagrangian, (0, 1))(z, function.zeros())


@jax.jit
def _normal(function: Kinked, z: Array, multipliers: Array, dual: Dual) -> Array:
    return _gradients(function, z, multipliers, dual)[0]


def _yielding(response: Callable[[Arrays], Any], columns: list[_Columns]) -> Any:
    """The diagonal of R C Rᵀ, for the linear `response` R to the levels and their compliances C.

    Where a level acts on several entries of the response, and all one way, this is a bound.
    """
    levels = [c.level for c in columns]
    ones = varying(jax.tree.map(jnp.ones_like, response(levels)))
    (shares,) = jax.linear_transpose(response, levels)(ones)
    lifts = [c.compliance * share for c, share in zip(columns, shares, strict=True)]
    return jax.tree.map(jnp.abs, response(lifts))


def _eliminated(function: Kinked, z: Array, dual: Dual) -> list[_Columns]:
    """The columns, each with the give of the kinks inside it."""
    columns = _columns(function, dual)
    for rank in range(1, columns[-1].group.rank + 1):
        chosen = [k for k, c in enumerate(columns) if c.group.rank == rank]

        def pieces(lifts: Arrays, chosen: list[int] = chosen) -> Arrays:
            return [_at_levels(function, dual, z, lifts).pieces[k] for k in chosen]

        gives = _yielding(jax.linearize(pieces, function.zeros())[1], columns)
        for k, give in zip(chosen, gives, strict=True):
            columns[k] = columns[k]._replace(give=give)
    return columns


@jax.jit
def _planes(function: Kinked, z: Array, dual: Dual) -> list[Plane]:
    return [c.plane for c in _eliminated(function, z, dual)]


@jax.jit
def _step(
    function: Kinked, z: Array, multipliers: Array, dual: Dual, target: Array, *change: Array
) -> _Change:
    """What follows from a `change` of z and of the multipliers: outwards, and then back in."""
    columns = _eliminated(function, z, dual)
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
    return _Change(
        gradient + dgradient, output + doutput, Dual(*map(_flat, zip(*changes, strict=True)))
    )


def _curvature(function: Kinked, z: Array, dual: Dual, span: slice) -> Callable[[Array], Array]:
    """The stiffness across the kinks of the entries `span`."""
    columns = _eliminated(function, z, dual)
    planes = [c.plane for c in columns]

    def overshoots(part: Array) -> Arrays:
        whole = join([z[: span.start], part, z[span.stop :]], z)
        return function.overshoots(function.values(whole, planes))

    forward = jax.linearize(overshoots, z[span])[1]
    backward = jax.linear_transpose(forward, z[span])
    return lambda v: backward(list(map(_Columns.stiffen, columns, forward(v))))[0]


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Lifted(Barrier):
    """What the kinks of f and those of a constraint share."""

    function: Kinked

    @property
    def is_round(self) -> bool:
        return any(group.cone is Lorentz for group in self.function.groups)

    def _each(self, apply: Callable[..., Array], dual: Dual, change: Dual) -> Array:
        pairs = zip(_columns(self.function, dual), _columns(self.function, change), strict=True)
        return _flat([apply(c, moved.slack, moved.weight) for c, moved in pairs])

    def present(self, dual: Dual) -> Array:
        return _flat([(c.unit * c.weight) != 0 for c in _columns(self.function, dual)])

    def scalar(self, dual: Dual) -> Array | bool:
        groups = self.function.groups
        return _flat([jnp.full(group.shape, group.cone is Orthant) for group in groups])

    def product(self, dual: Dual, change: Dual) -> Array:
        return self._each(lambda c, *moves: c.cone.product(*moves), dual, change)

    def shrinkage(self, dual: Dual, change: Dual) -> Array:
        return self._each(lambda c, *moves: c.cone.shrinkage(*moves), dual, change)

    def slopes_of(self, dual: Dual | None) -> Arrays:
        if dual is None:
            return self.function.no_slopes()
        return [c.group.normalised(c.weight) for c in _columns(self.function, dual)]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Epigraphs(_Lifted):
    """The kinks of f. Its forces include f's own field, which depends on the levels."""

    signs: Array
    spans: tuple[slice, ...]  # of the players
    patterns: tuple[Patterns, ...] = (Patterns(), Patterns())

    @property
    def _one(self) -> Array:
        return jnp.ones(1, self.signs.dtype)

    def _kinks_of(self, player: int) -> list[Any]:
        return [kink for kink in self.function.lifting.kinks if kink.player == player]

    def _is_diagonal(self, player: int) -> bool:
        direct = self.function.lifting.is_direct
        return all(direct(kink) and kink.depth == 2 for kink in self._kinks_of(player))

    @property
    def curved_spans(self) -> tuple[slice, ...]:
        return tuple(span for p, span in enumerate(self.spans) if not self._is_diagonal(p))

    def stake(self, z: Array, margin: Array) -> Array:
        """About what is to be gained at the kinks."""
        contact = self.function.even_contact(z, self._one)
        rooms = _rooms(self.function, z, margin, contact)
        return jnp.abs(_flat(contact.weights)) @ _flat(rooms)

    def planes(self, z: Array, dual: Dual) -> list[Plane]:
        return _planes(self.function, z, dual)

    def start(self, z: Array, mu: Array, margin: Array) -> Dual:
        return _start(self.function, z, self._one, mu, margin)

    def normal(self, z: Array, dual: Dual) -> Array:
        return self.signs * _normal(self.function, z, self._one, dual)

    def terms(self, z: Array, dual: Dual) -> Iterator[tuple[slice, Linearisation]]:
        function = self.function
        if function.lifting.is_weighted:

            def gradient(lifts: Arrays) -> Array:
                return jax.grad(lambda z: _at_levels(function, dual, z, lifts).output[0])(z)

            response = jax.linearize(gradient, function.zeros())[1]
            yield self.span, Linearisation(_yielding(response, _eliminated(function, z, dual)))
        yield from self.by_player(functools.partial(_curvature, function, z, dual), z)

    def by_player(
        self, curvature: Callable[[slice], Callable[[Array], Array]], z: Array
    ) -> Iterator[tuple[slice, Linearisation]]:
        """The `curvature` on the span of each player that has kinks."""
        patterns = iter(self.patterns)
        for player, span in enumerate(self.spans):
            if not self._kinks_of(player):
                continue
            product = curvature(span)
            if self._is_diagonal(player):
                yield span, Linearisation(product(varying(jnp.ones_like(z[span]))))
            else:
                yield span, Linearisation(curvature=product, patterns=next(patterns))

    def pull_and_defect(self, z: Array, dual: Dual, target: Array) -> tuple[Array, Array]:
        still = jnp.zeros_like(z), 0 * self._one
        return self.signs * _step(self.function, z, self._one, dual, target, *still).gradient, z[:0]

    def direction(self, z: Array, dual: Dual, target: Array, dz: Array, dnu: Array) -> Dual:
        return _step(self.function, z, self._one, dual, target, dz, 0 * self._one).dual


@dataclasses.dataclass(frozen=True, kw_only=True)
class KinkedRows(_Lifted, Inequalities):
    """Inequalities with kinks. In a `Dual`, the rows' own pairs come first."""

    @classmethod
    def of(cls, span: slice, size: int, function: Kinked) -> "KinkedRows":
        return cls(span, size, lambda z: function.values(z).output, function=function)

    def _parts(self, dual: Dual) -> tuple[Dual, Dual]:
        slack, weight, size = dual.slack, dual.weight, self.size
        own = Dual(slack[:size], weight[:size], dual.free[:0])
        return own, Dual(slack[size:], weight[size:], dual.free)

    def _both(self, name: str, *duals: Dual) -> Array:
        own, kinks = zip(*map(self._parts, duals), strict=True)
        first = jnp.broadcast_to(getattr(Barrier, name)(self, *own), self.size)
        return jnp.concatenate([first, getattr(_Lifted, name)(self, *kinks)])

    present = functools.partialmethod(_both, "present")  # type: ignore[assignment]
    scalar = functools.partialmethod(_both, "scalar")  # type: ignore[assignment]
    product = functools.partialmethod(_both, "product")  # type: ignore[assignment]
    shrinkage = functools.partialmethod(_both, "shrinkage")  # type: ignore[assignment]

    def multipliers(self, dual: Dual) -> Array:
        return dual.weight[: self.size]

    def slopes_of(self, dual: Dual | None) -> Arrays:
        return super().slopes_of(dual and self._parts(dual)[1])

    def start(self, z: Array, mu: Array, margin: Array) -> Dual:
        # The levels of a row's kinks share its room.
        shares = 1 + sum(group.shape[1] for group in self.function.groups) / self.size
        room = jnp.maximum(jnp.abs(self.values(z)), self.response(z, margin))
        slack = jnp.where(room > 0, room, 1) / shares
        kinks = _start(self.function, z, mu / slack, mu, margin)
        return Dual(join([slack, kinks.slack], z), join([mu / slack, kinks.weight], z), kinks.free)

    def normal(self, z: Array, dual: Dual) -> Array:
        own, kinks = self._parts(dual)
        return _normal(self.function, z, own.weight, kinks)

    def linearise(self, z: Array, dual: Dual) -> Linearisation:
        (own, kinks), function = self._parts(dual), self.function
        planes = _planes(function, z, kinks)

        def lagrangian(z: Array) -> Array:
            return function.lagrangian(function.values(z, planes), own.weight, planes)

        rows = jax.linearize(lambda z: function.values(z, planes).output, z)[1]
        along = jax.linearize(jax.grad(lagrangian), z)[1]
        across = _curvature(function, z, kinks, slice(0, z.size))
        response = jax.linearize(
            lambda s: _at_levels(function, kinks, z, s).output, function.zeros()
        )
        compliance = own.slack / own.weight + _yielding(
            response[1], _eliminated(function, z, kinks)
        )
        return Linearisation(None, rows, compliance, lambda v: along(v) + across(v), self.patterns)

    def _change(self, z: Array, dual: Dual, target: Array, dz: Array, dnu: Array) -> _Change:
        own, kinks = self._parts(dual)
        return _step(self.function, z, own.weight, kinks, target[self.size :], dz, dnu)

    def pull_and_defect(self, z: Array, dual: Dual, target: Array) -> tuple[Array, Array]:
        weight = self.multipliers(dual)
        change = self._change(z, dual, target, jnp.zeros_like(z), jnp.zeros_like(weight))
        return change.gradient, -change.output - target[: self.size] / weight

    def direction(self, z: Array, dual: Dual, target: Array, dz: Array, dnu: Array) -> Dual:
        own = Inequalities.direction(self, z, self._parts(dual)[0], target[: self.size], dz, dnu)
        kinks = self._change(z, dual, target, dz, dnu).dual
        return Dual(*(jnp.concatenate(pair) for pair in zip(own, kinks, strict=True)))
