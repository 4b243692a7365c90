"""Ready-made saddle-point problems. Each constructor returns a `SaddleProblem`."""

from .base import SaddleProblem
from .games import entropic_game, matrix_game
from .learning import auc_maximization, robust_learning, robust_least_squares
from .programs import lagrangian

__all__ = [
    "SaddleProblem",
    "auc_maximization",
    "entropic_game",
    "lagrangian",
    "matrix_game",
    "robust_learning",
    "robust_least_squares",
]
