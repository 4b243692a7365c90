"""What `worst_case` refuses, when it is traced."""

import jax
import jax.numpy as jnp
import pytest

from minimax_jax import Ball, Box, Constraint, L1Ball, minimax_solve, worst_case

BUDGET = Box(-1, 1) & L1Ball(1.5)


def of(g, sets=BUDGET):
    return worst_case(g, jnp.zeros(2), sets)


MISTAKES = [
    (lambda x, y: of(lambda u: x @ u**2), "g must be affine in u"),
    (lambda x, y: of(lambda u: jnp.abs(x @ u), Ball()), "g must be affine in u"),
    (lambda x, y: of(lambda u: jnp.where(u[0] > 0, 1.0, 0)), "g must be affine in u"),
    (lambda x, y: of(lambda u: x * u), "g must return a scalar"),
    (lambda x, y: of(x.dot, Constraint(jnp.sum)), "cannot take a Constraint in u_set"),
    (lambda x, y: of(x.dot, Box(jnp.zeros(3), 1)), "u_set"),
    (lambda x, y: of(x.dot, "box"), "u_set"),
    (lambda x, y: of(x.dot, Box(0, y) & Ball()), "u_set must not depend on the variables"),
    (lambda x, y: of(lambda u: u @ (x + y)), "on x or on y, but not on both"),
    (lambda x, y: jax.lax.map(lambda a: of((a * x).dot), jnp.ones(2)).sum(), "use jax.vmap"),
]


@pytest.mark.parametrize(("f", "message"), MISTAKES)
def test_mistakes(f, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jax.eval_shape(lambda z: minimax_solve(f, z, z), jnp.zeros(2))
