"""Sets with a projection and a support function in closed form, on flat vectors."""

import abc
import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..accuracy import sizes
from ..numerics import Scalar, batch_last, epsilon, loop, ratio, tiny
from ..reductions import column_sums, joint, largest, norm, one_pass, total

# Up to this length, comparing all pairs of entries is quicker than a loop.
_SHORT_ROW = 24
_ON_BOUND = 100  # in units of ε; an entry this near a huge bound is on it, but for rounding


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


class Geometry(abc.ABC):
    """A closed convex set."""

    @abc.abstractmethod
    def project(self, v: Array) -> Array: ...

    @abc.abstractmethod
    def support(self, z: Array, g: Array) -> tuple[Array, Array]:
        """A minimiser of ⟨g, ·⟩, and the part of g left out because it points to infinity."""

    @abc.abstractmethod
    def inward(self, z: Array, fraction: Scalar, length: Scalar) -> Array:
        """A point of the set, moved away from the boundary by about `fraction` of its size.

        A large set counts as no larger than `length` or the point itself.
        """

    @abc.abstractmethod
    def diameter(self) -> Array: ...

    @abc.abstractmethod
    def multipliers(self, z: Array, g: Array) -> Array:
        """The multipliers of the set's constraint rows, if z minimises ⟨g, ·⟩."""

    def enclosure(self, infinite: Array) -> tuple[Array, Array]:
        """The corners of a box around the set, shaped like `infinite`."""
        return -infinite, infinite

    def pool(self, *vectors: Array) -> Sequence[Array]:
        """Average each vector over each group of entries that the set ties together."""
        return [jnp.full_like(vectors[0], s / vectors[0].size) for s in one_pass(vectors)]

    def snap(self, z: Array, move: Array) -> Array:
        """Put the entries that a `move` downhill would press against a bound exactly on it."""
        return z

    def rescale(self, z: Array) -> Array:
        """Scale a point that is within the bounds, and nearly in the set, into the set."""
        return z

    def restore(self, z: Array) -> Array:
        """Like `rescale`, but strictly within the bounds: for use after a Newton step."""
        return self.rescale(z)

    def enter(self, v: Array) -> Array:
        """The projection, strictly within the bounds."""
        return self.restore(self.project(v))

    def unit(self, z: Array) -> Array:
        """The length that the distance to a bound is compared with, even for an entry at zero."""
        return jnp.zeros_like(z)


@dataclasses.dataclass(frozen=True)
class Space(Geometry):
    def project(self, v: Array) -> Array:
        return v

    def support(self, z: Array, g: Array) -> tuple[Array, Array]:
        return z, g

    def inward(self, z: Array, fraction: Scalar, length: Scalar) -> Array:
        return z

    def diameter(self) -> Array:
        return jnp.array(jnp.inf)

    def multipliers(self, z: Array, g: Array) -> Array:
        return z[:0]

    def pool(self, *vectors: Array) -> Sequence[Array]:
        return vectors

    def unit(self, z: Array) -> Array:
        return jnp.full_like(z, largest(sizes(z)))


@dataclasses.dataclass(frozen=True)
class Interval(Space):
    lower: Array
    upper: Array

    def project(self, v: Array) -> Array:
        return jnp.clip(v, self.lower, self.upper)

    def support(self, z: Array, g: Array) -> tuple[Array, Array]:
        corner = jnp.where(g > 0, self.lower, self.upper)
        # On a half-line, use the bound only where that gives the smaller certificate.
        near = jnp.abs(corner - z) <= jnp.maximum(1, _ON_BOUND * epsilon(z) * jnp.abs(z))
        reachable = jnp.isfinite(self.upper - self.lower) | near
        return jnp.where(reachable, corner, z), jnp.where(reachable, 0, g)

    def inward(self, z: Array, fraction: Scalar, length: Scalar) -> Array:
        size = jnp.maximum(length, jnp.abs(z))
        margin = fraction * jnp.minimum((self.upper - self.lower) / 2, size)
        return self.restore(jnp.clip(z, self.lower + margin, self.upper - margin))

    def restore(self, z: Array) -> Array:
        # Rounding must not put a point on a bound, where `log` and `sqrt` have no derivative.
        margin = jnp.maximum(epsilon(z) * jnp.abs(z), tiny(z))
        margin = jnp.minimum(margin, (self.upper - self.lower) / 2)
        return jnp.clip(z, self.lower + margin, self.upper - margin)

    def snap(self, z: Array, move: Array) -> Array:
        ahead = self.project(z + move)
        return jnp.where((ahead == self.lower) | (ahead == self.upper), ahead, z)

    def diameter(self) -> Array:
        widths = self.upper - self.lower
        return jnp.where(jnp.all(jnp.isfinite(widths)), norm(widths), jnp.inf)

    def enclosure(self, infinite: Array) -> tuple[Array, Array]:
        return self.lower, self.upper

    def unit(self, z: Array) -> Array:
        return jnp.minimum(self.upper - self.lower, super().unit(z))


