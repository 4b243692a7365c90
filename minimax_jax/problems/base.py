"""The bundle that every ready-made problem returns."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..matrices import is_sparse, real_sparse
from ..sets.base import Reals
from ..solution import Solution
from ..solve import minimax_solve
from ..trace.layout import PyTree, with_arrays


@dataclasses.dataclass(frozen=True)
class SaddleProblem:
    """The arguments of `minimax_solve` that define a problem."""

    f: Callable[..., Array]
    x0: PyTree
    y0: PyTree
    args: tuple[Any, ...] = ()
    x_set: PyTree = Reals()
    y_set: PyTree = Reals()

    def solve(self, **options: Any) -> Solution:
        """Call `minimax_solve`. `options` are its keywords; `x0` and `y0` replace the starts."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return minimax_solve(**(fields | options))


def real_array(value: Any, name: str, ndim: int) -> Array:
    array = jnp.asarray(with_arrays(value, name))
    if array.ndim != ndim:
        raise ValueError(f"{name} must have {ndim} dimensions, but it has shape {array.shape}")
    return array.astype(jnp.result_type(array, 1.0))


def real_matrix(value: Any, name: str) -> Any:
    """As `real_array`, but a sparse matrix stays so."""
    if not is_sparse(value):
        return real_array(value, name, 2)
    matrix = real_sparse(value, name)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must have 2 dimensions, but it has shape {matrix.shape}")
    return matrix


def uniform(size: int, like: Any) -> Array:
    return jnp.full(size, 1 / size, jnp.result_type(like.dtype, 1.0))
