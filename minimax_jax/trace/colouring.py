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
from .dependencies import Pattern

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
    """One of each pair of mirrored entries, in the order of the colours that tell them apart."""

    rows: Array
    columns: Array
    starts: Array  # of each colour's entries; the last is that of the padding
    colours: Array  # of each column, or −1 if none of its entries is read
    products: Array

    @classmethod
    def of(cls, pattern: Pattern) -> "Colouring":
        """Colour a symmetric pattern."""
        lengths = np.diff(pattern.indptr)
        order, size = np.argsort(-lengths, kind="stable"), lengths.size
        rank = np.argsort(order)
        columns = np.repeat(np.arange(size, dtype=np.int32), lengths)
        read = rank[pattern.indices] >= rank[columns]
        rows, columns = pattern.indices[read], columns[read]
        colours = _greedy(pattern, read, order[np.bincount(columns, minlength=size)[order] > 0])
        by_colour = np.argsort(colours[columns], kind="stable")
        starts = np.r_[0, np.bincount(colours[columns], minlength=size).cumsum()]
        padding = 0, -rows.size % 2 ** max(rows.size.bit_length() - _DIGITS, 0)
        lists = (np.pad(v[by_colour], padding) for v in (rows, columns))
        return cls(
            *(jnp.asarray(v, jnp.int32) for v in (*lists, starts, colours, colours.max() + 1))
        )

    @classmethod
    def of_rows(cls, pattern: Pattern) -> "Colouring":
        """Colour a Jacobian J as the symmetric matrix [[0, Jᵀ], [J, 0]]."""
        return cls.of(sparse.block_array([[None, pattern.T], [pattern, None]], format="csr"))

    def symmetric(self, product: Callable[[Array], Array], dtype: np.dtype) -> Entries:
        """The entries of a matrix, each of which stands for its mirror image too."""
        count, size = self.rows.size, self.colours.size
        rows = jnp.pad(self.rows, (0, size))

        def read(colour: Array, values: Array) -> Array:
            """A colour has at most one entry in each row. The next colour overwrites any excess."""
            sums = product(varying((self.colours == colour).astype(dtype)))
            start = self.starts[colour]
            found = take(sums, lax.dynamic_slice(rows, (start,), (size,)))
            return lax.dynamic_update_slice(values, found, (start,))

        values = varying(jnp.zeros(count + size, dtype))
        if count:
            values = lax.fori_loop(jnp.int32(0), self.products, read, values)
        values = jnp.where(jnp.arange(count) < self.starts[-1], finite_or_zero(values[:count]), 0)
        return Entries(self.rows, self.columns, values, (size, size))

    def jacobian(self, apply: Callable[[Array], Array], like: Array) -> Entries:
        """The entries of a linear map from vectors `like` this one."""
        size, transposed = like.size, jax.vjp(apply, varying(like))[1]
        both = self.symmetric(
            lambda v: jnp.concatenate([transposed(v[size:])[0], apply(v[:size])]), like.dtype
        )
        return Entries(*self.places(size), both.values, (self.colours.size - size, size))

    def places(self, width: int) -> tuple[Array, Array]:
        """The rows and columns of a Jacobian's entries."""
        rows = jnp.maximum(jnp.maximum(self.rows, self.columns) - width, 0)
        return rows, jnp.minimum(self.rows, self.columns)
