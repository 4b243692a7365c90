"""The eliminated columns of a Newton matrix: the coupling above the constraints' rows, scaled."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from . import kernels

_PANEL = 2048  # columns; with some tens of rows, they fit in a core's own cache
_WIDE = 16 * _PANEL  # columns; so many outgrow the shared cache


class Stored(NamedTuple):
    matrix: Array

    def apply(self, v: Array) -> Array:
        return self.matrix @ v

    def transpose(self, v: Array) -> Array:
        return v @ self.matrix

    def gram(self) -> Array:
        return kernels.gram(self.matrix)


class Unformed(NamedTuple):
    """The parts as they are: a pass to store the whole would cost more than it saves."""

    coupling: Array
    rows: Array
    scale: Array

    @property
    def is_wide(self) -> bool:
        """Whether the whole is too large for the cache."""
        return self.scale.size >= _WIDE

    def apply(self, v: Array) -> Array:
        return jnp.concatenate([self.coupling @ (self.scale * v), self.rows @ (self.scale * v)])

    def transpose(self, v: Array) -> Array:
        count = len(self.coupling)
        return self.scale * (v[:count] @ self.coupling + v[count:] @ self.rows)

    def lower_gram(self) -> Array:
        """The Gram matrix's rows for the constraints."""
        weighted = self.rows * self.scale[None] ** 2
        return jnp.hstack([kernels.products(weighted, part) for part in (self.coupling, self.rows)])

    def squared_lengths(self) -> Array:
        """The Gram matrix's diagonal for the coupling."""
        return jnp.square(self.coupling) @ self.scale**2

    def gram(self) -> Array:
        """A panel at a time, so that it stays in the cache."""

        def part(start: Array | int, width: int) -> Array:
            *blocks, scale = (lax.dynamic_slice_in_dim(a, start, width, -1) for a in self)
            coupling, rows = (block * scale[None] for block in blocks)
            across = rows @ coupling.T
            return jnp.block([[coupling @ coupling.T, across.T], [across, rows @ rows.T]])

        def by_panels() -> Array:
            count = (self.scale.size - 1) // _PANEL
            last = part(count * _PANEL, self.scale.size - count * _PANEL)
            return lax.fori_loop(0, count, lambda i, total: total + part(i * _PANEL, _PANEL), last)

        return lax.platform_dependent(cpu=by_panels, default=lambda: _stored(*self).gram())


Border = Stored | Unformed


def _stored(coupling: Array, rows: Array, scale: Array) -> Stored:
    return Stored(jnp.concatenate([coupling, rows]) * scale[None])


def make_border(parts: Unformed) -> Border:
    return parts if parts.is_wide else _stored(*parts)
