"""Two-player zero-sum games."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..inputs import check_scalar
from ..matrices import is_sparse
from ..sets.catalogue import Simplex
from .base import SaddleProblem, real_matrix, uniform


# Each call of the solver traces f, and a jitted part is traced only once. f itself must pickle.
@jax.jit
def _dense_payoff(x: Array, y: Array, payoffs: Array) -> Array:
    return x @ payoffs @ y


@jax.jit
def _entropies(x: Array, y: Array, temperature: Array) -> Array:
    return temperature * (x @ jnp.log(x) - y @ jnp.log(y))


def _payoff(x: Array, y: Array, payoffs: Array) -> Array:
    if is_sparse(payoffs):
        return x @ (payoffs @ y)  # BCSR has no x @ A
    return _dense_payoff(x, y, payoffs)


def _smoothed_payoff(x: Array, y: Array, payoffs: Array, temperature: Array) -> Array:
    return _payoff(x, y, payoffs) + _entropies(x, y, temperature)


def matrix_game(payoffs: Any) -> SaddleProblem:
    """The game xᵀAy over mixed strategies: the row player x pays A[i, j] to the column player y.

    The matrix may be sparse.

    Examples:
        >>> from minimax_jax.problems import matrix_game
        >>> print(f"{matrix_game([[1, 2], [3, 1]]).solve().value:.3f}")
        1.667
    """
    payoffs = real_matrix(payoffs, "payoffs")
    x0, y0 = (uniform(size, payoffs) for size in payoffs.shape)
    return SaddleProblem(_payoff, x0, y0, (payoffs,), Simplex(), Simplex())


def entropic_game(payoffs: Any, temperature: float | Array) -> SaddleProblem:
    """The game xᵀAy + τ(Σ x log x − Σ y log y), for the `temperature` τ.

    Its solution is the logit quantal response equilibrium, x = softmax(−Ay/τ) and
    y = softmax(Aᵀx/τ), which is unique and smooth in the payoffs.
    """
    check_scalar(temperature, "temperature", positive=True)
    game = matrix_game(payoffs)
    return dataclasses.replace(game, f=_smoothed_payoff, args=(*game.args, temperature))
