"""Print the number of fusions in the default solve of a 150×150 game."""

import jax
import numpy as np

from minimax_jax import problems

jax.config.update("jax_enable_x64", True)
solve = jax.jit(lambda payoffs: problems.matrix_game(payoffs).solve())
print(solve.lower(np.ones((150, 150))).compile().as_text().count(" fusion("))
