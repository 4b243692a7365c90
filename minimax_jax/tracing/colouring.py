"""Read a sparse symmetric matrix from a few products with it.

Columns of one colour are added up in one product. By symmetry an entry can be read in either of its
two rows; taking the shorter one means that a few dense rows cost only a few colours.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from ..matrices import Entries, take
from ..numerics import finite_or_zero, varying
from .links import Pattern

_DIGITS = 4  # binary ones kept of the number of entries, so that similar patterns share a solver


def _greedy(pattern: Pattern, read: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Colours for the columns in `order`, such that one that is `read` in a row is alone there."""
    size = pattern.shape[0]
    present, needed, colours = [0] * size, [0] * size, [-1] * size  # sets of colours, as bits
    starts, rows, flags = pattern.indptr.tolist(), pattern.indices.tolist(), read.tolist()
    for column in order.tolist():
        entries, taken = range(starts[column], starts[column + 1]), 0
        for k in entries:
            taken |= present[rows[k]] if flags[k] else needed[rows[k]]
        bit = ~taken & (taken + 1)
        colours[column] = bit.bit_length() - 1
        for k in entries:
            present[rows[k]] |= bit
            if flags[k]:
                needed[rows[k]] |= bit
    return np.array(colours, np.int32)


class Colouring(NamedTuple):
    """One of each pair of mirrored entries, and the colours that tell them apart."""

    rows: Array
    columns: Array
    sources: Array  # the colour whose product holds each entry, or −1 for padding
    colours: Array  # of each column, or −1 if none of its entries is read
    products: Array

    @classmethod
    def of(cls, pattern: Pattern) -> "Colouring":
        """Colour a symmetric pattern."""
        lengths = np.diff(pattern.indptr)
        order = np.argsort(-lengths, kind="stable")
        rank = np.argsort(order)
        columns = np.repeat(np.arange(lengths.size, dtype=np.int32), lengths)
        read = rank[pattern.indices] >= rank[columns]
        rows, columns = pattern.indices[read], columns[read]
        colours = _greedy(
            pattern, read, order[np.bincount(columns, minlength=order.size)[order] > 0]
        )
        padding = 0, -rows.size % 2 ** max(rows.size.bit_length() - _DIGITS, 0)
        lists = (
            np.pad(rows, padding),
            np.pad(columns, padding),
            np.pad(colours[columns], padding, constant_values=-1),
        )
        return cls(*(jnp.asarray(v, jnp.int32) for v in (*lists, colours, colours.max() + 1)))

    @classmethod
    def of_rows(cls, pattern: Pattern) -> "Colouring":
        """Colour a Jacobian J as the symmetric matrix [[0, Jᵀ], [J, 0]]."""
        return cls.of(sparse.block_array([[None, pattern.T], [pattern, None]], format="csr"))

    def symmetric(self, product: Callable[[Array], Array], dtype: np.dtype) -> Entries:
        """The entries of a matrix, each of which stands for its mirror image too."""

        def read(colour: Array, values: Array) -> Array:
            sums = product(varying((self.colours == colour).astype(dtype)))
            return jnp.where(self.sources == colour, take(sums, self.rows), values)

        values = varying(jnp.zeros(self.rows.size, dtype))
        if values.size:
            values = finite_or_zero(lax.fori_loop(jnp.int32(0), self.products, read, values))
        return Entries(self.rows, self.columns, values, (self.colours.size,) * 2)

    def jacobian(self, apply: Callable[[Array], Array], like: Array) -> Entries:
        """The entries of a linear map from vectors `like` this one."""
        size, transposed = like.size, jax.vjp(apply, varying(like))[1]
        both = self.symmetric(
            lambda v: jnp.concatenate([transposed(v[size:])[0], apply(v[:size])]), like.dtype
        )
        rows = jnp.maximum(jnp.maximum(self.rows, self.columns) - size, 0)
        shape = self.colours.size - size, size
        return Entries(rows, jnp.minimum(self.rows, self.columns), both.values, shape)
