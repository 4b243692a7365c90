"""A float in f is an operand of the solver, unless an analysis has read it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from jax import lax

from minimax_jax.atoms.lowering import trace_atoms

X = np.array([0.3, -2.0, 1.5])


def traced(function):
    return trace_atoms(function, (jnp.asarray(X),), ())


def doubling(a):
    def h(x):
        count = lax.while_loop(lambda t: t < 10 * a, lambda t: t * a, 1.0)
        return count * x @ x

    return h


SHARED = {
    "penalty": lambda a: lambda x: x @ x + a * jnp.abs(x).sum(),
    "threshold": lambda a: lambda x: jnp.maximum(x - a, 0).sum(),
    "divisor": lambda a: lambda x: jax.nn.logsumexp(x / a) * a,
    "while": doubling,
    "reversed scan": lambda a: (
        lambda x: lax.scan(lambda s, t: (a * s + t, s * t), 0.5, x, reverse=True)[1] @ X
    ),
    "switch": lambda a: lambda x: lax.switch(2, [jnp.sum, jnp.prod, lambda v: a * v @ v], x),
}


@pytest.mark.parametrize("name", SHARED)
def test_one_compiled_program_follows_each_constant(name):
    traces = []

    @jax.jit
    def value_and_gradient(function):
        traces.append(function)
        return jax.value_and_grad(function)(X)

    with jax.check_tracer_leaks(False):
        for a in (1.5, 2.0, 7.25):
            h = SHARED[name](a)
            close(np.hstack(value_and_gradient(traced(h))), np.r_[h(X), jax.grad(h)(X)], 1e-12)
    assert len(traces) == 1


DISTINCT = {
    "exponent": (lambda a: lambda x: jnp.sum(jnp.abs(x) ** a), 1.0, 1.5),
    "root": (lambda a: lambda x: jnp.sum(x**2) ** a, 0.5, 1.5),
    "offset under a root": (lambda a: lambda x: jnp.sqrt(x @ x + a), 0.0, 1.0),
    "clip of a norm": (lambda a: lambda x: jnp.maximum(jnp.abs(x), a).sum(), 0.0, 1.0),
    "squared hinge": (lambda a: lambda x: jnp.sum(jnp.maximum(x, a) ** 2 + jnp.abs(x)), 0.0, 1.0),
    "infinity": (lambda a: lambda x: jnp.minimum(x, a).sum(), 3.0, np.inf),
}


@pytest.mark.parametrize("name", DISTINCT)
def test_a_constant_that_decides_a_kink_makes_another_program(name):
    closure, one, other = DISTINCT[name]
    assert traced(closure(one)).program == traced(closure(one)).program
    assert traced(closure(one)).program != traced(closure(other)).program
