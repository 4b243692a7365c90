"""One function's worst cases, with their dual forms in their places."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array

from ..numerics import join
from ..trace.interpreter import bind, interpret
from ..trace.layout import PyTree
from ..trace.primitives import Kind, called_jaxpr, kind_of
from ..trace.program import Traced
from ..unstable import Jaxpr, JaxprEqn, jaxprs_in_params, source_info_util
from .primitive import Form, support


def has_worst_case(jaxpr: Jaxpr) -> bool:
    return any(map(_holds_one, jaxpr.eqns))


def _holds_one(equation: JaxprEqn) -> bool:
    inner = jaxprs_in_params(equation.params)
    return equation.primitive is support or any(map(has_worst_case, inner))


def _apply(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """On the user's own line, which the message of a failed solve may name."""
    with source_info_util.user_context(equation.source_info.traceback):
        return bind(equation, operands)


def _run(
    jaxpr: Jaxpr, inputs: Sequence[Any], stand_in: Callable[..., Any], *others: Any
) -> list[Any]:
    """With `stand_in(form, operands)` for each worst case. `others` are those of `interpret`."""
    apply, *known = others or [_apply]

    def rule(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
        if equation.primitive is support:
            return [stand_in(equation.params["form"], operands)]
        if not _holds_one(equation):
            return apply(equation, operands)  # type: ignore[no-any-return]
        if kind_of(equation) not in Kind.CALL | Kind.CHECKPOINT:
            raise ValueError(
                "worst_case over this u_set cannot be inside a loop, a cond or a custom derivative "
                "rule. For many rows, use jax.vmap."
            )
        return interpret(called_jaxpr(equation), operands, rule, *known)

    return interpret(jaxpr, inputs, rule, *known)


class Use(NamedTuple):
    form: Form
    owner: int | None  # the variable that its slope reads, if any


def _uses(function: Traced) -> list[Use]:
    found, none = list[Use](), frozenset[int]()

    def merge(equation: JaxprEqn, operands: Sequence[frozenset[int]]) -> list[frozenset[int]]:
        return [none.union(*operands)] * len(equation.outvars)

    def record(form: Form, operands: Sequence[frozenset[int]]) -> frozenset[int]:
        count = form.structure.children()[0].num_leaves
        if any(operands[count:]):
            raise ValueError(
                "worst_case's u_set must not depend on the variables, unless it is a single Box, "
                "Ball, L1Ball or Simplex. Let g scale or shift u instead."
            )
        if len(owners := none.union(*operands)) > 1:
            raise ValueError(
                "In worst_case's g, the multiples of u may depend on x or on y, but not on both: "
                "their worst case would not be concave in y. Make u a part of y instead."
            )
        found.append(Use(form, min(owners, default=None)))
        return owners

    variables = [frozenset([player]) for player in function.program.players]
    inputs = [none] * len(function.closed_over) + variables + [none] * len(function.data)
    _run(function.program.jaxpr, inputs, record, merge, lambda _: none)
    return found


@jax.jit  # which drops all else
def _constants(function: Traced, variables: Sequence[PyTree]) -> list[Array]:
    """The worst cases that read no variable, which no loop should solve again."""
    found, uses = [], iter(_uses(function))

    def record(form: Form, operands: Sequence[Any]) -> Array:
        value = support.bind(*operands, form=form)
        found.extend([value] * (next(uses).owner is None))
        return value  # type: ignore[no-any-return]

    _run(function.program.jaxpr, function.inputs(variables), record)
    return found


class Result(NamedTuple):
    output: PyTree
    inequalities: list[Array]  # of the dual forms, for each variable
    equalities: list[Array]


class Substituted:
    def __init__(self, function: Traced, anywhere: Callable[[], Sequence[PyTree]]) -> None:
        """`anywhere` gives variables with any values."""
        self.function, self.uses = function.as_written(), _uses(function)
        constant = any(use.owner is None for use in self.uses)
        self.data = self.function, _constants(self.function, anywhere()) if constant else []
        self.dualises = any(use.owner is not None for use in self.uses)

    def signs(self, owner: int) -> Iterator[bool]:
        """For each of a variable's new multipliers, whether it must not be negative."""
        for form in (use.form for use in self.uses if use.owner == owner):
            one = [True] * form.signed + [False] * form.free
            yield from itertools.islice(itertools.cycle(one), form.size)

    def __call__(
        self, variables: Sequence[PyTree], multipliers: Sequence[Array], data: Any
    ) -> Result:
        """`data` stands for those of this object."""
        (function, constants), uses, rest = data, iter(self.uses), list(multipliers)
        constants, rows = iter(constants), [(list[Array](), list[Array]()) for _ in variables]

        def dual(form: Form, operands: Sequence[Any]) -> Array:
            if (owner := next(uses).owner) is None:
                return next(constants)  # type: ignore[no-any-return]
            own, rest[owner] = rest[owner][: form.size], rest[owner][form.size :]
            value, *new = form.dual(operands, own.astype(operands[0].dtype))
            for kind, more in zip(rows[owner], new, strict=True):
                kind.append(more.ravel().astype(own.dtype))
            return value

        outputs = _run(function.program.jaxpr, function.inputs(variables), dual)
        output = jax.tree.unflatten(jax.tree.structure(function.program.output), outputs)
        return Result(output, *([join(own[k], multipliers[0]) for own in rows] for k in (0, 1)))
