"""Batched LAPACK calls of this size deadlock jaxlib 0.10 on two cores if they run side by side."""

import jax
import numpy as np

from minimax_jax.problems import matrix_game

jax.config.update("jax_enable_x64", True)


def loss(payoffs):
    solution = matrix_game(payoffs).solve(tol=1e-9)
    return solution.value + solution.x @ solution.x, solution.converged


whole = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))
for seed in range(20):
    games = np.random.default_rng(seed).normal(size=(64, 48, 48))
    gradients, converged = whole(games)
    assert converged.all() and np.isfinite(gradients).all()
