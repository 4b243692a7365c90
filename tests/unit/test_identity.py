"""Which functions are one program, and so share a compiled solver."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, looped, sloped
from jax import lax
from jax.scipy.special import kl_div, xlogy

from minimax_jax.trace import identity
from minimax_jax.trace.program import trace

POINT = (jax.ShapeDtypeStruct((2,), float),)


def curved(curvature):
    """Σx², whose gradient has a custom rule of its own."""
    double = jax.custom_jvp(lambda x: 2 * x)
    double.defjvp(lambda x, dx: (double(*x), curvature * dx[0]))
    square = jax.custom_jvp(lambda x: x**2)
    square.defjvp(lambda x, dx: (square(*x), double(*x) * dx[0]))
    return lambda x: jnp.sum(square(x))


# Each makes a new closure from an array or a number.
CLOSURES = {
    "relu": lambda a: lambda x: jnp.sum(jax.nn.relu(x - a) ** 2),
    "xlogy": lambda a: lambda x: jnp.sum(xlogy(x, x * a)),
    "kl_div": lambda a: lambda x: jnp.sum(kl_div(x, a * jnp.ones(2))),
    "scan": lambda a: looped(lambda total, t: (total + jnp.sum((t - a) ** 2), None)),
    "cond": lambda a: lambda x: lax.cond(x[0] > 0, lambda: jnp.sum(x * a), lambda: x @ x),
    "checkpoint": lambda a: jax.checkpoint(lambda x: jnp.sum(jax.nn.softplus(x * a))),
    "jit": lambda a: jax.jit(lambda x: jnp.sum(jax.jit(lambda v: v * a)(x))),
    "solve": lambda a: lambda x: x @ jnp.linalg.solve(jnp.eye(2) * jnp.sum(a), x),
    "scatter": lambda a: lambda x: jnp.sum(x.at[np.array([0, 0])].add(a) ** 2),
    "reduce": lambda a: lambda x: lax.reduce(x * a, 0.0, lambda u, v: u + v, (0,)),
}


@pytest.mark.parametrize("kind", [float, lambda a: np.full(2, a)], ids=["float", "array"])
@pytest.mark.parametrize("closure", CLOSURES.values(), ids=CLOSURES)
def test_closures_that_differ_only_in_their_numbers_are_one_program(closure, kind):
    first, second = (trace(closure(kind(a)), POINT, ()) for a in (2.0, 3.0))
    assert first.program == second.program
    shared, x = dataclasses.replace(second, program=first.program), jnp.array([4.0, 5])
    close(jax.jit(lambda f: f(x))(shared), closure(kind(3.0))(x), 1e-12)
    close(jax.grad(shared)(x), jax.grad(closure(kind(3.0)))(x), 1e-12)


RULES = {
    "jvp": lambda a: sloped(a, "jvp"),
    "vjp": lambda a: sloped(a, "vjp"),
    "second derivative": curved,
    "within jit": lambda a: jax.jit(sloped(a, "jvp")),
    "within scan": lambda a: looped(lambda total, t: (total + sloped(a, "vjp")(t), None)),
    "jit within scan": lambda a: looped(jax.jit(lambda total, t: (total + jnp.sum(t * a), None))),
}


@pytest.mark.parametrize("closure", RULES.values(), ids=RULES)
def test_what_is_nested_in_a_program_tells_it_apart(closure):
    def program(a):
        return trace(closure(a), POINT, ()).program

    if closure is not RULES["jit within scan"]:  # which has no rule, so its number is an operand
        assert program(1.0) == program(1.0) != program(2.0)
    if closure is not RULES["within scan"]:
        assert program(np.ones(2)) == program(np.ones(2)) != program(np.array([1.0, 2]))


def test_the_rule_of_logaddexp_is_not_traced_again(monkeypatch):
    def h(x):
        return jnp.sum(jnp.logaddexp(0, x))

    with jax.check_tracer_leaks(False):  # which would turn JAX's caches off
        first = [trace(h, POINT, ()).program for _ in range(2)][0]
        monkeypatch.setattr(identity, "_rule", lambda *_: pytest.fail("traced again"))
        assert trace(h, POINT, ()).program == first


@pytest.mark.parametrize("function", [jnp.square, jax.nn.softplus, lambda x: x**2])
def test_rules_for_one_function_differ(function):
    def program(slope):
        ruled = jax.custom_jvp(function)
        ruled.defjvp(lambda x, dx: (function(*x), slope * dx[0]))
        return [trace(lambda x: jnp.sum(ruled(x)), POINT, ()).program for _ in range(3)][-1]

    assert program(1.0) == program(1.0) != program(2.0)
