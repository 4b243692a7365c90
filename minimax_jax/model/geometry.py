"""What the solver asks of a set in closed form, and the boxes that stand in for any other."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ..accuracy import accuracy, sizes
from ..numerics import Scalar, epsilon, tiny
from ..reductions import largest, norm, one_pass


class Geometry(abc.ABC):
    """A closed convex set of flat vectors."""

    bounded: ClassVar[bool] = True  # whatever its parameters are
    simplicial: ClassVar[bool] = False  # whether it is a product of simplices
    entered_first: ClassVar[bool] = False  # in an intersection, since F may be undefined outside

    @abc.abstractmethod
    def project(self, v: Array) -> Array: ...

    @abc.abstractmethod
    def support(self, z: Array, g: Array) -> tuple[Array, Array]:
        """A minimiser of ⟨g, ·⟩, and the part of g left out because it points to infinity."""

    @abc.abstractmethod
    def inward(self, z: Array, fraction: Scalar, length: Array) -> Array:
        """A point of the set, moved away from the boundary by about `fraction` of its size.

        A large set counts as no larger than `length` or the point itself.
        """

    @abc.abstractmethod
    def diameter(self) -> Array: ...

    def joined(self, following: "Geometry") -> "Geometry | None":
        """The product with the next one, if both can be served by the same kernels."""
        return None

    def duals(self, z: Array, g: Array) -> list[Array]:
        """Those of the set's constraints apart from its bounds, if z minimises ⟨g, ·⟩."""
        return []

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
    bounded = False

    def project(self, v: Array) -> Array:
        return v

    def support(self, z: Array, g: Array) -> tuple[Array, Array]:
        return z, g

    def inward(self, z: Array, fraction: Scalar, length: Array) -> Array:
        return z

    def diameter(self) -> Array:
        return jnp.array(jnp.inf)

    def pool(self, *vectors: Array) -> Sequence[Array]:
        return list(vectors)

    def unit(self, z: Array) -> Array:
        return jnp.full_like(z, largest(sizes(z)))


class Idle(Space):
    """Hidden entries, on which a certificate's slopes leave no force. So they need no bounds."""

    bounded = True

    def support(self, z: Array, g: Array) -> tuple[Array, Array]:
        return z, jnp.zeros_like(g)


@dataclasses.dataclass(frozen=True)
class Interval(Space):
    lower: Array
    upper: Array

    def project(self, v: Array) -> Array:
        return jnp.clip(v, self.lower, self.upper)

    def support(self, z: Array, g: Array) -> tuple[Array, Array]:
        corner = jnp.where(g > 0, self.lower, self.upper)
        # On a half-line, use the bound only where that gives the smaller certificate.
        near = jnp.abs(corner - z) <= jnp.maximum(1, accuracy(z).noise * jnp.abs(z))
        reachable = jnp.isfinite(self.upper - self.lower) | near
        return jnp.where(reachable, corner, z), jnp.where(reachable, 0, g)

    def inward(self, z: Array, fraction: Scalar, length: Array) -> Array:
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
    """A box around an intersection. Newton steps need stay only within its true `bounds`.

    Starts go into the `entered` members too if the bounds allow it.
    """

    bounds: Interval
    entered: tuple[tuple[slice, Geometry], ...]

    def restore(self, z: Array) -> Array:
        return self.bounds.restore(z)

    def enter(self, v: Array) -> Array:
        z = self.project(v)
        for span, member in self.entered:
            z = z.at[span].set(member.enter(z[span]))
        return self.restore(z)

    def inward(self, z: Array, fraction: Scalar, length: Array) -> Array:
        z = super().inward(z, fraction, length)
        for span, member in self.entered:
            z = z.at[span].set(member.inward(z[span], fraction, length[span]))
        return super().inward(z, fraction / 2, length) if self.entered else z
