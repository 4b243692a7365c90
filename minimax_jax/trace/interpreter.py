"""Evaluate a jaxpr equation by equation, with the chance to replace some of them."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

Rule = Callable[[JaxprEqn, Sequence[Any]], list[Any]]


def bind(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Apply an equation's operation to new operands."""
    primitive: Any = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return result if primitive.multiple_results else [result]


def interpret(closed: ClosedJaxpr, operands: Sequence[Any], rule: Rule) -> list[Any]:
    """The jaxpr's results, with `rule` in the place of `bind`."""
    return walk(closed.jaxpr, [*closed.consts, *operands], rule)


def walk(jaxpr: Jaxpr, inputs: Sequence[Any], rule: Rule) -> list[Any]:
    """The same for an open jaxpr, whose `inputs` begin with what it closes over."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, rule(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)
