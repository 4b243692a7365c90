"""A user's function with an auxiliary variable in the place of each lifted kink.

Kinks that are alike form a *group*, whose columns lie side by side in one epigraph constraint so
that they share their kernels. Lists here have an array for each group.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..cones.base import Cone
from ..model.constraint import ConeConstraint, Curvature, Keyed, least_variable
from ..model.operator import Blocks, Operator, signed
from ..model.variable import Variable
from ..numerics import varying
from ..reductions import column_sums
from ..trace.layout import Layout, PyTree
from ..trace.program import Traced
from .lifting import Lifting
from .rules import Kink

Arrays = Sequence[Array]


class Group(NamedTuple):
    rank: int  # zero if there are no lifted kinks inside these
    player: int
    depth: int
    cone: type[Cone]
    entrywise: bool
    steady: bool
    kinks: tuple[Kink, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        return self.depth, sum(kink.shape[1] for kink in self.kinks)

    @property
    def spans(self) -> list[slice]:
        ends = itertools.accumulate(kink.shape[1] for kink in self.kinks)
        return [slice(end - k.shape[1], end) for k, end in zip(self.kinks, ends, strict=True)]

    def per_column(self, of_kink: Callable[[Kink], Any]) -> Array:
        """A fact of each kink, spread over its columns."""
        return jnp.concatenate([jnp.full(kink.shape[1], of_kink(kink)) for kink in self.kinks])


def groups_of(lifting: Lifting) -> list[Group]:
    members: dict[Group, list[Kink]] = {}
    for kink in lifting.kinks:
        entrywise, steady = lifting.is_direct(kink), lifting.is_steady(kink)
        group = Group(lifting.ranks[kink], kink.player, kink.depth, kink.cone, entrywise, steady)
        members.setdefault(group, []).append(kink)
    groups = (group._replace(kinks=tuple(kinks)) for group, kinks in members.items())
    return sorted(groups, key=lambda group: group.rank)


def _as_written(kink: Kink, t: Array) -> Array:
    """With the shortest subgradient at a tie. An argument at −∞ is absent."""
    cone = kink.cone(t.shape, t != -jnp.inf if kink.cone.polyhedral else None)
    return least_variable(cone, cone.masked(t))[0]


def _run(
    function: Traced, variables: Sequence[PyTree], rule: Callable[..., Array], *data: Arrays
) -> tuple[Array, Arrays]:
    """The flat output and the kinks' arguments, with `rule(kink, t, *its columns of data)`."""
    lifting, seen = function.program.analysis, {}
    groups = groups_of(lifting)
    places = {
        k: (i, s) for i, g in enumerate(groups) for k, s in zip(g.kinks, g.spans, strict=True)
    }

    def stand_in(kink: Kink, t: Array) -> Array:
        seen[kink], (index, span) = t, places[kink]
        return rule(kink, t, *(arrays[index][span] for arrays in data))

    outputs = lifting.evaluate(function.inputs(variables), function.constants, stand_in)
    flat = Layout.of(outputs, jax.tree.leaves(variables)[0].dtype).flatten(outputs)
    return flat, [jnp.concatenate([seen[kink] for kink in group.kinks], 1) for group in groups]


@jax.jit  # so that it is traced once, however many loops call it
def _evaluate(
    function: Traced, variables: Sequence[PyTree], auxiliary: Arrays, lifted: Arrays
) -> tuple[Array, Arrays]:
    def rule(kink: Kink, t: Array, variable: Array, is_lifted: Array) -> Array:
        return jnp.where(is_lifted, variable, _as_written(kink, t))

    return _run(function, variables, rule, auxiliary, lifted)


