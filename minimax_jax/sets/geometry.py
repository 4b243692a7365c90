"""Sets with a projection and a support function in closed form, on flat vectors."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.geometry import Geometry
from ..numerics import Scalar, batch_last, loop, ratio, split, tiny
from ..reductions import column_sums, joint, largest, norm, one_pass, total

# Up to this length, comparing all pairs of entries is quicker than a loop.
_SHORT_ROW = 24


@batch_last
def _level_of_short_rows(rows: Array, totals: Array) -> Array:
    above = rows[:, None] >= rows[:, :, None]
    sums, counts = joint([jnp.where(above, rows[:, None], 0), above.astype(rows.dtype)], axis=2)
    return ((sums - totals) / counts).max(1, keepdims=True)


@jax.jit
def project_rows(rows: Array, totals: Array) -> Array:
    """Project each row on the simplex with the matching entry of the column `totals`."""
    # Without the shift, large entries would swallow the total.
    rows = jnp.maximum(rows - one_pass(maxima=[rows])[0][:, None], -totals)
    if rows.shape[-1] <= _SHORT_ROW:
        return jnp.maximum(rows - _level_of_short_rows(rows, totals), 0)

    # Michelot's iteration: the level rises to its limit in a few passes, much faster than a sort.
    def raise_level(levels: tuple[Array, Array]) -> tuple[Array, Array]:
        above = rows >= levels[1]
        sums, counts = one_pass(sums=[jnp.where(above, rows, 0), above])
        return levels[1], jnp.maximum((sums[:, None] - totals) / counts[:, None], levels[1])

    start = jnp.full_like(totals, -jnp.inf), -totals
    level = loop(lambda levels: jnp.any(levels[1] > levels[0]), raise_level, start)[1]
    return jnp.maximum(rows - level, 0)


@dataclasses.dataclass(frozen=True)
class Simplices(Geometry):
    """One for each row of arrays of these `shapes`, with the sums in the column `totals`."""

    totals: Array
    shapes: tuple[tuple[int, int], ...]

    simplicial = True

    def joined(self, following: Geometry) -> Geometry | None:
        if not isinstance(following, Simplices):
            return None
        counts, widths = np.transpose(shapes := self.shapes + following.shapes)
        if counts.sum() * widths.max() > 2 * counts @ widths:  # most entries would be padding
            return None
        return Simplices(jnp.concatenate([self.totals, following.totals]), shapes)

    @property
    def _widths(self) -> np.ndarray:
        counts, widths = np.transpose(self.shapes)
        widths = widths[:1] if len(set(widths)) == 1 else np.repeat(widths, counts)
        return widths[:, None].astype(self.totals.dtype)

    def _rows(self, v: Array, padding: float = 0) -> Array:
        width = int(self._widths.max())
        if len(self._widths) == 1:
            return v.reshape(len(self.totals), width)
        pad = functools.partial(jnp.pad, constant_values=padding)
        return jnp.vstack(
            [pad(a, ((0, 0), (0, width - a.shape[1]))) for a in split(v, self.shapes)]
        )

    def _flat(self, rows: Array) -> Array:
        """The inverse of `_rows`. A column stands for rows that are filled with its entries."""
        rows = jnp.broadcast_to(rows, (len(self.totals), int(self._widths.max())))
        if len(self._widths) == 1:
            return rows.ravel()
        ends = np.cumsum([count for count, _ in self.shapes])
        pairs = zip(self.shapes, ends, strict=True)
        return jnp.hstack(
            [rows[end - count : end, :width].ravel() for (count, width), end in pairs]
        )

    def project(self, v: Array) -> Array:
        return self._flat(project_rows(self._rows(v, -jnp.inf), self.totals))

    def support(self, z: Array, g: Array) -> tuple[Array, Array]:
        rows = self._rows(g, jnp.inf)
        least = lax.argmin(rows, 1, jnp.int32)[:, None]
        chosen = least == lax.broadcasted_iota(jnp.int32, rows.shape, 1)
        return self._flat(jnp.where(chosen, self.totals, 0)), jnp.zeros_like(g)

    def inward(self, z: Array, fraction: Scalar, length: Array) -> Array:
        return self.restore(jnp.maximum(z, self._flat(fraction * self.totals / self._widths)))

    def restore(self, z: Array) -> Array:
        return self.rescale(jnp.maximum(z, self._flat(tiny(z) * self.totals)))

    def rescale(self, z: Array) -> Array:
        rows = self._rows(z)
        return self._flat(self.totals * ratio(rows, total(rows)[:, None]))

    def diameter(self) -> Array:
        return norm(self.totals * (self._widths > 1)) * 2**0.5

    def duals(self, z: Array, g: Array) -> list[Array]:
        weights = jnp.square(ratio(self._rows(z), self.totals))
        return [-ratio(*one_pass([weights * self._rows(g), weights]))]

    def enclosure(self, infinite: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(infinite), self._flat(self.totals)

    def pool(self, *vectors: Array) -> Sequence[Array]:
        return [
            self._flat(s[:, None] / self._widths) for s in one_pass(list(map(self._rows, vectors)))
        ]

    def snap(self, z: Array, move: Array) -> Array:
        ahead = z + move + self._flat(self.duals(z, move)[0][:, None])
        return self.rescale(jnp.where(ahead > 0, z, 0))


@dataclasses.dataclass(frozen=True)
class EuclideanBall(Geometry):
    center: Array
    radius: Array

    def length(self, v: Array) -> Array:
        return norm(v)

    def _shrink(self, v: Array, radius: Array) -> Array:
        offset = v - self.center
        length = self.length(offset)
        return jnp.where(length > radius, self.center + offset * ratio(radius, length), v)

    def project(self, v: Array) -> Array:
        return self._shrink(v, self.radius)

    def support(self, z: Array, g: Array) -> tuple[Array, Array]:
        return self.center - self.radius * ratio(g, norm(g)), jnp.zeros_like(g)

    def inward(self, z: Array, fraction: Scalar, length: Array) -> Array:
        return self._shrink(z, (1 - fraction / 2) * self.radius)

    def rescale(self, z: Array) -> Array:
        return self._shrink(z, self.radius)

    def diameter(self) -> Array:
        return 2 * self.radius

    def enclosure(self, infinite: Array) -> tuple[Array, Array]:
        return self.center - self.radius, self.center + self.radius

    def duals(self, z: Array, g: Array) -> list[Array]:
        return [jnp.maximum(ratio(-g @ (z - self.center), self.radius**2), 0)]


@dataclasses.dataclass(frozen=True)
class Balls(EuclideanBall):
    """One for each vector along `axes` of an array of `shape`. Each entry has its ball's radius."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]

    def sums(self, v: Array) -> Array:
        """One for each ball."""
        return column_sums(self.columns(v))

    def spread(self, per_ball: Array) -> Array:
        thin = [1 if axis in self.axes else size for axis, size in enumerate(self.shape)]
        return jnp.broadcast_to(per_ball.reshape(thin), self.shape).ravel()

    @property
    def width(self) -> int:
        return math.prod(self.shape[axis] for axis in self.axes)

    def columns(self, v: Array) -> Array:
        """One for each ball."""
        first = tuple(range(len(self.axes)))
        return jnp.moveaxis(v.reshape(self.shape), self.axes, first).reshape(self.width, -1)

    def length(self, v: Array) -> Array:
        largest = jnp.abs(v).max()  # squares may be out of range
        return largest * self.spread(jnp.sqrt(self.sums(ratio(v, largest) ** 2)))

    def support(self, z: Array, g: Array) -> tuple[Array, Array]:
        return self.center - self.radius * ratio(g, self.length(g)), jnp.zeros_like(g)

    def diameter(self) -> Array:
        return 2 * norm(self.radius) / self.width**0.5

    def pool(self, *vectors: Array) -> Sequence[Array]:
        return [self.spread(self.sums(v)) / self.width for v in vectors]

    def duals(self, z: Array, g: Array) -> list[Array]:
        outward = self.columns(ratio(z - self.center, self.radius))
        size = jnp.maximum(-column_sums(self.columns(g) * outward), 0)[None]
        return [jnp.concatenate([size, -size * outward])]


@dataclasses.dataclass(frozen=True)
class CrossPolytope(EuclideanBall):
    """The ball of the 1-norm."""

    def length(self, v: Array) -> Array:
        return total(jnp.abs(v))

    def project(self, v: Array) -> Array:
        offset = v - self.center
        sizes = project_rows(jnp.abs(offset)[None], self.radius.reshape(1, 1))[0]
        return jnp.where(
            self.length(offset) > self.radius, self.center + jnp.sign(offset) * sizes, v
        )

    def support(self, z: Array, g: Array) -> tuple[Array, Array]:
        steepest = jnp.where(jnp.abs(g) == largest(g), jnp.sign(g), 0)
        return self.center - self.radius * ratio(steepest, self.length(steepest)), jnp.zeros_like(g)

    def duals(self, z: Array, g: Array) -> list[Array]:
        size = jnp.maximum(ratio(-g @ (z - self.center), self.radius), 0)
        within = jnp.clip(g, -size, size)
        return [jnp.stack([size - within, size + within]) / 2, size]
