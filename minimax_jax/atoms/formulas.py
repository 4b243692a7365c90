"""An entrywise function of one array t, apart from its graph, to be evaluated at any points."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..numerics import varying
from ..trace.graph import Step, Value, ancestors
from ..trace.primitives import Kind
from .facts import COPIES_ITS_OPERAND, Facts
from .loops import shielded

_ARITHMETIC = Kind.ANALYTIC | Kind.TERM | Kind.NEGATE | Kind.SCALE | Kind.CAST | Kind.BROADCAST
_FUNCTIONS: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(("broadcast", *COPIES_ITS_OPERAND), lambda v: v),
    "shielded": shielded,
    "logaddexp": jnp.logaddexp,
    "stop_gradient": lax.stop_gradient,
}


class Operation(NamedTuple):
    name: str
    kind: Kind
    operands: tuple[int, ...]  # by their nodes
    primitive: Any = None
    params: tuple[tuple[str, Any], ...] = ()

    @classmethod
    def of(cls, step: Step, operands: tuple[int, ...]) -> "Operation":
        name = "broadcast" if step.kind is Kind.BROADCAST else step.name
        if name in _FUNCTIONS:
            return cls(name, step.kind, operands)
        params = {k: None if "sharding" in k else v for k, v in step.params.items()}
        return cls(name, step.kind, operands, step.equation.primitive, tuple(params.items()))

    def __call__(self, *operands: Array) -> Array:
        arrays = varying(jnp.broadcast_arrays(*operands))
        if self.primitive is None:
            return _FUNCTIONS[self.name](*arrays)
        return self.primitive.bind(*arrays, **dict(self.params))


@dataclasses.dataclass(frozen=True)
class Formula:
    """Its nodes are t, then the leaves, which are data, and then the operations' results.

    Equal formulas share their traces, however often a Python loop repeats them.
    """

    dtypes: tuple[Any, ...]  # of t and the leaves
    operations: tuple[Operation, ...]
    outputs: tuple[int, ...]

    def nodes(self, t: Array | None, leaves: Sequence[Any]) -> list[Any]:
        """Without t, those that depend on it are None."""
        pairs = zip([t, *leaves], self.dtypes, strict=True)
        found = [v if v is None else jnp.asarray(v, dtype) for v, dtype in pairs]
        for operation in self.operations:
            operands = [found[k] for k in operation.operands]
            known = [v for v in operands if v is not None]
            found.append(operation(*known) if len(known) == len(operands) else None)
        return found

    def __call__(self, t: Array, leaves: Sequence[Any]) -> list[Array]:
        nodes = self.nodes(t, leaves)
        return [nodes[k] for k in self.outputs]


def _steps_to(outputs: Sequence[Value], facts: Facts) -> list[Step]:
    """From the outputs' base. Arithmetic on the data comes too, so that δ and 2δ stay related."""
    base = facts[outputs[0]].base

    def within(value: Value) -> bool:
        if value.players or value.step is None:
            return value is not base and facts[value].base is base
        step = value.step
        return step.kind in _ARITHMETIC and value.is_real and facts.is_entrywise(step)

    return ancestors(outputs, within)


def formula_of(outputs: Sequence[Value], facts: Facts) -> tuple[Formula, list[Value]]:
    """Of values with one base, and its leaves."""
    base, steps = facts[outputs[0]].base, _steps_to(outputs, facts)
    made = [step.result for step in steps]
    inside = {base, *made}
    leaves = list(dict.fromkeys(v for step in steps for v in step.operands if v not in inside))
    nodes = {value: k for k, value in enumerate([base, *leaves, *made])}
    operations = (Operation.of(step, tuple(nodes[v] for v in step.operands)) for step in steps)
    dtypes = tuple(value.aval.dtype for value in (base, *leaves))
    return Formula(dtypes, tuple(operations), tuple(nodes[v] for v in outputs)), leaves
