"""Turn a problem with worst cases into one without: their multipliers join the variables.

A player who gains from a lower worst case also gains from a lower dual form, and so minimises that.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..atoms.lowering import trace_atoms
from ..atoms.monotony import may_fall
from ..inputs import Inputs
from ..numerics import join
from ..sets.base import Intersection, Reals, Set, is_set
from ..sets.catalogue import Box, Constraint, Equality
from ..trace.layout import Layout, PyTree
from ..trace.program import Traced, trace
from ..unstable import dce_jaxpr
from .extended import Extended, OnWhole, Rising
from .primitive import support
from .substitution import Result, Substituted, has_worst_case

Pair = tuple[PyTree, PyTree]
_BOTH = 0, 1


def _pruned(function: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    """Without the steps that its result does not need, which an analysis would still see."""
    closed, output = jax.make_jaxpr(function, return_shape=True)(*inputs)
    jaxpr = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)[0]
    results = jax.core.eval_jaxpr(jaxpr, closed.consts, *jax.tree.leaves(inputs))
    return jax.tree.unflatten(jax.tree.structure(output), results)


def _robust_constraints(inputs: Inputs, replace: Callable[..., Set]) -> list[PyTree]:
    """The sets, with `replace(place, g, player, the leaves that it reads)` for each of those."""

    def walk(player: int, path: tuple[Any, ...], sets: PyTree, numbers: PyTree) -> PyTree:
        def one(keys: tuple[Any, ...], member: Set, own: PyTree) -> Set:
            place = *path, *keys
            if isinstance(member, Intersection):
                sides = enumerate((member._first, member._second))
                return Intersection(*(walk(player, (*place, k), side, own) for k, side in sides))
            robust = isinstance(member, Constraint) and has_worst_case(member.g.program.jaxpr)
            return replace(place, member.g, player, jax.tree.leaves(own)) if robust else member  # type: ignore[attr-defined]

        return jax.tree.map_with_path(one, sets, numbers, is_leaf=is_set)

    numbered = (v.structure.unflatten(range(len(v.shapes))) for v in inputs.layouts)
    return list(map(walk, _BOTH, [(0,), (1,)], inputs.sets, numbered))


class _Site(NamedTuple):
    """f or a constraint."""

    function: Substituted
    leaves: dict[int, Sequence[int]]  # that it reads, of each of its players
    spans: dict[int, slice]  # of their multipliers


class _Call(NamedTuple):
    """A site, during a trace."""

    site: _Site
    variables: list[PyTree]
    multipliers: list[Array]
    data: Any

    def result(self) -> Result:
        return self.site.function(self.variables, self.multipliers, self.data)

    def rows(self, player: int, kind: str) -> Array:
        return getattr(self.result(), kind)[list(self.site.leaves).index(player)]  # type: ignore[no-any-return]

    def falls(self) -> Array:
        return may_fall(self.data[0], self.variables, support.name)


class Reduction:
    """A player's variable becomes a pair of that and the multipliers, if it has any."""

    def __init__(self, inputs: Inputs) -> None:
        self._old, self._dtype = inputs, inputs.layouts[0].dtype
        self._signed: tuple[list[bool], ...] = [], []
        self._sites: dict[Hashable, _Site] = {}

        def register(place: Hashable, g: Traced, player: int, leaves: Sequence[int]) -> Set:
            self._add(place, g, {player: leaves})
            return Reals()

        _robust_constraints(inputs, register)
        if self._sites or has_worst_case(inputs.function.program.jaxpr):
            every = {player: range(len(inputs.layouts[player].shapes)) for player in _BOTH}
            self._add("f", inputs.function, dict(every))

    @property
    def dualises(self) -> bool:
        return any(site.function.dualises for site in self._sites.values())

    def _anywhere(self, player: int) -> list[Any]:
        return [jnp.zeros(shape, self._dtype) for shape in self._old.layouts[player].shapes]

    def _add(self, place: Hashable, function: Traced, leaves: dict[int, Sequence[int]]) -> None:
        def anywhere() -> list[PyTree]:
            return [[self._anywhere(player)[k] for k in own] for player, own in leaves.items()]

        substituted, spans = Substituted(function, anywhere), {}
        for owner, player in enumerate(leaves):
            start = len(self._signed[player])
            self._signed[player].extend(substituted.signs(owner))
            spans[player] = slice(start, len(self._signed[player]))
        self._sites[place] = _Site(substituted, leaves, spans)

    def _layout(self, player: int) -> Layout:
        return self._old.layouts[player].extended(len(self._signed[player]))

    def _traced(
        self, players: Sequence[int], sites: Sequence[_Site], read: Any, tracer: Any = trace_atoms
    ) -> Traced:
        """`read` of the sites' calls, as a function of these players' new variables."""

        def function(*inputs: PyTree) -> PyTree:
            leaves = {k: [*self._anywhere(k), jnp.zeros(len(self._signed[k]))] for k in _BOTH}
            for player, given in zip(players, map(jax.tree.leaves, inputs), strict=False):
                leaves[player][: len(given)] = given

            def call(site: _Site, data: Any) -> _Call:
                variables = [
                    [leaves[player][k] for k in own] for player, own in site.leaves.items()
                ]
                multipliers = [leaves[player][-1][span] for player, span in site.spans.items()]
                return _Call(site, variables, multipliers, data)

            return read(list(map(call, sites, inputs[-1])))

        abstract = tuple(self._layout(player).abstract() for player in players)
        data = [site.function.data for site in sites]
        return tracer(functools.partial(_pruned, function), abstract, (data,))  # type: ignore[no-any-return]

    def _function(self, place: Hashable) -> Traced:
        site = self._sites[place]
        tracer = functools.partial(trace, analyse=site.function.function.program.analyse)
        return self._traced(list(site.leaves), [site], lambda own: own[0].result().output, tracer)

    def _rows(self, player: int, kind: str) -> Traced:
        def read(calls: Sequence[_Call]) -> Array:
            return join([call.rows(player, kind) for call in calls], jnp.zeros(0, self._dtype))

        sites = (site for site in self._sites.values() if site.function.dualises)
        return self._traced([player], [site for site in sites if player in site.leaves], read)

    def _sets(self, player: int, own: PyTree) -> Set:
        signed, others = self._signed[player], list[Set]()
        for kind, holder in (("inequalities", Constraint), ("equalities", Equality)):
            if (rows := self._rows(player, kind)).program.output.size:
                others.append(holder._of(rows))
        if player == 0 and (sites := [s for s in self._sites.values() if s.function.dualises]):
            falls = lambda calls: jnp.array([call.falls() for call in calls]).any()  # noqa: E731
            others.append(Rising(self._traced(_BOTH, sites, falls, trace)))
        lower = np.where(signed, 0, -np.inf).astype(self._dtype)
        return Extended(
            own, Box(lower, None) if any(signed) else Reals() if signed else None, others
        )

    def apply(self, starts: Pair) -> tuple[Inputs, Pair]:
        def widened(place: Hashable, *_: Any) -> Set:
            return OnWhole(Constraint._of(self._function(place)))

        if not self._sites:
            return self._old, starts
        inputs = dataclasses.replace(
            self._old,
            function=self._function("f"),
            sets=tuple(map(self._sets, _BOTH, _robust_constraints(self._old, widened))),  # type: ignore[arg-type]
            layouts=tuple(map(self._layout, _BOTH)),  # type: ignore[arg-type]
        )
        pairs = zip(starts, self._signed, strict=True)
        x, y = ((v, np.zeros(len(s), self._dtype)) if s else v for v, s in pairs)
        return inputs, (x, y)

    def restore(self, pair: Pair) -> Pair:
        return tuple(v[0] if signed else v for v, signed in zip(pair, self._signed, strict=True))
