"""The lifted kinks of f, and constraints that have some, as parts of a Newton step."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..atoms.lowering import Arrays, Kinked, Plane
from ..cones import Lorentz, Orthant
from ..kkt import elimination as levels
from ..model.constraint import Barrier, Dual, Inequalities, Linearisation, Patterns
from ..numerics import join, ratio, varying


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Lifted(Barrier):
    """What the kinks of f and those of a constraint share."""

    function: Kinked
    wary: Array | bool = False  # whether to leave the doubted kinks as they are written

    @property
    def is_round(self) -> bool:
        return any(group.cone is Lorentz for group in self.function.groups)

    def _each(self, apply: Callable[..., Array], dual: Dual, change: Dual) -> Array:
        pairs = zip(
            levels.columns_of(self.function, dual),
            levels.columns_of(self.function, change),
            strict=True,
        )
        return levels.flat([apply(c, moved.slack, moved.weight) for c, moved in pairs])

    def present(self, dual: Dual) -> Array:
        return levels.flat(
            [(c.unit * c.weight) != 0 for c in levels.columns_of(self.function, dual)]
        )

    def scalar(self, dual: Dual) -> Array | bool:
        groups = self.function.groups
        return levels.flat([jnp.full(group.shape, group.cone is Orthant) for group in groups])

    def product(self, dual: Dual, change: Dual) -> Array:
        return self._each(lambda c, *moves: c.cone.product(*moves), dual, change)

    def shrinkage(self, dual: Dual, change: Dual) -> Array:
        return self._each(lambda c, *moves: c.cone.shrinkage(*moves), dual, change)

    def slopes_of(self, dual: Dual | None) -> Arrays:
        if dual is None:
            return self.function.no_slopes()
        return [c.group.normalised(c.weight) for c in levels.columns_of(self.function, dual)]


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

    def distances(self, z: Array) -> Array:
        """For each entry, about how far its player is from the kinks."""
        function = self.function
        contact, speeds = function.even_contact(z, self._one), function.responses(z, 1 + 0 * z)
        weights = jnp.abs(levels.flat(contact.weights))
        owners = levels.flat(g.per_column(lambda kink: kink.player) for g in function.groups)
        shares = jnp.stack([jnp.where(owners == player, weights, 0) for player in (0, 1)])
        spreads = levels.flat(map(levels.spread, function.groups, contact.pieces))
        of_x, of_y = ratio(shares @ spreads, shares @ levels.flat(speeds))
        return jnp.where(self.signs > 0, of_x, of_y)

    def stake(self, z: Array, margin: Array) -> Array:
        """About what is to be gained at the kinks."""
        contact = self.function.even_contact(z, self._one)
        rooms = levels.rooms_of(self.function, z, margin, contact)
        return jnp.abs(levels.flat(contact.weights)) @ levels.flat(rooms)

    def planes(self, z: Array, dual: Dual) -> list[Plane]:
        return levels.planes_of(self.function, z, dual)

    def start(self, z: Array, mu: Array, margin: Array) -> Dual:
        return levels.start(self.function, z, self._one, mu, margin, self.wary)

    def normal(self, z: Array, dual: Dual) -> Array:
        return self.signs * levels.normal(self.function, z, self._one, dual)

    def terms(self, z: Array, dual: Dual) -> Iterator[tuple[slice, Linearisation]]:
        function = self.function
        if function.lifting.is_weighted:

            def gradient(lifts: Arrays) -> Array:
                return jax.grad(lambda z: levels.at_levels(function, dual, z, lifts).output[0])(z)

            response = jax.linearize(gradient, function.zeros())[1]
            yield (
                self.span,
                Linearisation(levels.yielding(response, levels.eliminated(function, z, dual))),
            )
        yield from self.by_player(functools.partial(levels.curvature, function, z, dual), z)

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
        return self.signs * levels.step(
            self.function, z, self._one, dual, target, *still
        ).gradient, z[:0]

    def direction(self, z: Array, dual: Dual, target: Array, dz: Array, dnu: Array) -> Dual:
        return levels.step(self.function, z, self._one, dual, target, dz, 0 * self._one).dual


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
        kinks = levels.start(self.function, z, mu / slack, mu, margin, self.wary)
        return Dual(join([slack, kinks.slack], z), join([mu / slack, kinks.weight], z), kinks.free)

    def normal(self, z: Array, dual: Dual) -> Array:
        own, kinks = self._parts(dual)
        return levels.normal(self.function, z, own.weight, kinks)

    def linearise(self, z: Array, dual: Dual) -> Linearisation:
        (own, kinks), function = self._parts(dual), self.function
        planes = levels.planes_of(function, z, kinks)

        def lagrangian(z: Array) -> Array:
            return function.lagrangian(function.values(z, planes), own.weight, planes)

        rows = jax.linearize(lambda z: function.values(z, planes).output, z)[1]
        along = jax.linearize(jax.grad(lagrangian), z)[1]
        across = levels.curvature(function, z, kinks, slice(0, z.size))
        response = jax.linearize(
            lambda s: levels.at_levels(function, kinks, z, s).output, function.zeros()
        )
        compliance = own.slack / own.weight + levels.yielding(
            response[1], levels.eliminated(function, z, kinks)
        )
        return Linearisation(None, rows, compliance, lambda v: along(v) + across(v), self.patterns)

    def _change(self, z: Array, dual: Dual, target: Array, dz: Array, dnu: Array) -> levels.Change:
        own, kinks = self._parts(dual)
        return levels.step(self.function, z, own.weight, kinks, target[self.size :], dz, dnu)

    def pull_and_defect(self, z: Array, dual: Dual, target: Array) -> tuple[Array, Array]:
        weight = self.multipliers(dual)
        change = self._change(z, dual, target, jnp.zeros_like(z), jnp.zeros_like(weight))
        return change.gradient, -change.output - target[: self.size] / weight

    def direction(self, z: Array, dual: Dual, target: Array, dz: Array, dnu: Array) -> Dual:
        own = Inequalities.direction(self, z, self._parts(dual)[0], target[: self.size], dz, dnu)
        kinks = self._change(z, dual, target, dz, dnu).dual
        return Dual(*(jnp.concatenate(pair) for pair in zip(own, kinks, strict=True)))
