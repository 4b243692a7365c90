"""The forward pass over a jaxpr, which every evaluation and analysis of one is a rule for."""

from collections.abc import Callable, Sequence
from typing import Any

from ..unstable import JaxprEqn, Literal

Rule = Callable[[JaxprEqn, Sequence[Any]], list[Any]]


def bind(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Apply an equation's operation to new operands."""
    primitive: Any = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return result if primitive.multiple_results else [result]


def interpret(
    jaxpr: Any, inputs: Sequence[Any], rule: Rule, known: Callable[[Any], Any] = lambda v: v
) -> list[Any]:
    """The jaxpr's results, with `rule` in the place of `bind`, and `known` applied to constants.

    The `inputs` may begin with what it closes over, in place of any `consts` of its own.
    """
    closed, jaxpr = jaxpr, getattr(jaxpr, "jaxpr", jaxpr)
    if len(inputs) < len(jaxpr.constvars) + len(jaxpr.invars):
        inputs = [*map(known, closed.consts), *inputs]
    values = dict(zip(map(id, [*jaxpr.constvars, *jaxpr.invars]), inputs, strict=True))
    last_use = {id(atom): equation for equation in jaxpr.eqns for atom in equation.invars}
    last_use.update((id(atom), None) for atom in jaxpr.outvars)

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [known(a.val) if isinstance(a, Literal) else values[id(a)] for a in atoms]

    for equation in jaxpr.eqns:
        results = rule(equation, read(equation.invars))
        values.update(zip(map(id, equation.outvars), results, strict=True))
        for atom in equation.invars:  # a long chain's patterns would not all fit in memory
            if last_use[id(atom)] is equation:
                values.pop(id(atom), None)
    return read(jaxpr.outvars)