@dataclasses.dataclass(frozen=True)
class Enclosure(Interval):
    """A box around an intersection. Newton steps need stay only within its true `bounds`."""

    bounds: Interval

    def restore(self, z: Array) -> Array:
        return self.bounds.restore(z)


@dataclasses.dataclass(frozen=True)
class Simplices(Geometry):
    """One simplex for each entry of the column `totals`, of `width` entries each."""

    totals: Array
    width: int

    def _rows(self, v: Array) -> Array:
        return v.reshape(-1, self.width)

    def project(self, v: Array) -> Array:
        return project_rows(self._rows(v), self.totals).ravel()

    def support(self, z: Array, g: Array) -> tuple[Array, Array]:
        least = lax.argmin(self._rows(g), 1, jnp.int32)[:, None]
        chosen = least == jnp.arange(self.width, dtype=jnp.int32)[None]
        return jnp.where(chosen, self.totals, 0).ravel(), jnp.zeros_like(g)

    def inward(self, z: Array, fraction: Scalar, length: Scalar) -> Array:
        floor = fraction * self.totals / self.width
        return self.restore(jnp.maximum(self._rows(z), floor).ravel())

    def restore(self, z: Array) -> Array:
        return self.rescale(jnp.maximum(self._rows(z), tiny(z) * self.totals))

    def rescale(self, z: Array) -> Array:
        rows = self._rows(z)
        return (self.totals * ratio(rows, total(rows)[:, None])).ravel()

    def diameter(self) -> Array:
        return norm(self.totals) * (2**0.5 if self.width > 1 else 0.0)

    def multipliers(self, z: Array, g: Array) -> Array:
        weights, rows = jnp.square(ratio(self._rows(z), self.totals)), self._rows(g)
        weighted, weight, steepest = one_pass(sums=[weights * rows, weights], maxima=[-rows])
        return jnp.where(self.totals[:, 0] > 0, -ratio(weighted, weight), steepest)

    def enclosure(self, infinite: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(infinite), jnp.repeat(self.totals[:, 0], self.width)

    def pool(self, *vectors: Array) -> Sequence[Array]:
        sums = one_pass(list(map(self._rows, vectors)))
        return [jnp.repeat(s / self.width, self.width) for s in sums]

    def snap(self, z: Array, move: Array) -> Array:
        ahead = self._rows(z + move) + self.multipliers(z, move)[:, None]
        return self.rescale(jnp.where(ahead > 0, self._rows(z), 0))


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

    def inward(self, z: Array, fraction: Scalar, length: Scalar) -> Array:
        return self._shrink(z, (1 - fraction / 2) * self.radius)

    def rescale(self, z: Array) -> Array:
        return self._shrink(z, self.radius)

    def diameter(self) -> Array:
        return 2 * self.radius

    def enclosure(self, infinite: Array) -> tuple[Array, Array]:
        return self.center - self.radius, self.center + self.radius

    def multipliers(self, z: Array, g: Array) -> Array:
        return jnp.maximum(ratio(-g @ (z - self.center), self.radius**2), 0)[None]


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
    def _width(self) -> int:
        return math.prod(self.shape[axis] for axis in self.axes)

    def columns(self, v: Array) -> Array:
        """One for each ball."""
        first = tuple(range(len(self.axes)))
        return jnp.moveaxis(v.reshape(self.shape), self.axes, first).reshape(self._width, -1)

    def flat(self, columns: Array) -> Array:
        """The inverse of `columns`."""
        order = [*self.axes, *(axis for axis in range(len(self.shape)) if axis not in self.axes)]
        moved = columns.reshape([self.shape[axis] for axis in order])
        return jnp.moveaxis(moved, tuple(range(len(self.axes))), self.axes).ravel()

    def length(self, v: Array) -> Array:
        largest = jnp.abs(v).max()  # squares may be out of range
        return largest * self.spread(jnp.sqrt(self.sums(ratio(v, largest) ** 2)))

    def support(self, z: Array, g: Array) -> tuple[Array, Array]:
        return self.center - self.radius * ratio(g, self.length(g)), jnp.zeros_like(g)

    def diameter(self) -> Array:
        return 2 * norm(self.radius) / self._width**0.5

    def pool(self, *vectors: Array) -> Sequence[Array]:
        return [self.spread(self.sums(v)) / self._width for v in vectors]

    def multipliers(self, z: Array, g: Array) -> Array:
        return jnp.maximum(self.sums(ratio(-g * (z - self.center), self.radius**2)), 0)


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

    def multipliers(self, z: Array, g: Array) -> Array:
        return jnp.maximum(ratio(-g @ (z - self.center), self.radius), 0)[None]
