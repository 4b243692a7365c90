"""Prove from f's jaxpr which Hessian blocks are diagonal, zero or constant.

The analysis follows data through a Hessian-vector product and assumes the worst of any operation
that it does not know. It can miss structure, but never reports structure that is absent.
"""

import math
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.extend.core import JaxprEqn, Literal

from .layout import PyTree

# Entry i of the result depends on entry i of each operand, in row-major order.
_ENTRYWISE = frozenset(
    "add add_any sub mul div neg select_n convert_element_type copy copy_p squeeze expand_dims "
    "reshape broadcast_in_dim reduce_sum pvary sharding_constraint reshard name".split()
)
_CALLS = frozenset("jit pjit closed_call core_call custom_jvp_call checkpoint remat2".split())
_MIXED = -1
_JAX = os.path.join(os.path.dirname(jax.__file__), "")


class _Flow(NamedTuple):
    """What a value depends on."""

    on_point: bool = False
    # The leaf of the direction that it follows entry by entry, `_MIXED`, or None for no leaf.
    on_direction: int | None = None


class Structure(NamedTuple):
    """Facts about the Hessian. Pairs are for the blocks of x and of y."""

    diagonal: tuple[bool, bool]
    zero: tuple[bool, bool]
    constant: tuple[bool, bool]
    constant_coupling: bool
    widest: int  # the most entries of any intermediate value in one Hessian-vector product
    work: int  # the entries read by all of its operations
    heaviest: int  # the most entries that one of its operations reads

    @property
    def quadratic(self) -> bool:
        return all(self.constant) and self.constant_coupling

    def describe(self, player: int) -> str:
        """One player's block, in words."""
        if self.zero[player]:
            return "zero"
        shape = "diagonal" if self.diagonal[player] else "dense"
        return f"{shape} and constant" if self.constant[player] else shape


def _size(atom: Any) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))


def _keeps_entries(equation: Any, moving: Sequence[Any]) -> bool:
    name = equation.primitive.name
    if name == "dot_general":  # a product with a scalar, as the gradient of `p @ p` has
        entrywise = min(map(_size, equation.invars)) == 1
        entrywise &= not any(equation.params["dimension_numbers"][1])
    else:
        entrywise = name in _ENTRYWISE
        order = equation.params.get("dimensions" if name == "reshape" else "broadcast_dimensions")
        entrywise &= order is None or list(order) == sorted(order)
    return entrywise and all(_size(atom) == _size(equation.outvars[0]) for atom in moving)


def called_jaxpr(equation: Any) -> Any:
    """The jaxpr that an equation merely calls, or None."""
    called = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
    return called if equation.primitive.name in _CALLS else None


def jax_function(equation: JaxprEqn) -> str | None:
    """The name of the function that an equation calls, if that is one of JAX's own."""
    if (called := called_jaxpr(equation)) is None:
        return None
    info = getattr(called, "jaxpr", called).debug_info
    return info.func_name if _JAX in (info.func_src_info or _JAX) else None


def has_hidden_inputs(equation: Any) -> bool:
    """Whether data may reach it by a way that its operands do not show."""
    atoms = [*equation.invars, *equation.outvars]
    return bool(equation.effects) or any(isinstance(a.aval, jax.ref.AbstractRef) for a in atoms)


def _propagate(jaxpr: Any, inputs: Sequence[_Flow], sizes: list[tuple[int, int]]) -> list[_Flow]:
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    flows = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> _Flow:
        return _Flow() if isinstance(atom, Literal) else flows.get(atom, _Flow())

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        if (called := called_jaxpr(equation)) is not None:
            results = _propagate(called, operands, sizes)
        elif has_hidden_inputs(equation):
            results = [_Flow(True, _MIXED)] * len(equation.outvars)
        else:
            moving = [atom for atom in equation.invars if read(atom).on_direction is not None]
            leaves = {read(atom).on_direction for atom in moving}
            leaf = _MIXED if leaves else None
            if len(leaves) == 1 and _keeps_entries(equation, moving):
                (leaf,) = leaves
            results = [_Flow(any(flow.on_point for flow in operands), leaf)] * len(equation.outvars)
            if moving:
                widest = max(map(_size, [*moving, *equation.outvars]))
                sizes.append((widest, sum(map(_size, equation.invars))))
        flows.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def analyse(
    gradient: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]], *point: PyTree
) -> Structure:
    """The structure of the Jacobian of `gradient(x, y)`, at an abstract `point`."""
    diagonal, zero, constant, sizes = [], [], [], [(1, 1)]
    constant_coupling = True
    for player in (0, 1):

        def product(
            pair: tuple[PyTree, ...], direction: PyTree, player: int = player
        ) -> list[Array]:
            def partial(part: PyTree) -> tuple[PyTree, PyTree]:
                return gradient(pair[0], part) if player else gradient(part, pair[1])

            result = jax.jvp(partial, (pair[player],), (direction,))[1]
            return jax.tree.leaves((result[player], result[1 - player]))

        count = len(jax.tree.leaves(point[player]))
        inputs = [_Flow(on_point=True)] * len(jax.tree.leaves(point))
        inputs += [_Flow(on_direction=leaf) for leaf in range(count)]
        flows = _propagate(jax.make_jaxpr(product)(point, point[player]), inputs, sizes)
        own, coupling = flows[:count], flows[count:]
        diagonal.append(all(flow.on_direction in (None, leaf) for leaf, flow in enumerate(own)))
        zero.append(all(flow.on_direction is None for flow in own))
        constant.append(not any(flow.on_point for flow in own))
        constant_coupling &= not any(flow.on_point for flow in coupling)
    return Structure(
        (diagonal[0], diagonal[1]),
        (zero[0], zero[1]),
        (constant[0], constant[1]),
        constant_coupling,
        widest=max(size for size, _ in sizes),
        work=sum(work for _, work in sizes),
        heaviest=max(work for _, work in sizes),
    )
