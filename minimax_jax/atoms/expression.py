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
from ..numerics import if_any, join, varying
from ..reductions import column_sums
from ..trace.graph import Step
from ..trace.layout import Layout, PyTree
from ..trace.program import Traced
from .fences import fencing
from .kink import Kink, Levels
from .lifting import Lifting
from .softness import Rule, heating
from .ties import one_sided

Arrays = Sequence[Array]


class Group(NamedTuple):
    rank: int  # zero if there are no lifted kinks inside these
    player: int
    depth: int
    cone: type[Cone]
    entrywise: bool
    steady: bool
    levels: Levels | None
    kinks: tuple[Kink, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        return self.depth, sum(kink.shape[1] for kink in self.kinks)

    @property
    def spans(self) -> list[slice]:
        ends = itertools.accumulate(kink.shape[1] for kink in self.kinks)
        return [slice(end - k.shape[1], end) for k, end in zip(self.kinks, ends, strict=True)]


def groups_of(lifting: Lifting) -> list[Group]:
    members: dict[Group, list[Kink]] = {}
    for k in lifting.kinks:
        facts = k.player, k.depth, k.cone, lifting.is_direct(k), lifting.is_steady(k), k.levels
        members.setdefault(Group(lifting.ranks[k.step], *facts), []).append(k)
    groups = (group._replace(kinks=tuple(kinks)) for group, kinks in members.items())
    return sorted(groups, key=lambda group: group.rank)


def level_count(function: Traced, player: int) -> int:
    """How many hidden entries the player's lifted kinks need."""
    kinks = function.program.analysis.kinks if function.program.analyse else ()
    return sum(kink.levels.size for kink in kinks if kink.levels and kink.player == player)


def least(kink: Kink, t: Array, dual: Array | None = None) -> Array:
    """With the dual's slope, or the shortest subgradient. An argument at −∞ is absent."""
    cone = kink.cone(t.shape, t != -jnp.inf if kink.cone.polyhedral else None)
    return least_variable(cone, cone.masked(t), dual)[0]


class Pass(NamedTuple):
    output: Array  # flat
    arguments: Arrays
    levels: Arrays  # for each player


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["traced", "tables", "temperatures"],
    meta_fields=[],
)
@dataclasses.dataclass(frozen=True)
class Function:
    """A user's function in its canonical spelling."""

    traced: Traced
    tables: Sequence[Arrays]
    temperatures: Array | None = None  # of its log-sum-exps

    @property
    def lifting(self) -> Lifting:
        return self.traced.program.analysis  # type: ignore[no-any-return]

    @property
    def is_as_written(self) -> bool:
        return not self.lifting.tables and self.temperatures is None

    def held(self, variables: Sequence[PyTree]) -> "Function":
        """What to differentiate at this point: with all that only follows the variables fixed."""
        return self

    def output(self, variables: Sequence[PyTree], rule: Rule | None = None) -> Array:
        inputs, constants = self.traced.inputs(variables), self.traced.constants
        rules = [rule] if rule else []
        if self.temperatures is not None:
            rules.append(heating(self.lifting.log_sum_exps, self.temperatures))
        outputs = self.lifting.evaluate(inputs, constants, self.tables, *rules)
        return Layout.of(outputs, jax.tree.leaves(variables)[0].dtype).flatten(outputs)

    def run(
        self,
        variables: Sequence[PyTree],
        stand_in: Callable[..., Array],
        data: Sequence[Arrays],
        levels: Sequence[Array | None] = (None, None),
        others: Rule | None = None,
    ) -> Pass:
        """With `stand_in(kink, t, *its columns of the data)` for each kink, and the rule `others`.

        A player without `levels` gets the best ones.
        """
        groups, like = groups_of(self.lifting), jax.tree.leaves(variables)[0]
        places = {
            k: (i, s) for i, g in enumerate(groups) for k, s in zip(g.kinks, g.spans, strict=True)
        }
        seen, used = {}, [list[Array]() for _ in variables]

        def rule(step: Step, operands: list[Any]) -> list[Any] | None:
            if (kink := self.lifting.lifted.get(step)) is None:
                return others and others(step, operands)
            pairs = zip(operands, step.operands, strict=True)
            operands = [jnp.asarray(v, like.dtype if old.is_real else None) for v, old in pairs]
            if kink.levels:
                given, start = levels[kink.player], sum(v.size for v in used[kink.player])
                own = kink.levels.best(*operands) if given is None else given[start:]
                used[kink.player].append(own[: kink.levels.size])
                operands.append(used[kink.player][-1])
            seen[kink], (index, span) = kink.arguments(*operands).astype(like.dtype), places[kink]
            a = stand_in(kink, seen[kink], *(arrays[index][..., span] for arrays in data))
            a = kink.levels.total(a, operands[-1]) if kink.levels else a
            return [(kink.sign * a).astype(step.result.aval.dtype).reshape(step.result.shape)]

        output = self.output(variables, rule)
        arguments = [jnp.concatenate([seen[kink] for kink in g.kinks], 1) for g in groups]
        return Pass(output, arguments, [join(own, like) for own in used])


