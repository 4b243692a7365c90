"""A jaxpr as one flat list of steps, in which equal expressions are one value."""

import collections
import copy
import dataclasses
import itertools
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..unstable import Jaxpr, JaxprEqn, Literal, dce_jaxpr, jaxprs_in_params
from .constants import bind_with, bodies, constants_of, is_constant, take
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

    @property
    def shape(self) -> tuple[int, ...]:
        return getattr(self.aval, "shape", ())

    def is_of(self, kind: Any) -> bool:
        return bool(jnp.issubdtype(getattr(self.aval, "dtype", bool), kind))

    @property
    def is_real(self) -> bool:
        return self.is_of(jnp.floating)

    def made_by(self, *names: str) -> "Step | None":
        return self.step if self.step and self.step.name in names else None


class Composite(NamedTuple):
    """An operation that a rewrite has put in the place of several primitives."""

    name: str
    function: Callable[..., Any]
    kind: Kind = Kind.OTHER
    detail: Hashable = None  # all that `function` takes from the values of the constants


@dataclasses.dataclass(eq=False)
class Step:
    equation: JaxprEqn
    operands: tuple[Value, ...]
    site: JaxprEqn  # the equation that the user's own code gave rise to
    slots: Sequence[int] = ()  # of the constants in its bodies
    results: tuple[Value, ...] = ()
    composite: Composite | None = None  # if so, `equation` is only its site

    @property
    def name(self) -> str:
        if self.composite:
            return self.composite.name
        name = self.equation.primitive.name
        return (name in ("jit", "custom_jvp_call") and jax_function(self.equation)) or name

    @property
    def kind(self) -> Kind:
        return self.composite.kind if self.composite else kind_of(self.equation)

    @property
    def params(self) -> dict[str, Any]:
        return {} if self.composite else self.equation.params

    @property
    def result(self) -> Value:
        return self.results[0]

    @property
    def moving(self) -> list[Value]:
        return [value for value in self.operands if value.players]

    def apply(self, operands: Sequence[Any], constants: Sequence[Any] = ()) -> list[Any]:
        if self.composite:
            return jax.tree.leaves(self.composite.function(*operands))
        return bind_with(self.equation, operands, [constants[k] for k in self.slots])


Rewrite = Callable[["Graph", Step, Step], Sequence[Value] | None]


def _literal(value: Any, aval: Any, slot: int | None = None) -> Value:
    number = float(value) if np.shape(value) == () and not np.iscomplexobj(value) else None
    return Value(aval, literal=value, number=number, slot=slot)


def _folded(step: Step, aval: Any) -> float | None:
    numbers, fold = [v.number for v in step.operands], _FOLDS.get(step.name)
    if step.kind in Kind.CAST | Kind.BROADCAST and len(numbers) == 1:
        fold = operator.pos
    if fold is None or None in numbers:
        return None
    rounded = jnp.issubdtype(getattr(aval, "dtype", int), jnp.integer)
    return None if rounded else float(fold(*numbers))


def exponent(step: Step) -> float | None:
    """The power to which a step raises its first operand, if that is all it does."""
    if step.name == "pow":
        return step.operands[1].number
    if step.name == "mul" and step.operands[0] is step.operands[1]:
        return 2
    return {"square": 2, "sqrt": 0.5}.get(step.name, step.params.get("y"))


def _body(equation: JaxprEqn) -> Any:
    """The jaxpr to put in an equation's place, or None to keep it whole."""
    name, custom = jax_function(equation), kind_of(equation) is Kind.CUSTOM_JVP
    # A custom rule is lost if its function is opened. These only break ties, or mend infinities.
    opens = name in ("relu", "relu6", "_logsumexp_impl")
    whole = name in ("hypot", "_interp", "signbit") or (custom and not opens)
    return None if whole else called_jaxpr(equation)


def ancestors(values: Iterable[Value], within: Callable[[Value], Any] = bool) -> list[Step]:
    """The steps that make these values, earliest first, as far back as `within` holds."""
    found: dict[Step, None] = {}
    stack = [(value, False) for value in values]
    while stack:
        value, ready = stack.pop()
        if (step := value.step) is None or step in found or not within(value):
            continue
        if ready:
            found[step] = None
        else:
            stack += [(value, True), *((v, False) for v in reversed(step.operands))]
    return list(found)


class Environment(dict[Value, Any]):
    """The arrays of a graph's values, during one evaluation."""

    def __init__(self, given: Iterable[tuple[Value, Any]], constants: Sequence[Any] = ()) -> None:
        super().__init__(given)
        self.constants = constants

    def __missing__(self, value: Value) -> Any:
        if value.literal is None:
            raise KeyError(value)
        return value.literal if value.slot is None else self.constants[value.slot]

    def run(self, steps: Iterable[Step], *rules: Callable[..., Any]) -> "Environment":
        """Apply the steps not yet known. A `rule(step, operands)` may give their results."""
        for step in (step for step in steps if not step.results or step.result not in self):
            operands = [self[value] for value in step.operands]
            given = next(filter(None, (rule(step, operands) for rule in rules)), None)
            results = given or step.apply(operands, self.constants)
            self.update(zip(step.results, results, strict=True))
        return self


