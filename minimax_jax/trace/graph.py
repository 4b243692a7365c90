"""A jaxpr as one flat list of steps, in which equal expressions are one value."""

import dataclasses
import itertools
import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..unstable import Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from .constants import bodies, is_constant, take
from .identity import contents, parameters
from .primitives import Kind, called_jaxpr, jax_function, kind_of

_FOLDS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "gt")},
    "square": lambda a: a * a,
}


@dataclasses.dataclass(eq=False)
class Value:
    aval: Any
    players: frozenset[int] = frozenset()  # whose variables it depends on
    step: "Step | None" = None
    literal: Any = None
    number: float | None = None  # that fills the array, if the program itself states it
    slot: int | None = None  # which of the program's constants it is


@dataclasses.dataclass(eq=False)
class Step:
    equation: JaxprEqn
    operands: tuple[Value, ...]
    site: JaxprEqn  # the equation that the user's own code gave rise to
    slots: Sequence[int] = ()  # of the constants in its bodies
    results: tuple[Value, ...] = ()

    @property
    def name(self) -> str:
        name = self.equation.primitive.name
        return self.equation.params["name"] if name == "jit" else name

    @property
    def kind(self) -> Kind:
        return kind_of(self.equation)


def _literal(value: Any, aval: Any, slot: int | None = None) -> Value:
    number = float(value) if np.shape(value) == () and not np.iscomplexobj(value) else None
    return Value(aval, literal=value, number=number, slot=slot)


def _folded(equation: JaxprEqn, operands: tuple[Value, ...]) -> float | None:
    numbers, fold = [v.number for v in operands], _FOLDS.get(equation.primitive.name)
    if kind_of(equation) in Kind.CAST | Kind.BROADCAST and len(numbers) == 1:
        fold = operator.pos
    if fold is None or None in numbers:
        return None
    rounded = jnp.issubdtype(getattr(equation.outvars[0].aval, "dtype", int), jnp.integer)
    return None if rounded else float(fold(*numbers))


def exponent(step: Step) -> float | None:
    """The power to which a step raises its first operand, if that is all it does."""
    if step.name == "pow":
        return step.operands[1].number
    if step.name == "mul" and step.operands[0] is step.operands[1]:
        return 2
    return {"square": 2, "sqrt": 0.5}.get(step.name, step.equation.params.get("y"))


def _body(equation: JaxprEqn) -> Any:
    """The jaxpr to put in an equation's place, or None to keep it whole."""
    name, custom = jax_function(equation), kind_of(equation) is Kind.CUSTOM_JVP
    # A custom rule is lost if its function is opened.
    return None if name == "hypot" or (custom and name != "relu") else called_jaxpr(equation)


class Graph:
    def __init__(self, jaxpr: Jaxpr, players: Sequence[int | None], numbered: bool = False) -> None:
        """`players` has the owner of each of the first inputs. The others are data.

        The constants get their slots if they are `numbered`.
        """
        self.steps: list[Step] = []
        self.equations: list[Step] = []  # the step for each; equal expressions repeat one
        self._known: dict[Hashable, Any] = {}
        owners = {v: k for v, k in zip(jaxpr.invars, players, strict=False) if k is not None}
        self.inputs = [
            Value(atom.aval, frozenset([owners[atom]] if atom in owners else []))
            for atom in (*jaxpr.constvars, *jaxpr.invars)
        ]
        self.outputs = self._inline(
            jaxpr, self.inputs, None, itertools.count() if numbered else None
        )
        self._known.clear()

    def _step(self, step: Step) -> Step:
        equation, operands = step.equation, step.operands
        simple = not equation.effects and not any(jaxprs_in_params(equation.params))
        alike = tuple(v if v.literal is None else (v.aval, contents(v.literal)) for v in operands)
        key = (equation.primitive, alike, parameters(equation, 0)) if simple else object()
        if self._known.setdefault(key, step) is step:
            players = frozenset().union(*(operand.players for operand in operands))
            number = _folded(equation, operands)
            step.results = tuple(
                Value(atom.aval, players, step, None, number) for atom in equation.outvars
            )
            self.steps.append(step)
        self.equations.append(self._known[key])
        return self._known[key]

    def _inline(
        self,
        jaxpr: Jaxpr,
        inputs: Sequence[Value],
        site: JaxprEqn | None,
        slots: Iterator[int] | None,
    ) -> list[Value]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(atom: Any, slot: int | None = None) -> Value:
            return (
                _literal(atom.val, atom.aval, slot) if isinstance(atom, Literal) else values[atom]
            )

        for equation in jaxpr.eqns:
            operands = tuple(
                read(atom, next(slots) if slots and is_constant(equation, position) else None)
                for position, atom in enumerate(equation.invars)
            )
            own = take(slots, *bodies(equation)) if slots else []
            results: Sequence[Value]
            if (body := _body(equation)) is None:
                results = self._step(Step(equation, operands, site or equation, own)).results
            else:
                inner = getattr(body, "jaxpr", body)
                fixed = [_literal(c, jax.typeof(c)) for c in getattr(body, "consts", ())]
                # JAX keeps the traces of its own functions, with the lines of their first caller.
                outer = site or (equation if jax_function(equation) else None)
                results = self._inline(
                    inner, [*fixed, *operands], outer, iter(own) if own else None
                )
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))
