"""Lower the F of a variational inequality."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..model.builder import Builder
from ..model.constraint import Keyed, zero_variables
from ..model.operator import Blocks, Function, Operator
from ..model.variable import Variable
from ..numerics import finite_or_zero, probe, tiny
from ..reductions import total
from ..trace.layout import Layout, PyTree, with_arrays
from ..trace.program import Traced, trace


def trace_field(F: Callable[..., PyTree], name: str, variables: tuple[PyTree], args: Any) -> Traced:
    traced = trace(lambda *inputs: with_arrays(F(*inputs), f"{name}(x)"), variables, args)
    both = traced.program.output, variables[0]
    if Layout.of(both[0], None) != Layout.of(both[1], None):
        found, wanted = jax.tree.map(jnp.shape, both)
        raise ValueError(f"{name} must return a result shaped like x0, {wanted}, not {found}")
    return traced


def without_value(operator: Operator) -> Operator:
    """The same field, which is no gradient, and with a measure of work in its value's place.

    Far out along a ray, F is small beside its terms even if no solution exists. A value would show
    that, and so does the work of a force that F has nearer home.
    """
    home = lax.optimization_barrier(abs(probe(jnp.zeros(operator.size, operator.layouts[0].dtype))))
    force = operator.lifted(home, zero_variables(operator.epigraphs, home))[1]
    force = lax.stop_gradient(jnp.minimum(finite_or_zero(abs(force)), 1 / tiny(force)))

    def with_work(function: Function) -> Function:
        def working(blocks: Blocks, auxiliary: Keyed) -> tuple[Array, Blocks, Keyed]:
            value, field, costs = function(blocks, auxiliary)
            z, here = (operator.flatten(*lax.stop_gradient(v)) for v in (blocks, field))
            return total((force + abs(here)) * (1 + abs(z))) + 0 * value, field, costs

        return working

    if (softness := operator.softness) is not None:
        heated = softness.heated
        softness = softness._replace(heated=lambda temperatures: with_work(heated(temperatures)))
    function = with_work(operator.function)
    return dataclasses.replace(operator, function=function, signs=None, softness=softness)


@jax.jit  # so that it is traced once, however many loops call it
def _leaves(F: Traced, own: list[Array]) -> list[Array]:
    return [jnp.asarray(leaf, own[0].dtype) for leaf in jax.tree.leaves(F(own))]


def lower_field(builder: Builder, F: Traced, variables: Sequence[Variable], _: bool) -> Operator:
    """F is zero for any entries that the sets have added to the user's."""
    layouts = tuple(block.layout for block in builder.blocks)
    count = len(variables[0].layout.shapes)

    def function(blocks: Blocks, _: Keyed) -> tuple[Array, Blocks, Keyed]:
        leaves = jax.tree.leaves(blocks)
        field = _leaves(F, leaves[:count])
        field += map(jnp.zeros_like, leaves[len(field) :])
        return jnp.zeros((), layouts[0].dtype), (layouts[0].structure.unflatten(field), None), {}

    return without_value(Operator(function, layouts, None))
