"""Break every tie of a function's switches towards one side, so that its gradient is a true one.

At a tie JAX differentiates each operation by its own convention, and together these need not give
a subgradient. Here each takes the branch that a small move along one fixed direction would lead to:
Nesterov's lexicographic rule. The gradient is then the limit of those along that direction.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..numerics import probe
from ..trace.constants import REBUILT, bodies
from ..trace.interpreter import bind, interpret
from ..trace.layout import PyTree
from ..trace.primitives import Kind, called_jaxpr, jax_function, kind_of
from ..unstable import JaxprEqn

_Rate = Callable[[Array], Array]  # of change of a value, along the direction


@jax.custom_jvp
def _rate(value: Array, seed: Array) -> Array:
    """The `seed` always moves, so the innermost derivative removes every call of this."""
    return jnp.zeros_like(value)


@_rate.defjvp
def _rate_jvp(_: Any, tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    change = lax.stop_gradient(tangents[0])
    return jnp.where(jnp.isnan(change), 0, change), jnp.zeros_like(change)


def _dtype(equation: JaxprEqn, position: int) -> Any:
    return getattr(equation.invars[position].aval, "dtype", bool)


def _lead(rate: _Rate, a: Array, b: Array) -> Array:
    """How fast a pulls ahead of b where they are tied, and zero elsewhere."""
    return jnp.where(a == b, rate(a) - rate(b), 0)


def _extreme(sign: float, rate: _Rate, a: Array, b: Array) -> Array:
    lead, plain = sign * _lead(rate, a, b), (jnp.maximum if sign > 0 else jnp.minimum)(a, b)
    return jnp.where(lead > 0, a, jnp.where(lead < 0, b, plain))


def _winners(sign: float, rate: _Rate, v: Array, axes: Sequence[int]) -> Array:
    """v, without the entries that tie for the extreme but fall behind."""
    tied = sign * v == jnp.max(sign * v, axes, keepdims=True)
    rates = jnp.where(tied, sign * rate(v), -jnp.inf)
    return jnp.where(tied & (rates < jnp.max(rates, axes, keepdims=True)), -sign * jnp.inf, v)


def _one_sided(equation: JaxprEqn, rate: _Rate, operands: Sequence[Any]) -> list[Array] | None:
    name, given = equation.primitive.name, equation.params
    first, last = (jnp.asarray(operands[k], _dtype(equation, k)) for k in (0, -1))
    sign = -1 if name.endswith("min") else 1
    if kind_of(equation) is Kind.COMPARE:
        lead = _lead(rate, first, last)
        ahead, plain = bind(equation, [lead, jnp.zeros_like(lead)]), bind(equation, operands)
        return [jnp.where(lead != 0, ahead[0], plain[0])]
    if name in ("max", "min"):
        return [_extreme(sign, rate, first, last)]
    if name in ("abs", "sign"):
        side = jnp.sign(jnp.where(first == 0, rate(first), first))
        return [side if name == "sign" else jnp.where(side < 0, -first, first)]
    if name == "clamp":
        return [_extreme(-1, rate, _extreme(1, rate, first, jnp.asarray(operands[1])), last)]
    if name in ("reduce_max", "reduce_min", "argmax", "argmin") and first.size:
        return bind(equation, [_winners(sign, rate, first, given["axes"])])
    if name in ("cummax", "cummin"):
        pair = functools.partial(_extreme, sign, rate)
        return [lax.associative_scan(pair, first, given["reverse"], given["axis"])]
    if name == "sort" and given["num_keys"] == 1:
        ordered = lax.sort([first, rate(first), *operands[1:]], given["dimension"], num_keys=2)
        return [ordered[0], *ordered[2:]]
    if name == "top_k":
        axis = given.get("axis", first.ndim - 1)
        places = lax.broadcasted_iota(jnp.int32, first.shape, axis)
        ordered = lax.sort([-first, -rate(first), places], axis, num_keys=2)
        return [lax.slice_in_dim(v, 0, given["k"], axis=axis) for v in (-ordered[0], ordered[2])]
    return None


def _rule(rate: _Rate, equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    def run(body: Any, *inputs: Any) -> list[Any]:
        return interpret(body, inputs, functools.partial(_rule, rate))

    kind = kind_of(equation)
    if kind is Kind.CALL or jax_function(equation) in ("relu", "relu6"):
        return run(called_jaxpr(equation), *operands)
    if inner := bodies(equation):
        runs = [functools.partial(run, body) for body in inner]
        return REBUILT[equation.primitive.name](equation, operands, *runs)
    chooses = kind in Kind.COMPARE | Kind.NONSMOOTH or equation.primitive.name.startswith("arg")
    real = chooses and jnp.issubdtype(_dtype(equation, 0), jnp.floating)
    return (real and _one_sided(equation, rate, operands)) or bind(equation, operands)


def one_sided(function: Callable[[PyTree], PyTree], variables: PyTree) -> PyTree:
    """`function(variables)`, with the same value but for its gradient at ties."""
    jaxpr, output = jax.make_jaxpr(function, return_shape=True)(variables)

    def run(leaves: list[Array], seed: Array) -> list[Array]:
        return interpret(jaxpr, leaves, functools.partial(_rule, lambda v: _rate(v, seed)))

    leaves = jax.tree.leaves(variables)
    direction = [probe(leaf, k).reshape(leaf.shape) for k, leaf in enumerate(leaves)]
    results = jax.jvp(run, (leaves, 0.0), (direction, 1.0))[0]
    return jax.tree.unflatten(jax.tree.structure(output), results)
