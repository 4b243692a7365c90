"""A part of a block, as a set or a function sees it."""

import dataclasses
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..matrices import Entries, Matrix, take
from ..trace.layout import Layout, PyTree


@dataclasses.dataclass(frozen=True)
class Variable:
    """Its `size` entries are the user's. In z, a symmetric leaf takes only its svec."""

    layout: Layout
    start: int

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.layout.size)

    @property
    def size(self) -> int:
        return self.layout.unpacked().size

    @property
    def is_packed(self) -> bool:
        return any(self.layout.svecs)

    def tree(self, z: Array) -> PyTree:
        return self.layout.unflatten(z[self.span])

    def shaped(self, entries: Array) -> PyTree:
        return self.layout.unpacked().unflatten(entries)

    def parts(self, trees: Sequence[PyTree]) -> Iterator["Variable"]:
        """One for each of the subtrees that it consists of."""
        svecs, start = iter(self.layout.svecs), self.start
        for tree in trees:
            layout = Layout.of(tree, self.layout.dtype)
            layout = dataclasses.replace(layout, svecs=tuple(next(svecs) for _ in layout.shapes))
            yield Variable(layout, start)
            start += layout.size

    def leaves(self) -> Iterator["Variable"]:
        return self.parts(jax.tree.leaves(self.layout.abstract()))

    def _sources(self) -> tuple[np.ndarray, np.ndarray]:
        """Each of the user's entries is one on the span, times a scale."""
        places, scales = [], []
        for leaf, svec in zip(self.leaves(), self.layout.svecs, strict=True):
            places.append(leaf.start - self.start + (svec.places if svec else np.arange(leaf.size)))
            scales.append(np.resize(svec.scales if svec else 1.0, leaf.size))
        return np.hstack(places, dtype=np.int32), np.hstack(scales, dtype=self.layout.dtype)

    def entries(self, z: Array) -> Array:
        if not self.is_packed:
            return z[self.span]
        places, scales = self._sources()
        return z[self.span][places] * scales

    def fold_bound(self, bound: Array, side: float) -> Array:
        """From the user's entries to the span: the tighter of each two mirrored bounds."""
        if not self.is_packed:
            return bound
        places, scales = self._sources()
        loosest = jnp.full(self.layout.size, -jnp.inf, bound.dtype)
        return side * loosest.at[places].max(side * bound / scales)

    def fold_matrix(self, matrix: Matrix) -> Matrix:
        if not self.is_packed:
            return matrix
        places, scales = map(jnp.asarray, self._sources())
        shape = (matrix.shape[0], self.layout.size)
        if isinstance(matrix, Entries):
            values = (matrix * scales[None]).values
            return Entries(matrix.rows, take(places, matrix.columns), values, shape)
        return jnp.zeros(shape, matrix.dtype).at[:, places].add(matrix * scales[None])
