"""Restate a set that knows nothing of symmetry on the packed triangles of symmetric matrices."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..atoms.lowering import Kinked
from ..matrices import Entries, Matrix, take
from ..model.constraint import Equalities, Inequalities, Rows
from ..model.domain import Block, intersect, interval_block
from ..trace.layout import Layout
from ..trace.program import trace
from .absolute import AbsoluteSum
from .epigraphs import KinkedRows
from .geometry import Enclosure, Interval


@dataclasses.dataclass(frozen=True)
class _Fold:
    """Entry i of the whole matrices is `scales[i]` times entry `places[i]` of the triangles."""

    layout: Layout
    span: slice
    places: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, layout: Layout, span: slice) -> "_Fold":
        places, scales, start = [], [], 0
        for triangles in filter(None, layout.triangles):
            places.append(start + triangles.places)
            scales.append(np.tile(triangles.scales.ravel(), triangles.count))
            start += triangles.count * triangles.width
        return cls(
            layout, span, np.concatenate(places), np.concatenate(scales).astype(layout.dtype)
        )

    def box(self, lower: Any, upper: Any) -> tuple[Array, Array]:
        """The tighter of each two mirrored bounds."""

        def tightest(bounds: Array) -> Array:
            return jnp.full(self.layout.size, jnp.inf, bounds.dtype).at[self.places].min(bounds)

        return -tightest(-lower / self.scales), tightest(upper / self.scales)

    def _matrix(self, matrix: Matrix, columns: slice) -> Matrix:
        places, scales = jnp.asarray(self.places[columns]), jnp.asarray(self.scales[columns])
        shape = matrix.shape[0], self.layout.size
        if isinstance(matrix, Entries):
            values = (matrix * scales[None]).values
            return Entries(matrix.rows, take(places, matrix.columns), values, shape)
        return jnp.zeros(shape, matrix.dtype).at[:, places].add(matrix * scales[None])

    def rows(self, rows: Rows) -> Rows:
        if isinstance(rows, AbsoluteSum):

            def excess(matrices: Any, center: Array, radius: Array) -> Array:
                return jnp.abs(self.layout.unpacked().flatten(matrices) - center).sum() - radius

            traced = trace(excess, (self.layout.abstract(),), (rows.center, rows.radius))
            return KinkedRows.of(self.span, 1, Kinked(traced, (self.layout,)))

        def values(z: Array) -> Array:
            return rows.values(z[self.places[rows.span]] * self.scales[rows.span])

        matrix = rows.matrix
        if matrix is None and isinstance(rows, Equalities):  # a simplex's sums
            columns = jnp.arange(size := rows.span.stop - rows.span.start)
            ones = jnp.ones(size, self.layout.dtype)
            matrix = Entries(columns // (size // rows.size), columns, ones, (rows.size, size))
        kind = Equalities if isinstance(rows, Equalities) else Inequalities
        return kind(
            self.span,
            rows.size,
            values,
            None if matrix is None else self._matrix(matrix, rows.span),
        )


def intersect_folded(
    layout: Layout, span: slice, packed: list[list[Block]], whole: list[list[Block]]
) -> Block:
    """The intersection of `packed` sets on `span` with others on the whole matrices' entries."""
    fold, size = _Fold.of(layout, span), layout.unpacked().size
    others = intersect(slice(0, size), whole, layout.dtype)
    bounds = interval_block(span, *fold.box(others.lower, others.upper))
    rows, empty = tuple(map(fold.rows, others.rows)), bounds.empty | others.empty
    block = intersect(
        span, [[dataclasses.replace(bounds, rows=rows, empty=empty)], *packed], layout.dtype
    )
    hull: Any = block.hull
    lower, upper = fold.box(*others.hull.enclosure(jnp.full(size, jnp.inf, layout.dtype)))
    lower, upper = jnp.maximum(lower, hull.lower), jnp.minimum(upper, hull.upper)
    parts = tuple((b.span, b.hull) for blocks in packed for b in blocks if b.cones)
    return dataclasses.replace(
        block, hull=_AroundCones(lower, upper, hull.bounds, span.start, parts)
    )


@dataclasses.dataclass(frozen=True)
class _AroundCones(Enclosure):
    """Starts go into the cones too if the bounds allow it, since f may be undefined outside."""

    start: int
    parts: tuple[tuple[slice, Any], ...]

    def _each(self, apply: Any, *vectors: Array) -> Array:
        z = vectors[0]
        for span, hull in self.parts:
            own = slice(span.start - self.start, span.stop - self.start)
            z = z.at[own].set(apply(hull, z[own], *(v[own] for v in vectors[1:])))
        return z

    def enter(self, v: Array) -> Array:
        return self.restore(self._each(lambda hull, part: hull.enter(part), self.project(v)))

    def inward(self, z: Array, fraction: Any, length: Any) -> Array:
        z = Interval.inward(self, z, fraction, length)
        z = self._each(lambda hull, part, own: hull.inward(part, fraction, own), z, length)
        return Interval.inward(self, z, fraction / 2, length)
