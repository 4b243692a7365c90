"""A function of a flat vector, with a plane standing in for each entry of each lifted kink.

Kinks of one cone, depth and rank form a *group*, whose columns lie side by side so that they share
their kernels. Lists here have an array for each group.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..accuracy import sizes
from ..cones import KinkCone
from ..numerics import probe, ratio, varying
from ..reductions import column_sums, largest
from ..trace.layout import Layout
from ..trace.program import Traced
from .lifting import Lifting
from .rules import Kink

Arrays = Sequence[Array]


class Group(NamedTuple):
    cone: type[KinkCone]
    kinks: tuple[Kink, ...]
    rank: int  # zero if there are no lifted kinks inside these

    @property
    def shape(self) -> tuple[int, int]:
        return self.kinks[0].depth, sum(kink.shape[1] for kink in self.kinks)

    @property
    def spans(self) -> list[slice]:
        ends = np.cumsum([kink.shape[1] for kink in self.kinks]).tolist()
        return [slice(end - k.shape[1], end) for k, end in zip(self.kinks, ends, strict=True)]

    def per_column(self, of_kink: Callable[[Kink], Any]) -> Any:
        """A fact or a scalar of each kink, spread over its columns."""
        return jnp.concatenate([jnp.full(kink.shape[1], of_kink(kink)) for kink in self.kinks])

    def signed(self, v: Array) -> Array:
        """v, negated in the columns of the player who maximises."""
        return jnp.where(self.per_column(lambda kink: kink.player == 1).reshape(_row(v)), -v, v)

    def trace(self, v: Array) -> Array:
        return column_sums(self.cone.unit(v) * v)

    def normalised(self, weight: Array) -> Array:
        return ratio(weight, self.trace(weight)[None])


def _row(v: Array) -> tuple[int, ...]:
    return (1,) * (v.ndim - 1) + (-1,)


class Plane(NamedTuple):
    """A column whose slope is zero follows the kink itself."""

    slope: Array
    level: Array | None = None  # the height at the point of evaluation; None for the kink's own
    weight: Array | None = None  # the multipliers that keep the level above the pieces


Planes = Sequence[Plane] | None


class Values(NamedTuple):
    output: Array  # flat
    pieces: Arrays
    levels: Arrays


class Contact(NamedTuple):
    """A gradient through given slopes. It is an `excess`-subgradient, if no weight is negative."""

    output: Array
    gradient: Array
    pieces: Arrays
    slopes: Arrays  # with the kink's own in place of zeros
    weights: Arrays  # of the levels, as their own player sees them
    excess: Array
    uncancelled: Array  # about what the kinks would add to the gradient if no terms cancelled


def present(pieces: Array, v: Array) -> Array:
    """v, without the entries of pieces at −∞."""
    return jnp.where(jnp.isinf(pieces), 0, v)


def _on_plane(cone: type[KinkCone], t: Array, plane: Plane | None, level_only: bool) -> Array:
    fixed = lax.stop_gradient(t)
    slope, level = cone.slope(fixed), cone.kink(fixed)
    if plane is not None:
        given = jnp.any(plane.slope != 0, 0)
        slope = jnp.where(given[None], 0 if level_only else plane.slope, slope)
        level = level if plane.level is None else jnp.where(given, plane.level, level)
    return level + column_sums(slope * present(fixed, t - fixed))


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["function", "factor"], meta_fields=["layouts"]
)
@dataclasses.dataclass(frozen=True)
class Kinked:
    function: Traced
    layouts: tuple[Layout, ...]
    factor: Array | None = None  # on the output

    @property
    def lifting(self) -> Lifting:
        return self.function.program.lifting

    @property
    def groups(self) -> list[Group]:
        members: dict[Any, list[Kink]] = {}
        for kink in self.lifting.kinks:
            members.setdefault((kink.cone, kink.depth, self.lifting.ranks[kink]), []).append(kink)
        groups = (Group(cone, tuple(kinks), rank) for (cone, _, rank), kinks in members.items())
        return sorted(groups, key=lambda group: group.rank)

    def zeros(self) -> Arrays:
        """One for each level."""
        return varying([jnp.zeros(g.shape[1], self.layouts[0].dtype) for g in self.groups])

    def unflatten(self, z: Array) -> list[Any]:
        ends = np.cumsum([layout.size for layout in self.layouts]).tolist()
        return [v.unflatten(z[e - v.size : e]) for v, e in zip(self.layouts, ends, strict=True)]

    def through(self, variables: Sequence[Any], rule: Callable[..., Array], *data: Any) -> Values:
        """Run with `rule(cone, pieces, *its columns of each of data)` for each kink's levels."""
        groups, seen = self.groups, {}
        places = {
            kink: (index, span)
            for index, group in enumerate(groups)
            for kink, span in zip(group.kinks, group.spans, strict=True)
        }

        def stand_in(kink: Kink, pieces: Array) -> Array:
            index, span = places[kink]
            own = jax.tree.map(lambda v: v[..., span], [d and d[index] for d in data])
            seen[kink] = pieces, rule(kink.cone, pieces, *own)
            return seen[kink][1]

        outputs = self.function.lifted(variables, stand_in)
        pieces, levels = (
            [jnp.concatenate([seen[kink][k] for kink in group.kinks], -1) for group in groups]
            for k in (0, 1)
        )
        output = Layout.of(outputs, self.layouts[0].dtype).flatten(outputs)
        return Values(output if self.factor is None else self.factor * output, pieces, levels)

    @functools.partial(jax.jit, static_argnames="level_only")
    def on_planes(
        self, variables: Any, planes: Planes, lifts: Arrays | None = None, level_only: bool = False
    ) -> Values:
        """With each plane raised by its entry of `lifts`, and flat if `level_only`."""

        def rule(cone: type[KinkCone], t: Array, plane: Plane | None, lift: Array | None) -> Array:
            level = _on_plane(cone, t, plane, level_only)
            return level if lift is None else level + lift

        return self.through(variables, rule, planes, lifts)

    def values(
        self, z: Array, planes: Planes = None, lifts: Arrays | None = None, level_only: bool = False
    ) -> Values:
        return self.on_planes(self.unflatten(z), planes, lifts, level_only)

    def overshoots(self, values: Values) -> Arrays:
        """By how much each piece is above its level."""
        triples = zip(self.groups, values.pieces, values.levels, strict=True)
        return [present(t, t - g.cone.unit(t) * level[None]) for g, t, level in triples]

    def lagrangian(self, values: Values, multipliers: Array, planes: Planes) -> Array:
        total = multipliers @ values.output
        for group, over, plane in zip(self.groups, self.overshoots(values), planes or ()):  # noqa: B905
            if plane.weight is not None:
                total += group.signed(plane.weight * over).sum()
        return total

    @jax.jit
    def contact(self, z: Array, multipliers: Array, slopes: Arrays) -> Contact:
        groups, planes = self.groups, list(map(Plane, slopes))
        values, pull = jax.vjp(lambda z, lifts: self.values(z, planes, lifts), z, self.zeros())
        none = varying(jax.tree.map(jnp.zeros_like, values))
        gradient, weights = pull(none._replace(output=varying(multipliers)))
        weights = [group.signed(w) for group, w in zip(groups, weights, strict=True)]
        excess, forces, taken = jnp.zeros((), z.dtype), [], []
        for group, t, slope, w in zip(groups, values.pieces, slopes, weights, strict=True):
            taken.append(jnp.where(group.trace(slope)[None] > 0, slope, group.cone.slope(t)))
            excess += jnp.abs(w) @ group.cone.excess(t, taken[-1])
            forces.append(present(t, w[None] * probe(t).reshape(t.shape)) / len(t) ** 0.5)
        uncancelled = jnp.abs(pull(none._replace(pieces=forces))[0])
        return Contact(values.output, gradient, values.pieces, taken, weights, excess, uncancelled)

    def no_slopes(self) -> Arrays:
        zeros = [jnp.zeros(group.shape, self.layouts[0].dtype) for group in self.groups]
        return lax.optimization_barrier(zeros)  # or XLA would fold their sums, slowly

    @jax.jit
    def even_contact(self, z: Array, multipliers: Array) -> Contact:
        """Through slopes that favour no piece much, so that every kink has a weight."""
        slopes = []
        for group, t in zip(self.groups, self.values(z).pieces, strict=True):
            unit, height = group.cone.unit(t), group.cone.kink(t)
            spread = height - ratio(
                group.trace(present(t, t)), group.trace(present(t, 1 + 0 * unit))
            )
            slack = unit * height[None] - t + unit * jnp.where(spread > 0, spread, 1)[None]
            slopes.append(group.normalised(group.cone.inverse(slack)))
        return self.contact(z, multipliers, slopes)

    @jax.jit
    def responses(self, z: Array, sizes: Array) -> Arrays:
        """About how far each column's pieces move if the entries of z move by `sizes`."""
        forward = jax.linearize(lambda z: self.values(z).pieces, z)[1]
        changes = jax.vmap(forward)(varying(jnp.stack([sizes * probe(z, k) for k in (0, 1)])))
        return [jnp.abs(change).max((0, 1)) for change in changes]

    @jax.jit
    def ties(self, z: Array, multipliers: Array, slopes: Arrays, magnitude: Array) -> Arrays:
        """The pieces whose force is relatively larger than their slack, at a near solution.

        `magnitude` is the size of the terms in each entry of the gradient.
        """
        contact, size = self.contact(z, multipliers, slopes), largest(sizes(z))
        lengths, ties = self.responses(z, jnp.full_like(z, size)), []
        for group, t, slope, w, length in zip(self.groups, *contact[2:5], lengths, strict=True):
            share = jnp.minimum(ratio(jnp.abs(w) * length, size * largest(magnitude)), 1)
            ties.append(group.cone.tied(t, slope, share * length) & (share > 0)[None])
        return ties
