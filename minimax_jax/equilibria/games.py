"""Lower the losses of a Nash game, by the function of Nikaido and Isoda."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..atoms.expression import Function
from ..atoms.lifting import Lifting
from ..atoms.lowering import canonical, lower_function
from ..atoms.softness import Rule
from ..model.builder import Builder
from ..model.operator import Operator
from ..model.variable import Variable
from ..numerics import split
from ..trace.graph import Graph
from ..trace.layout import PyTree
from ..trace.program import Traced, trace
from .deviations import with_deviations
from .inequalities import without_value


class _Lifting(Lifting):
    is_as_written = False  # so equal constants, whose steps its graph has merged, must stay equal


@dataclasses.dataclass(frozen=True)
class _Analysis:
    leaves: tuple[int, ...]  # of each player

    def __call__(self, graph: Graph) -> Lifting:
        if graph.has_hidden_data:
            raise TypeError("losses must not use a mutable array, which hides whose data it holds")
        return _Lifting(with_deviations(graph, self.leaves), players=frozenset([0]))


def trace_losses(losses: Callable[..., Any], name: str, variables: tuple[Any], args: Any) -> Traced:
    (players,) = variables
    if not isinstance(players, tuple | list):
        raise TypeError(
            "x0 must be a tuple with a start for each player. If each has one entry of an array "
            "or of a list of numbers, write tuple(x0)."
        )
    leaves = tuple(len(jax.tree.leaves(start)) for start in players)
    traced = trace(losses, variables, args, _Analysis(leaves))
    output, count = traced.program.output, len(players)
    each = output if isinstance(output, tuple | list) else [output]
    shapes = [getattr(loss, "shape", None) for loss in each]
    if shapes != ([()] * count if each is output else [(count,)]):
        raise ValueError(
            f"{name} must return a scalar for each of the {count} players, in a tuple or an array, "
            f"but it returned shape {jax.tree.map(jnp.shape, output)}"
        )
    for loss in each:
        if jnp.issubdtype(loss.dtype, jnp.complexfloating) or loss.dtype == bool:
            raise TypeError(f"{name} must return real numbers, but it returned {loss.dtype}")
    return traced


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["traced", "tables", "temperatures", "rivals"],
    meta_fields=[],
)
@dataclasses.dataclass(frozen=True)
class _Deviation(Function):
    """The sum of the losses, if each player alone leaves the point `rivals`."""

    rivals: PyTree = None  # None while they follow

    is_as_written = False

    def held(self, variables: Sequence[PyTree]) -> Function:
        return dataclasses.replace(self, rivals=variables[0]) if self.rivals is None else self

    def output(self, variables: Sequence[PyTree], rule: Rule | None = None) -> Array:
        rivals = variables[0] if self.rivals is None else self.rivals
        return super().output([variables[0], rivals], rule).sum(keepdims=True)


def lower_game(
    builder: Builder, losses: Traced, variables: Sequence[Variable], lifts: bool
) -> Operator:
    x = variables[0]
    function = _Deviation(losses, canonical(losses, [x.layout.abstract()] * 2).tables)
    operator, rebuilt = lower_function(builder, function, variables, lifts)
    held = lambda z: rebuilt(function.held([x.tree(z)])).function  # noqa: E731
    return without_value(dataclasses.replace(operator, held=held))


@jax.jit
def losses_at(losses: Traced, x: PyTree) -> PyTree:
    """In the canonical spelling, whose derivatives are finite at the tips of norms."""
    shapes, structure = jax.tree.flatten(losses.program.output)
    flat = canonical(losses, [x, x]).output([x, x])
    return jax.tree.unflatten(structure, split(flat, [loss.shape for loss in shapes]))
