"""Sparse matrices: the kinds that users pass, and the one that the solver works with."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from .numerics import ratio
from .reductions import norm
from .unstable import BCOO, BCSR

_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def is_sparse(value: Any) -> bool:
    return isinstance(value, BCOO | BCSR) or scipy.sparse.issparse(value)


def from_scipy(value: Any) -> Any:
    """A SciPy sparse matrix as a `BCOO`, and anything else as it is."""
    if not scipy.sparse.issparse(value):
        return value
    entries = value.tocoo()
    data = entries.data if entries.dtype.kind in "fc" else entries.data.astype(float)
    with jax.ensure_compile_time_eval():  # even under `jit`, so that the pattern can be read
        indices = jnp.asarray(np.stack(entries.coords, 1, dtype=np.int32))
        return BCOO((data, indices), shape=entries.shape)


def real_sparse(matrix: Any, name: str) -> BCOO | BCSR:
    if jnp.issubdtype(matrix.dtype, jnp.complexfloating):
        raise TypeError(f"{name} must hold real numbers, but it is of type {matrix.dtype}")
    return from_scipy(matrix)


def outranking_numpy(tree: Any) -> Any:
    """Mark the tree's sparse arrays, or NumPy's `v @ A` would unpack them entry by entry."""
    for leaf in jax.tree.leaves(tree, is_leaf=is_sparse):
        if isinstance(leaf, BCOO | BCSR):
            vars(leaf)["__array_priority__"] = 100
    return tree


def take(v: Array, indices: Array) -> Array:
    """`v[indices]`, for indices that are known to be in range."""
    return v.at[indices].get(**_UNCHECKED)


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["rows", "columns", "values"],
    meta_fields=["shape"],
)
@dataclasses.dataclass(frozen=True)
class Entries:
    """A matrix as a list of entries, all in range. Those at one position add up."""

    rows: Array
    columns: Array
    values: Array
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: "Array | BCOO | BCSR | Entries", dtype: Any) -> "Entries":
        if isinstance(matrix, Entries):
            return matrix
        if isinstance(matrix, BCSR):
            matrix = matrix.to_bcoo()
        shape = matrix.shape[0], matrix.shape[1]
        if not isinstance(matrix, BCOO):
            rows, columns = (jax.lax.broadcasted_iota(jnp.int32, shape, k).ravel() for k in (0, 1))
            return cls(rows, columns, matrix.astype(dtype).ravel(), shape)
        if matrix.n_batch or matrix.n_dense:
            matrix = matrix.update_layout(n_batch=0, n_dense=0)
        indices, limits = matrix.indices.astype(jnp.int32), np.array([shape], np.int32)
        indices = jnp.where(indices < 0, indices + limits, indices)
        real = jnp.all((indices >= 0) & (indices < limits), 1)  # JAX pads with those out of range
        rows, columns, values = (jnp.where(real, v, 0) for v in (*indices.T, matrix.data))
        return cls(rows, columns, values.astype(dtype), shape)

    @property
    def size(self) -> int:
        return self.values.size

    def _with(self, values: Array) -> "Entries":
        return dataclasses.replace(self, values=values)

    def _summed(self, terms: Array, axis: int) -> Array:
        indices = self.columns if axis else self.rows
        return jnp.zeros_like(terms, shape=self.shape[axis]).at[indices].add(terms, **_UNCHECKED)

    def __matmul__(self, v: Array) -> Array:
        return self._summed(self.values * take(v, self.columns), 0)

    def __rmatmul__(self, v: Array) -> Array:
        return self._summed(self.values * take(v, self.rows), 1)

    def __mul__(self, factors: Array) -> "Entries":
        """The entrywise product with a column or a row of `factors`."""
        by_row = factors.shape == (self.shape[0], 1)
        return self._with(
            self.values * take(factors.ravel(), self.rows if by_row else self.columns)
        )

    def dense(self) -> Array:
        zeros = jnp.zeros_like(self.values, shape=self.shape)
        return zeros.at[self.rows, self.columns].add(self.values, **_UNCHECKED)


Matrix = Array | Entries


def magnitudes(matrix: Matrix) -> Matrix:
    return matrix._with(jnp.abs(matrix.values)) if isinstance(matrix, Entries) else jnp.abs(matrix)


def row_lengths(matrix: Matrix) -> Array:
    if not isinstance(matrix, Entries):
        return jax.vmap(norm)(matrix)
    sums = matrix._summed(jnp.abs(matrix.values), 0)  # plain squares could overflow
    shares = matrix * ratio(1.0, sums)[:, None]
    return sums * jnp.sqrt(matrix._summed(jnp.square(shares.values), 0))
