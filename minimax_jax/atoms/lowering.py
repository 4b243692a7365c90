"""Lower a user's function: f to an operator, and a `Constraint`'s g to inequalities."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..cones.polyhedral import NonNegativeCone
from ..model.builder import Builder
from ..model.constraint import ConeConstraint, Curvature, Keyed
from ..model.operator import Blocks, Operator, Softness, signed
from ..model.variable import Variable
from ..trace.layout import Layout, PyTree
from ..trace.program import Traced, trace
from .audit import KinkAudit
from .expression import Expression, Function, level_count
from .lifting import Lifting
from .softness import gauge
from .survey import survey
from .ties import one_sided

_SIGNS = 1.0, -1.0  # x minimises and y maximises

trace_atoms = functools.partial(trace, analyse=Lifting)


def _anywhere(variables: Sequence[Variable]) -> list[PyTree]:
    # The barrier keeps XLA from folding constants, slowly.
    ones = (lax.optimization_barrier(jnp.ones(v.layout.size, v.layout.dtype)) for v in variables)
    return [variable.layout.unflatten(z) for variable, z in zip(variables, ones, strict=True)]


def canonical(traced: Traced, trees: Sequence[PyTree]) -> Function:
    inputs = traced.inputs(trees)  # the variables are never read
    return Function(traced, traced.program.analysis.tabulate(inputs, traced.constants))


def _expression(
    builder: Builder, function: Function, variables: Sequence[Variable], lifts: bool = True
) -> tuple[Expression, Sequence[Array]]:
    """Also the columns that have a weight."""
    real = present = lifted = ()
    if function.lifting.kinks:
        real, present, lifted = survey(lax.stop_gradient(function), _anywhere(variables))
    counts = (lifts * level_count(function.traced, player) for player in range(len(variables)))
    levels = list(map(builder.hide, variables, counts))
    expression = Expression(
        function, variables, levels, [builder.key() for _ in real], real, lifted
    )
    builder.settlers += [expression.settled] * any(levels)
    return expression, present


@jax.jit
def _unlifted(function: Function, blocks: Blocks, _: Keyed) -> tuple[Array, Blocks, Keyed]:
    dtype, function = jax.tree.leaves(blocks)[0].dtype, function.held(blocks)

    def value_at(variables: Blocks) -> Array:
        if function.lifting.breaks_ties(False):
            return one_sided(function.output, variables)[0]  # type: ignore[no-any-return]
        if not function.is_as_written:
            return function.output(variables)[0]
        return jnp.asarray(function.traced(*variables), dtype)

    value, gradient = jax.value_and_grad(value_at)(blocks)
    return value, signed(gradient, _SIGNS), {}


def lower_saddle_function(
    builder: Builder, f: Traced, variables: Sequence[Variable], lifts: bool
) -> Operator:
    function = canonical(f, [variable.layout.abstract() for variable in variables])
    return lower_function(builder, function, variables, lifts)[0]


def lower_function(
    builder: Builder, function: Function, variables: Sequence[Variable], lifts: bool
) -> tuple[Operator, Callable[[Function], Operator]]:
    """Its kinks stay as they are written unless the method `lifts` them.

    Also returns the way to the operator of a copy of the function with other data.
    """
    layouts = tuple(block.layout for block in builder.blocks)
    expression, present = _expression(builder, function, variables, lifts)
    if expression.groups:
        builder.audits.append(KinkAudit(expression, present, _SIGNS, lifts))
    hidden = any(a.size > b.layout.size for a, b in zip(layouts, variables, strict=True))

    def operator(copy: Function) -> Operator:
        if hidden or (lifts and expression.groups):
            one = jnp.ones(1, layouts[0].dtype)
            return dataclasses.replace(expression, function=copy).operator(one, _SIGNS, layouts)
        return Operator(functools.partial(_unlifted, copy), layouts, _SIGNS)

    if not (found := function.lifting.log_sum_exps):
        return operator(function), operator

    def measured(blocks: Blocks) -> Array:
        trees = expression.separated(blocks, layouts)[0]
        return gauge(found, lambda rule: function.output(trees, rule)[0], jax.tree.leaves(trees)[0])

    def heated(temperatures: Array) -> Any:
        return operator(dataclasses.replace(function, temperatures=temperatures)).function

    softness = Softness(len(found), heated, measured)
    return dataclasses.replace(operator(function), softness=softness), operator


def lower_inequalities(
    builder: Builder, g: Traced, variable: Variable, size: int
) -> ConeConstraint:
    cone, output = NonNegativeCone((1, size)), Layout.of(g.program.output, variable.layout.dtype)
    if not size or g.program.analysis.is_as_written:
        rows = lambda z, _: output.flatten(g(variable.tree(z)))  # noqa: E731
        return builder.constrain(variable, rows, cone, curvature=Curvature.DENSE)
    expression, present = _expression(
        builder, canonical(g, [variable.layout.abstract()]), [variable]
    )
    constraint = ConeConstraint(
        builder.key(),
        expression.span(0),
        lambda *w: expression.at(*w).output,
        cone,
        expression.epigraphs,
        curvature=Curvature.DENSE,
        bends_inner=bool(g.program.analysis.curves),
    )
    if expression.groups:
        builder.audits.append(KinkAudit(expression, present, (1.0,), True, constraint.key))
    return constraint
