"""When two jaxprs are the same program, so that they may share a compiled solver.

A wrong "equal" would solve the wrong problem, and a wrong "different" only compiles again. So
whatever cannot be compared by value is compared by identity.
"""

import hashlib
import weakref
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..numerics import varying
from ..unstable import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from .constants import bodies, is_constant
from .interpreter import bind
from .primitives import Kind, jax_function, kind_of

_ORDERS = 3  # of custom derivatives: two for a solve and its gradient, and one for its Hessian
# These change no value, or only repeat a jaxpr that stands beside them.
_IGNORED = {("jit", "name"), ("remat2", "policy"), ("reduce", "computation")}

# JAX hands out the same jaxpr for each call of a jitted function, such as most of its own.
_known: weakref.WeakKeyDictionary[Any, dict[Hashable, Any]] = weakref.WeakKeyDictionary()


class _Itself:
    """Equal only for the same object, which it holds so that no other can take its `id`."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and self.value is other.value


def fingerprint(jaxpr: Jaxpr, orders: int = _ORDERS, blank: bool = False) -> Hashable:
    """A key for the equations, and for `orders` levels of their custom derivative rules.

    A `blank` one leaves out the values of the constants; see `constants.py`.
    """
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, contents(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def parts() -> Iterator[Hashable]:
        yield tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
        for equation in jaxpr.eqns:
            operands = (
                atom.aval if blank and is_constant(equation, position) else name(atom)
                for position, atom in enumerate(equation.invars)
            )
            yield equation.primitive, *operands, *map(name, equation.outvars)
            yield parameters(equation, orders, blank and bool(bodies(equation)))
        yield tuple(map(name, jaxpr.outvars))

    return tuple(parts())


def parameters(equation: JaxprEqn, orders: int, blank: bool = False) -> Hashable:
    operation = equation.primitive.name
    if kind_of(equation) in Kind.CUSTOM_JVP | Kind.CUSTOM_VJP:
        rule = _known_rule(equation, orders) if orders else None
        return _key(equation.params["call_jaxpr"], 0), rule
    named = equation.params.items()
    return tuple((k, _key(v, orders, blank)) for k, v in named if (operation, k) not in _IGNORED)


def _known_rule(equation: JaxprEqn, orders: int) -> Hashable:
    """Some of JAX's functions, such as `logaddexp`, hand out the same rule in every trace."""
    known = _known.get(equation.params["call_jaxpr"])
    if known is None or not jax_function(equation):  # to keep any other would keep its closure
        return _rule(equation, orders)
    objects = [_Itself(value) for name, value in equation.params.items() if name != "call_jaxpr"]
    key = objects, [atom.aval for atom in equation.invars]
    if (last := known.get(("rule", orders))) is None or last[0] != key:
        last = known["rule", orders] = key, _rule(equation, orders)
    return last[1]


def _rule(equation: JaxprEqn, orders: int) -> Hashable:
    """A custom rule is a new Python closure in each trace, so compare what it computes."""
    fixed = equation.params["num_consts"]

    def pulled_back(operands: list[Any], cotangents: list[Any]) -> Any:
        def outputs(*rest: Any) -> list[Any]:
            return list(filter(_is_inexact, bind(equation, [*operands[:fixed], *rest])))

        values, pull_back = jax.vjp(outputs, *varying(operands[fixed:]))
        return values, list(filter(_is_inexact, pull_back(varying(cotangents))))

    operands = [atom.aval for atom in equation.invars]
    cotangents = [atom.aval for atom in equation.outvars if _is_inexact(atom.aval)]
    try:
        return _key(jax.make_jaxpr(pulled_back)(operands, cotangents), orders - 1)
    except Exception:  # if a solve needs this rule, it raises the error in its proper place
        return object()


def _is_inexact(value: Any) -> bool:
    return bool(jnp.issubdtype(value.dtype, jnp.inexact))


def _key(value: Any, orders: int, blank: bool = False) -> Hashable:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        known = _known.setdefault(value, {})
        if (orders, blank) not in known:
            constants = map(contents, getattr(value, "consts", ()))
            jaxpr = value.jaxpr if isinstance(value, ClosedJaxpr) else value
            known[orders, blank] = fingerprint(jaxpr, orders, blank), *constants
        return known[orders, blank]
    if isinstance(value, tuple | list):
        return tuple(_key(item, orders, blank) for item in value)
    if isinstance(value, float | complex | np.generic | np.ndarray | jax.Array):
        return contents(value)
    try:
        hash(value)
    except TypeError:
        return _Itself(value)
    return value


def contents(array: Any) -> Hashable:
    if isinstance(array, jax.core.Tracer):
        return object()
    try:
        entries = np.asarray(array)
    except (TypeError, RuntimeError):  # a random key, or an array that spans processes
        return _Itself(array)
    if entries.dtype == object:
        return _Itself(array)
    return entries.dtype, entries.shape, hashlib.blake2b(entries.tobytes()).digest()
