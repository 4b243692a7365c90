"""Symmetric matrices as vectors."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Or each of hundreds of uses would write its own copy of the indices into the program.
_shared = functools.partial(jax.jit, static_argnums=0, inline=True)


@dataclasses.dataclass(frozen=True)
class Svec:
    """A stack of symmetric matrices, packed as their lower triangles.

    Entries off the diagonal are held times √2, so lengths and inner products are the matrices' own.
    """

    count: int
    order: int

    @property
    def width(self) -> int:
        return self.order * (self.order + 1) // 2

    @property
    def diagonal(self) -> np.ndarray:
        """Which entries of a triangle are on it, as a row."""
        return np.equal(*np.tril_indices(self.order))[None]

    @property
    def _own_places(self) -> np.ndarray:
        places = np.zeros((self.order, self.order), np.int32)
        places[np.tril_indices(self.order)] = np.arange(self.width)
        return np.maximum(places, places.T).ravel()

    @property
    def places(self) -> np.ndarray:
        """Where each entry of the whole matrices is held."""
        starts = self.width * np.arange(self.count, dtype=np.int32)
        return np.add.outer(starts, self._own_places).ravel()

    @property
    def scales(self) -> np.ndarray:
        return np.where(np.eye(self.order), 1, 0.5**0.5)[None]

    def _scales(self, like: Array) -> Array:
        return jnp.where(jnp.eye(self.order, dtype=bool), 1, 0.5**0.5).astype(like.dtype)[None]

    @_shared
    def identity(self) -> Array:
        """Where each packed identity is 1."""
        return jnp.broadcast_to(self.diagonal, (self.count, self.width))

    @_shared
    def unpack(self, v: Array) -> Array:
        whole = v.reshape(self.count, self.width)[:, self._own_places]
        return whole.reshape(self.count, self.order, self.order) * self._scales(v)

    @_shared
    def pack(self, matrices: Array) -> Array:
        """The transpose of `unpack`, which drops any part that is not symmetric."""
        stack = matrices.reshape(self.count, self.order, self.order)
        stack = (stack + stack.mT) * (0.5 / self._scales(stack))
        lower = np.flatnonzero(np.tri(self.order)).astype(np.int32)
        return stack.reshape(self.count, -1)[:, lower].ravel()

    def congruence(self, w: Array) -> Array:
        """The matrix that takes a packed X to the packed W X W, for a symmetric stack W."""
        i, j = (v.astype(np.int32) for v in np.tril_indices(self.order))
        scales = np.where(i == j, 0.5**0.5, 1).astype(w.dtype)[None, None]
        first, second = scales * w[..., i], w[..., j]
        blocks = (first[:, i] * second[:, j] + first[:, j] * second[:, i]) * scales.mT
        own = np.eye(self.count, dtype=bool)[:, None, :, None]
        return jnp.where(own, blocks[:, :, None], 0).reshape(self.count * self.width, -1)


def composed(values: Array, vectors: Array) -> Array:
    """The stack of matrices with these eigenvalues and eigenvectors."""
    return (vectors * values[:, None]) @ vectors.mT
