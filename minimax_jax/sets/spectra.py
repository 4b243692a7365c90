"""Semidefinite matrices in closed form. The solver holds a stack of them as their svecs."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..accuracy import accuracy
from ..matrices import Entries
from ..model.geometry import Geometry, Space
from ..numerics import Scalar, eigh, ratio, tiny
from ..reductions import norm, one_pass
from ..svec import Svec, composed
from .geometry import project_rows


def trace_rows(svec: Svec, dtype: np.dtype) -> Entries:
    rows, columns = np.nonzero(np.tile(svec.diagonal, (svec.count, 1)))
    indices = (jnp.asarray(v, jnp.int32) for v in (rows, rows * svec.width + columns))
    shape = svec.count, svec.count * svec.width
    return Entries(next(indices), next(indices), jnp.ones(rows.size, dtype), shape)


@dataclasses.dataclass(frozen=True)
class _Stack(Geometry):
    svec: Svec

    entered_first = True

    def _spectrum(self, z: Array) -> tuple[Array, Array]:
        return eigh(self.svec.unpack(z))

    def _packed(self, values: Array, vectors: Array) -> Array:
        return self.svec.pack(composed(values, vectors))

    def _rows(self, v: Array) -> Array:
        return v.reshape(self.svec.count, -1)

    def pool(self, *vectors: Array) -> Sequence[Array]:
        width = self.svec.width
        return [jnp.repeat(s / width, width) for s in one_pass(list(map(self._rows, vectors)))]

    def restore(self, z: Array) -> Array:
        """Add to the diagonal, which keeps any zeros off it."""
        values = self._spectrum(z)[0]
        shift = accuracy(z).rounding * values[:, -1:] + tiny(z) - values[:, :1]
        return self.rescale(self._rows(z) + jnp.maximum(shift, 0) * self.svec.diagonal)

    def rescale(self, z: Array) -> Array:
        return z.ravel()


@dataclasses.dataclass(frozen=True)
class Spectraplex(_Stack):
    """Each matrix has the trace in its entry of the column `totals`."""

    totals: Array

    def project(self, v: Array) -> Array:
        values, vectors = self._spectrum(v)
        return self._packed(project_rows(values, self.totals), vectors)

    def support(self, z: Array, g: Array) -> tuple[Array, Array]:
        return self._packed(self.totals, self._spectrum(g)[1][..., :1]), jnp.zeros_like(g)

    def inward(self, z: Array, fraction: Scalar, length: Array) -> Array:
        values, vectors = self._spectrum(z)
        floor = fraction * self.totals / self.svec.order
        return self.rescale(self._packed(jnp.maximum(values, floor), vectors))

    def rescale(self, z: Array) -> Array:
        rows = self._rows(z)
        traces = (rows * self.svec.diagonal).sum(1, keepdims=True)
        return (self.totals * ratio(rows, traces)).ravel()

    def diameter(self) -> Array:
        return norm(self.totals) * (2**0.5 if self.svec.order > 1 else 0.0)

    def duals(self, z: Array, g: Array) -> list[Array]:
        shares = self.svec.unpack(ratio(self._rows(z), self.totals))
        weights = self._rows(self.svec.pack(shares @ shares))
        weighted, weight = one_pass([weights * self._rows(g), weights * self.svec.diagonal])
        level = -ratio(weighted, weight)
        return [level, (self._rows(g) + level[:, None] * self.svec.diagonal).T]

    def enclosure(self, infinite: Array) -> tuple[Array, Array]:
        diagonal, beside = self.svec.diagonal, self.totals / 2**0.5
        lower, upper = jnp.where(diagonal, 0, -beside), jnp.where(diagonal, self.totals, beside)
        return lower.ravel(), upper.ravel()


@dataclasses.dataclass(frozen=True)
class AnyTrace(_Stack, Space):
    def duals(self, z: Array, g: Array) -> list[Array]:
        return [self._rows(g).T]

    def project(self, v: Array) -> Array:
        values, vectors = self._spectrum(v)
        return self._packed(jnp.maximum(values, 0), vectors)

    def support(self, z: Array, g: Array) -> tuple[Array, Array]:
        """As on a half-line, along each eigenvector of g."""
        values, vectors = self._spectrum(g)
        distances = ((self.svec.unpack(z) @ vectors) * vectors).sum(1)
        # In a large matrix, rounding alone keeps an eigenvalue from zero.
        near = jnp.maximum(accuracy(z).acceptable * distances.sum(1, keepdims=True), 1)
        reachable = (values > 0) & (distances <= near)
        move = self._packed(jnp.where(reachable, distances, 0), vectors)
        return z - move, self._packed(jnp.where(reachable, 0, values), vectors)

    def inward(self, z: Array, fraction: Scalar, length: Array) -> Array:
        values, vectors = self._spectrum(z)
        lengths = self._rows(length).mean(1, keepdims=True)
        floor = fraction * jnp.maximum(lengths, values.mean(1, keepdims=True))
        return self._packed(jnp.maximum(values, floor), vectors)

    def enclosure(self, infinite: Array) -> tuple[Array, Array]:
        return jnp.where(self.svec.diagonal, 0, -self._rows(infinite)).ravel(), infinite
