"""Solves lower for GPUs and TPUs, in float32 and with no call to the host."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import SIMPLICES, sampled

import minimax_jax as mj
from minimax_jax import minimax_solve


def halfway(z_bar, gamma, payoffs):
    return z_bar / 2, 0 * z_bar


METHODS = [
    mj.MinimaxAIPE(),
    mj.MinimaxAIPE(rho=1),
    mj.MinimaxAIPE(mj.LEN(3), rho=1),
    mj.NPE(),
    mj.NPE(1),
    mj.LEN(),
    mj.LEN(3, 1),
    mj.Extragradient(),
    mj.FirstOrder(optax.optimistic_adam_v2(0.1)),
    mj.ANPE(),
    mj.ANPE(1),
    mj.ALEN(),
    mj.ALEN(3, 1),
    mj.AIPE(halfway, 1),
    mj.AEP(),
    mj.AEP(1),
    mj.PrimalDual(),
]


def check_lowering(solve, size):
    """The solve, its vmap and its grad are all in the one program."""

    def program(batch):
        def loss(payoffs):
            solution = solve(payoffs)
            return solution.x[0] + solution.value

        return jax.vmap(jax.value_and_grad(loss))(batch)

    batch = jax.ShapeDtypeStruct((2, size, size), jnp.float32)
    text = jax.export.export(jax.jit(program), platforms=["cuda", "tpu"])(batch).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert "callback" not in text and "xf64>" not in text


def smooth_game(x, y, payoffs):
    return x @ payoffs @ y + jnp.sum(jnp.exp(x)) - jnp.sum(jnp.exp(y))


@pytest.mark.parametrize(
    "method", sampled(METHODS, 0, 2, 8, 12, 13), ids=lambda method: repr(method)[:50].split("<")[0]
)
def test_methods_lower_for_accelerators(method, float32):
    def solve(payoffs):
        if isinstance(method, mj.ANPE | mj.ALEN | mj.AIPE):
            return mj.minimize(
                lambda x, a: jax.nn.logsumexp(a @ x),
                jnp.ones(3),
                (payoffs,),
                x_set=mj.Ball(),
                method=method,
            )
        return minimax_solve(
            smooth_game, jnp.ones(3), jnp.ones(3), (payoffs,), method=method, **SIMPLICES
        )

    check_lowering(solve, 3)


@pytest.mark.parametrize(
    ("size", "options"),
    [
        (700, SIMPLICES),
        (40, {"hessian": "matrix-free", "history": 4}),
        (
            40,
            {
                "x_set": mj.L1Ball() & mj.Polytope(A_eq=np.ones((1, 40)), b_eq=0),
                "y_set": mj.Constraint(jnp.cosh),
            },
        ),
    ],
    ids=["eliminated", "matrix-free", "general sets"],
)
def test_linear_algebra_lowers_for_accelerators(size, options, float32):
    start = jnp.ones(size)
    check_lowering(lambda a: minimax_solve(smooth_game, start, start, (a,), **options), size)


@pytest.mark.parametrize("hessian", ["dense", "matrix-free"])
def test_equilibria_lower_for_accelerators(hessian, float32):
    def solve(payoffs):
        def losses(z):
            return smooth_game(*z, payoffs), -smooth_game(*z, payoffs.T)

        found = mj.nash_solve(losses, (jnp.ones(3),) * 2, x_set=mj.Simplex(), hessian=hessian)
        return dataclasses.replace(found, x=found.x[0], value=found.value[1])

    check_lowering(solve, 3)


def test_kinks_and_cones_lower_for_accelerators(float32):
    def f(x, density, a):
        return jnp.abs(x - a[0]).sum() + jnp.sum(density * a)

    sets = {"x_set": mj.Ball(axis=0), "y_set": mj.Semidefinite(1)}
    check_lowering(lambda a: minimax_solve(f, jnp.ones(3), jnp.eye(3), (a,), **sets), 3)