def between(
    sources: Sequence[Value], targets: Sequence[Value]
) -> tuple[Callable[..., list[Any]], list[Value]]:
    """The function from the sources and some data to the targets, and those data."""
    path = ancestors(targets, lambda value: value.players and value not in sources)
    data = list(dict.fromkeys(v for step in path for v in step.operands if not v.players))

    def function(*arrays: Any) -> list[Any]:
        known = Environment(zip([*sources, *data], arrays, strict=True)).run(path)
        return [known[value] for value in targets]

    return function, data


class Graph:
    def __init__(self, jaxpr: Jaxpr, players: Sequence[int | None], numbered: bool = False) -> None:
        """`players` has the owner of each of the first inputs. The others are data.

        The constants get their slots if they are `numbered`.
        """
        self.steps: list[Step] = []
        self._record: list[Step] = []  # the step for each equation; equal expressions repeat one
        self._known: dict[Hashable, Any] = {}
        self._moved: dict[Value, Value] = {}
        owners = {v: k for v, k in zip(jaxpr.invars, players, strict=False) if k is not None}
        self.inputs = [
            Value(atom.aval, frozenset([owners[atom]] if atom in owners else []))
            for atom in (*jaxpr.constvars, *jaxpr.invars)
        ]
        numbers = enumerate(constants_of(jaxpr) if numbered else ())
        self.constants = [_literal(number, jax.typeof(number), slot) for slot, number in numbers]
        self.outputs = self._inline(
            jaxpr, self.inputs, None, itertools.count() if numbered else None
        )
        self._known.clear()

    def _step(self, step: Step, avals: Sequence[Any]) -> Step:
        equation, operands, key = step.equation, step.operands, object()
        if not (step.composite or equation.effects or any(jaxprs_in_params(equation.params))):
            alike = (v if v.literal is None else (v.aval, contents(v.literal)) for v in operands)
            key = equation.primitive, tuple(alike), parameters(equation, 0)
        if self._known.setdefault(key, step) is step:
            players = frozenset().union(*(operand.players for operand in operands))
            step.results = tuple(Value(v, players, step, None, _folded(step, v)) for v in avals)
            self.steps.append(step)
        self._record.append(self._known[key])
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
                step = Step(equation, operands, site or equation, own)
                results = self._step(step, [atom.aval for atom in equation.outvars]).results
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

    def rewritten(self, rewrite: Rewrite) -> "Graph":
        """A copy, with only what the outputs need.

        `rewrite(new graph, new step, old step)` may give other values in place of a step's results.
        """
        new = copy.copy(self)
        new.steps, new._record, new._known, new._moved = [], list(self._record), {}, {}
        for old in self.steps:
            if not old.results or old.result not in new._moved:
                step = new._copy(old)
                others = step.moving and rewrite(new, step, old)
                new._moved.update(zip(old.results, others or (), strict=False))
        new.outputs = [new._moved.get(value, value) for value in self.outputs]
        needed = set(ancestors(new.outputs))
        new.steps, new._known, new._moved = [step for step in new.steps if step in needed], {}, {}
        return new

    def repeat(self, old: Step, operands: Iterable[Value]) -> Step:
        """Add the same step with other operands."""
        avals = [value.aval for value in old.results]
        return self._step(dataclasses.replace(old, operands=tuple(operands)), avals)

    def _copy(self, old: Step) -> Step:
        step = self.repeat(old, (self._moved.get(value, value) for value in old.operands))
        self._moved.update(zip(old.results, step.results, strict=True))
        return step

    def bring(self, old: Value) -> Value:
        """During a rewrite, the copy of an old value, even if its turn has not come."""
        for step in ancestors([old], lambda value: value not in self._moved):
            self._copy(step)
        return self._moved.get(old, old)

    def emit(self, at: Step | None, function: Callable[..., Any], *operands: Value) -> list[Value]:
        """During a rewrite, add the steps of `function`, on the user's line of any step `at`."""
        closed = jax.make_jaxpr(function)(*(value.aval for value in operands))
        fixed = [_literal(c, jax.typeof(c)) for c in closed.consts]
        jaxpr = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)[0]
        return self._inline(jaxpr, [*fixed, *operands], at.site if at else None, None)

    def call(self, at: Step, composite: Composite, *operands: Value) -> list[Value]:
        """The same, as one step."""
        avals = jax.make_jaxpr(composite.function)(*(value.aval for value in operands)).out_avals
        return list(self._step(Step(at.site, operands, at.site, (), (), composite), avals).results)

    @property
    def has_hidden_data(self) -> bool:
        """Data that flow through a mutable array are not in the graph."""
        avals = (value.aval for step in self.steps for value in step.operands)
        return any(isinstance(aval, jax.ref.AbstractRef) for aval in avals)

    def uses(self) -> dict[Value, list[Step | None]]:
        """The steps that read each value; None stands for the result."""
        found = collections.defaultdict(list, {value: [None] for value in self.outputs})
        for step in self.steps:
            for value in step.operands:
                found[value].append(step)  # type: ignore[arg-type]
        return found  # type: ignore[return-value]

    def signature(self) -> Hashable:
        """Equal for two graphs of one jaxpr, if they differ only in the values of its constants."""
        names: dict[Step | Value, int] = {}

        def named(*items: Step | Value) -> tuple[int, ...]:
            return tuple(names.setdefault(item, len(names)) for item in items)

        def of_step(step: Step) -> Hashable:
            operands, detail = step.operands, step.composite and step.composite.detail
            slots = (v.slot for v in operands)
            return step.name, detail, *slots, *named(step, *operands, *step.results)

        return tuple(map(of_step, self._record)), named(*self.steps, *self.outputs)
