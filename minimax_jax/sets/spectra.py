"""Semidefinite matrices: their closed forms, and their part of a Newton step.

The solver holds a stack of symmetric matrices as their packed triangles; see `Triangles`.
"""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..accuracy import accuracy, sizes
from ..cones import Spectral
from ..matrices import Entries
from ..model.constraint import Barrier, Dual, Formed, Linearisation, Patterns
from ..numerics import Scalar, eigh, ratio, tiny
from ..reductions import norm, one_pass
from ..trace.layout import Triangles
from .geometry import Geometry, Space, project_rows


def _composed(values: Array, vectors: Array) -> Array:
    return (vectors * values[:, None]) @ vectors.mT


def trace_rows(triangles: Triangles, dtype: np.dtype) -> Entries:
    rows, columns = np.nonzero(np.tile(triangles.diagonal, (triangles.count, 1)))
    indices = (jnp.asarray(v, jnp.int32) for v in (rows, rows * triangles.width + columns))
    shape = triangles.count, triangles.count * triangles.width
    return Entries(next(indices), next(indices), jnp.ones(rows.size, dtype), shape)


@dataclasses.dataclass(frozen=True)
class _Stack(Geometry):
    triangles: Triangles

    def _spectrum(self, z: Array) -> tuple[Array, Array]:
        return eigh(self.triangles.unpack(z))

    def _packed(self, values: Array, vectors: Array) -> Array:
        return self.triangles.pack(_composed(values, vectors))

    def _rows(self, v: Array) -> Array:
        return v.reshape(self.triangles.count, -1)

    def pool(self, *vectors: Array) -> Sequence[Array]:
        width = self.triangles.width
        return [jnp.repeat(s / width, width) for s in one_pass(list(map(self._rows, vectors)))]

    def restore(self, z: Array) -> Array:
        """Add to the diagonal, which keeps any zeros off it."""
        values = self._spectrum(z)[0]
        shift = accuracy(z).rounding * values[:, -1:] + tiny(z) - values[:, :1]
        return self.rescale(self._rows(z) + jnp.maximum(shift, 0) * self.triangles.diagonal)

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

    def inward(self, z: Array, fraction: Scalar, length: Scalar) -> Array:
        values, vectors = self._spectrum(z)
        floor = fraction * self.totals / self.triangles.order
        return self.rescale(self._packed(jnp.maximum(values, floor), vectors))

    def rescale(self, z: Array) -> Array:
        rows = self._rows(z)
        traces = (rows * self.triangles.diagonal).sum(1, keepdims=True)
        return (self.totals * ratio(rows, traces)).ravel()

    def diameter(self) -> Array:
        return norm(self.totals) * (2**0.5 if self.triangles.order > 1 else 0.0)

    def multipliers(self, z: Array, g: Array) -> Array:
        shares = self.triangles.unpack(ratio(self._rows(z), self.totals))
        weights = self._rows(self.triangles.pack(shares @ shares))
        weighted, weight = one_pass([weights * self._rows(g), weights * self.triangles.diagonal])
        return jnp.where(self.totals[:, 0] > 0, -ratio(weighted, weight), 0)

    def enclosure(self, infinite: Array) -> tuple[Array, Array]:
        diagonal, beside = self.triangles.diagonal, self.totals / 2**0.5
        lower, upper = jnp.where(diagonal, 0, -beside), jnp.where(diagonal, self.totals, beside)
        return lower.ravel(), upper.ravel()


@dataclasses.dataclass(frozen=True)
class AnyTrace(_Stack, Space):
    def project(self, v: Array) -> Array:
        values, vectors = self._spectrum(v)
        return self._packed(jnp.maximum(values, 0), vectors)

    def support(self, z: Array, g: Array) -> tuple[Array, Array]:
        """As on a half-line, along each eigenvector of g."""
        values, vectors = self._spectrum(g)
        distances = ((self.triangles.unpack(z) @ vectors) * vectors).sum(1)
        # In a large matrix, rounding alone keeps an eigenvalue from zero.
        near = jnp.maximum(accuracy(z).acceptable * distances.sum(1, keepdims=True), 1)
        reachable = (values > 0) & (distances <= near)
        move = self._packed(jnp.where(reachable, distances, 0), vectors)
        return z - move, self._packed(jnp.where(reachable, 0, values), vectors)

    def inward(self, z: Array, fraction: Scalar, length: Scalar) -> Array:
        values, vectors = self._spectrum(z)
        lengths = self._rows(jnp.broadcast_to(length, z.shape)).mean(1, keepdims=True)
        floor = fraction * jnp.maximum(lengths, values.mean(1, keepdims=True))
        return self._packed(jnp.maximum(values, floor), vectors)

    def enclosure(self, infinite: Array) -> tuple[Array, Array]:
        return jnp.where(self.triangles.diagonal, 0, -self._rows(infinite)).ravel(), infinite


