"""Print the number of fusions in solves: of a 150×150 game, or of the chain game by two methods."""

import sys

import jax
import numpy as np

from minimax_jax import NPE, MinimaxAIPE, problems
from testbed import cases


def kernels(solve, data):
    return jax.jit(solve).lower(data).compile().as_text().count(" fusion(")


jax.config.update("jax_enable_x64", True)
if sys.argv[1:] == ["chain"]:
    chain = cases.chain_game(80).problem
    for method in (NPE(), MinimaxAIPE()):
        print(kernels(lambda steps, method=method: chain.solve(method=method, max_steps=steps), 99))
else:
    print(kernels(lambda payoffs: problems.matrix_game(payoffs).solve(), np.ones((150, 150))))