@jax.jit
def survey(function: Traced, variables: Sequence[PyTree], cautious: Array) -> tuple[Arrays, Arrays]:
    """Which arguments are real, and which columns are lifted. Neither depends on the variables.

    A column is not lifted if the data make its weight zero or negative. A negative one may be there
    to cancel others, which must then stay as they are written too. So must the doubted ones, if
    `cautious`.
    """
    lifting, like = function.program.analysis, jax.tree.leaves(variables)[0]
    groups, masks, wrong = groups_of(lifting), [], dict[Kink, Array]()

    def rule(kink: Kink, t: Array, lift: Array) -> Array:
        change = jnp.where(t == -jnp.inf, 0, t - lax.stop_gradient(t))
        return _as_written(kink, lax.stop_gradient(t)) + column_sums(change) + lift

    lifts = varying([jnp.zeros(group.shape[1], like.dtype) for group in groups])
    run = functools.partial(_run, function, variables, rule)
    output, pull, arguments = jax.vjp(run, lifts, has_aux=True)
    real = [t != -jnp.inf for t in arguments]
    for group, present, weights in zip(
        groups, real, *pull(varying(jnp.ones_like(output))), strict=True
    ):
        kinked, weights = present.sum(0) > 1, (-1) ** group.player * weights
        masks.append(kinked & (weights > 0) if group.steady else kinked)
        if group.steady and group.cone.polyhedral:
            negative = (jnp.any(kinked[span] & (weights[span] < 0)) for span in group.spans)
            wrong.update(zip(group.kinks, negative, strict=True))

    def is_cancelled(kink: Kink) -> Array:
        others = [v for k, v in wrong.items() if k is not kink and lifting.may_cancel(k, kink)]
        return jnp.any(jnp.array([*others, cautious & (kink in lifting.doubted)], bool))

    return real, [m & ~g.per_column(is_cancelled) for m, g in zip(masks, groups, strict=True)]


@dataclasses.dataclass(frozen=True)
class Expression:
    function: Traced
    variables: Sequence[Variable]  # one for each player
    keys: Sequence[int]  # of the groups' constraints
    real: Arrays
    lifted: Arrays

    @property
    def groups(self) -> list[Group]:
        return groups_of(self.function.program.analysis)

    def __call__(self, trees: Sequence[PyTree], auxiliary: Keyed) -> tuple[Array, Arrays]:
        """The flat output, and the groups' arguments. Variables that are left out count as zero."""
        dtype, pairs = self.variables[0].layout.dtype, zip(self.keys, self.lifted, strict=True)
        own = [auxiliary.get(key, varying(jnp.zeros(mask.shape, dtype))) for key, mask in pairs]
        return _evaluate(self.function, list(trees), own, self.lifted)

    def at(self, z: Array, auxiliary: Keyed) -> tuple[Array, Arrays]:
        return self([variable.tree(z) for variable in self.variables], auxiliary)

    def _arguments(self, index: int, z: Array, auxiliary: Keyed) -> Array:
        return self.at(z, auxiliary)[1][index]

    @property
    def epigraphs(self) -> tuple[ConeConstraint, ...]:
        found: list[ConeConstraint] = []
        for index, g in enumerate(self.groups):
            earlier = zip(found, self.groups, strict=False)
            mask = (self.real[index] if g.cone.polyhedral else True) & self.lifted[index][None]
            constraint = ConeConstraint(
                self.keys[index],
                self.variables[g.player].span,
                functools.partial(self._arguments, index),
                g.cone(g.shape, mask),
                inner=tuple(c for c, h in earlier if h.player == g.player and h.rank < g.rank),
                epigraph=True,
                curvature=Curvature.NONE if g.entrywise else Curvature.DENSE,
                entrywise=g.entrywise,
                steady=g.steady,
            )
            found.append(constraint)
        return tuple(found)

    def operator(self, multipliers: Array, signs: tuple[float, ...]) -> Operator:
        """Of the outputs' weighted sum, which players with the sign −1 maximise."""
        of_key = {key: signs[g.player] for key, g in zip(self.keys, self.groups, strict=True)}

        def function(trees: Blocks, auxiliary: Keyed) -> tuple[Array, Blocks, Keyed]:
            gradient = jax.value_and_grad(lambda *w: multipliers @ self(*w)[0], (0, 1))
            value, (blocks, costs) = gradient(trees, auxiliary)
            return value, signed(blocks, signs), {k: of_key[k] * v for k, v in costs.items()}

        return Operator(function, tuple(v.layout for v in self.variables), signs, self.epigraphs)