@dataclasses.dataclass(frozen=True)
class MatrixCone(Barrier):
    """The matrices equal slacks in the cone, so z may start outside. If inside, it stays there."""

    triangles: Triangles
    live: Array  # for each matrix, whether it is not fixed at zero
    patterns: Patterns = Patterns()

    @property
    def curved_spans(self) -> tuple[slice, ...]:
        return (self.span,)

    @property
    def is_round(self) -> bool:
        return True

    def _stack(self, flat: Array) -> Array:
        return flat.reshape(self.triangles.count, *[self.triangles.order] * 2)

    def _identity(self, like: Array) -> np.ndarray:
        return np.eye(self.triangles.order, dtype=like.dtype)[None]

    def _masked(self, matrices: Array, other: Array | np.ndarray | float = 0.0) -> Array:
        return jnp.where(self.live[:, None, None], (matrices + matrices.mT) / 2, other)

    def _cone(self, dual: Dual) -> Spectral:
        weight = self._masked(self._stack(dual.weight), self._identity(dual.weight))
        return Spectral(self._stack(dual.slack), weight)

    def present(self, dual: Dual) -> Array:
        return (self.live[:, None, None] & (self._identity(dual.slack) > 0)).ravel()

    def scalar(self, dual: Dual) -> bool:
        return False

    def product(self, dual: Dual, change: Dual) -> Array:
        return self._cone(dual).product(*map(self._stack, change[:2])).ravel()

    def shrinkage(self, dual: Dual, change: Dual) -> Array:
        return self._cone(dual).shrinkage(*map(self._stack, change[:2]))

    def start(self, z: Array, mu: Array, margin: Array) -> Dual:
        values, vectors = eigh(self.triangles.unpack(z))
        room = jnp.maximum(margin.reshape(len(values), -1).mean(1, keepdims=True), tiny(z))
        values = jnp.where(values[:, :1] > 0, values, jnp.maximum(jnp.abs(values), room))
        slack = self._masked(_composed(values, vectors), self._identity(z))
        return Dual(slack.ravel(), self._masked(_composed(mu / values, vectors)).ravel(), z[:0])

    def normal(self, z: Array, dual: Dual) -> Array:
        return -self.triangles.pack(self._stack(dual.weight))

    def violation(self, z: Array) -> tuple[Array, Array]:
        """How far each matrix is outside, and the size that this compares with."""
        values = eigh(self.triangles.unpack(z))[0]
        return jnp.maximum(-values[:, 0], 0), sizes(values).max(1)

    def linearise(self, z: Array, dual: Dual) -> Linearisation:
        cone, triangles = self._cone(dual), self.triangles

        def curvature(v: Array) -> Array:
            return triangles.pack(cone.stiffen(triangles.unpack(v)))

        formed = Formed(curvature, lambda: triangles.congruence(cone.stiffness))
        return Linearisation(curvature=formed, patterns=self.patterns)

    def _after(self, z: Array, dual: Dual, target: Array) -> tuple[Array, Array]:
        """The change of the slacks that takes them to z, and the weights that go with it."""
        cone, change = self._cone(dual), self.triangles.unpack(z) - self._stack(dual.slack)
        return change, cone.pull(self._stack(target)) - cone.stiffen(change)

    def pull_and_defect(self, z: Array, dual: Dual, target: Array) -> tuple[Array, Array]:
        return -self.triangles.pack(self._masked(self._after(z, dual, target)[1])), z[:0]

    def direction(self, z: Array, dual: Dual, target: Array, dz: Array, dnu: Array) -> Dual:
        (miss, weight), move = self._after(z, dual, target), self.triangles.unpack(dz)
        weight = self._masked(weight - self._cone(dual).stiffen(move))
        return Dual(self._masked(miss + move).ravel(), weight.ravel() - dual.weight, dnu)