@jax.jit  # so that it is traced once, however many loops call it
def _evaluate(
    function: Function, variables: Sequence[PyTree], levels: Any, auxiliary: Arrays, lifted: Arrays
) -> Pass:
    def stand_in(kink: Kink, t: Array, variable: Array, is_lifted: Array) -> Array:
        if not kink.cone.of_matrices:
            return jnp.where(is_lifted, variable, least(kink, t))
        # Nearly always all are lifted, and no eigenvalues are needed.
        fixed, none = lax.stop_gradient(t), (jnp.zeros_like(t[0]), jnp.zeros_like(t))
        value, slope = if_any(
            ~is_lifted.all(), lambda: least_variable(kink.cone(t.shape), fixed), lambda: none
        )
        return jnp.where(is_lifted, variable, value + column_sums(slope * (t - fixed)))

    def run(variables: Sequence[PyTree]) -> Pass:
        def tight(rule: Rule) -> Pass:
            return function.run(lax.stop_gradient(variables), least, (), others=rule)

        fence = fencing(steps, tight) if (steps := function.lifting.fenced) else None
        return function.run(variables, stand_in, (auxiliary, lifted), levels, fence)

    return one_sided(run, variables) if function.lifting.breaks_ties(True) else run(variables)  # type: ignore[no-any-return]


@dataclasses.dataclass(frozen=True)
class Expression:
    function: Function
    variables: Sequence[Variable]  # one for each player
    levels: Sequence[Variable | None]  # the same, for their hidden entries
    keys: Sequence[int]  # of the groups' constraints
    real: Arrays
    lifted: Arrays

    @functools.cached_property
    def groups(self) -> list[Group]:
        return groups_of(self.function.lifting)

    def __call__(self, trees: Sequence[PyTree], levels: Any, auxiliary: Keyed) -> Pass:
        """Auxiliary variables that are left out count as zero."""
        dtype, pairs = self.variables[0].layout.dtype, zip(self.keys, self.lifted, strict=True)
        own = [auxiliary.get(key, varying(jnp.zeros(mask.shape, dtype))) for key, mask in pairs]
        return _evaluate(self.function, list(trees), list(levels), own, self.lifted)  # type: ignore[no-any-return]

    def held(self, trees: Sequence[PyTree]) -> "Expression":
        return dataclasses.replace(self, function=self.function.held(trees))

    def at(self, z: Array, auxiliary: Keyed) -> Pass:
        levels = [own and z[own.span] for own in self.levels]
        return self([variable.tree(z) for variable in self.variables], levels, auxiliary)

    def settled(self, z: Array) -> Array:
        """With the best levels."""
        found = self.function.run([variable.tree(z) for variable in self.variables], least, ())
        for own, values in zip(self.levels, found.levels, strict=True):
            z = z.at[own.span].set(jnp.where(jnp.isfinite(values), values, 0)) if own else z
        return z

    def span(self, player: int) -> slice:
        """The entries of z that its kinks may read."""
        variable = self.variables[player]
        return slice(variable.start, (self.levels[player] or variable).span.stop)

    def _arguments(self, index: int, z: Array, auxiliary: Keyed) -> Array:
        return self.at(z, auxiliary).arguments[index]

    @functools.cached_property
    def epigraphs(self) -> tuple[ConeConstraint, ...]:
        found: list[ConeConstraint] = []
        for index, g in enumerate(self.groups):
            earlier = zip(found, self.groups, strict=False)
            mask = (self.real[index] if g.cone.polyhedral else True) & self.lifted[index][None]
            constraint = ConeConstraint(
                self.keys[index],
                self.span(g.player),
                functools.partial(self._arguments, index),
                g.cone(g.shape, mask),
                inner=tuple(c for c, h in earlier if h.player == g.player and h.rank < g.rank),
                epigraph=True,
                curvature=Curvature.NONE if g.entrywise else Curvature.DENSE,
                entrywise=g.entrywise,
                steady=g.steady,
                mutual=not g.steady and self.function.lifting.is_mutual,
                bent=not g.steady and bool(self.function.lifting.curves),
                bends_inner=g.rank > 0 and bool(self.function.lifting.curves),
                balanced=g.levels.balanced if g.levels else None,
            )
            found.append(constraint)
        return tuple(found)

    def separated(self, blocks: Blocks, layouts: Sequence[Layout]) -> tuple[Blocks, Blocks]:
        """The user's variables and the hidden entries. A block that has any is a pair of both."""
        own = zip(blocks, layouts, self.variables, strict=True)
        pairs = [
            v if layout.size > variable.layout.size else (v, None) for v, layout, variable in own
        ]
        return tuple(tree for tree, _ in pairs), tuple(levels for _, levels in pairs)

    def operator(
        self, multipliers: Array, signs: tuple[float, ...], layouts: Sequence[Layout]
    ) -> Operator:
        """Of the outputs' weighted sum, which players with the sign −1 maximise."""
        of_key = {key: signs[g.player] for key, g in zip(self.keys, self.groups, strict=True)}

        def function(blocks: Blocks, auxiliary: Keyed) -> tuple[Array, Blocks, Keyed]:
            held = self.held(self.separated(blocks, layouts)[0])

            def total(blocks: Blocks, auxiliary: Keyed) -> Array:
                return multipliers @ held(*self.separated(blocks, layouts), auxiliary).output

            value, (field, costs) = jax.value_and_grad(total, (0, 1))(blocks, auxiliary)
            return value, signed(field, signs), {k: of_key[k] * v for k, v in costs.items()}

        return Operator(function, tuple(layouts), signs, self.epigraphs)
