"""Lower a user's function: f to an operator, and a `Constraint`'s g to inequalities."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..cones.polyhedral import NonNegativeCone
from ..model.builder import Builder
from ..model.constraint import ConeConstraint, Curvature, Keyed
from ..model.operator import Blocks, Operator, signed
from ..model.variable import Variable
from ..trace.layout import Layout
from ..trace.program import Traced, trace
from .audit import KinkAudit
from .expression import Expression, survey
from .lifting import Lifting

_SIGNS = 1.0, -1.0  # x minimises and y maximises

trace_atoms = functools.partial(trace, analyse=Lifting)


def _expression(builder: Builder, function: Traced, variables: Sequence[Variable]) -> Expression:
    # Any point will do. The barrier keeps XLA from folding constants, slowly.
    ones = (lax.optimization_barrier(jnp.ones(v.layout.size, v.layout.dtype)) for v in variables)
    trees = [variable.layout.unflatten(z) for variable, z in zip(variables, ones, strict=True)]
    masks = survey(lax.stop_gradient(function), trees, builder.cautious)
    return Expression(function, variables, [builder.key() for _ in masks[0]], *masks)


@jax.jit
def _as_written(function: Traced, blocks: Blocks, _: Keyed) -> tuple[Array, Blocks, Keyed]:
    dtype = jax.tree.leaves(blocks)[0].dtype
    value, gradient = jax.value_and_grad(lambda v: jnp.asarray(function(*v), dtype))(blocks)
    return value, signed(gradient, _SIGNS), {}


def lower_saddle_function(
    builder: Builder, f: Traced, variables: Sequence[Variable], lifts: bool
) -> Operator:
    """Its kinks stay as they are written unless the method `lifts` them."""
    layouts = tuple(variable.layout for variable in variables)
    if f.program.analysis.kinks:
        expression = _expression(builder, f, variables)
        builder.audits.append(KinkAudit(expression, _SIGNS, lifts))
        if lifts:
            return expression.operator(jnp.ones(1, layouts[0].dtype), _SIGNS)
    return Operator(functools.partial(_as_written, f), layouts, _SIGNS)


def lower_inequalities(
    builder: Builder, g: Traced, variable: Variable, size: int
) -> ConeConstraint:
    constrain = functools.partial(builder.constrain, variable, curvature=Curvature.DENSE)
    cone, output = NonNegativeCone((1, size)), Layout.of(g.program.output, variable.layout.dtype)
    if not size or not g.program.analysis.kinks:
        return constrain(lambda z, _: output.flatten(g(variable.tree(z))), cone)
    expression = _expression(builder, g, [variable])
    rows = constrain(lambda *w: expression.at(*w)[0], cone, inner=expression.epigraphs)
    builder.audits.append(KinkAudit(expression, (1.0,), True, rows.key))
    return rows
