"""The feasible set of z = (x, y) as the solver sees it: a product of blocks."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..atoms.lowering import Planes
from ..numerics import Scalar, join
from ..sets.epigraphs import Epigraphs, KinkedRows
from ..sets.geometry import Enclosure, Geometry, Interval, Space
from ..sets.spectra import MatrixCone
from .constraint import Barrier, Bound, Dual, Linearisation, Patterns, Rows


@dataclasses.dataclass(frozen=True)
class Block:
    """A set on the entries `span` of z: bounds, further `rows`, and a closed-form `hull`.

    The hull is the set itself if `exact`. Otherwise it is a box around the set, and the rows'
    multipliers make up the difference in certificates.
    """

    span: slice
    hull: Geometry
    lower: Array | None = None
    upper: Array | None = None
    rows: tuple[Rows, ...] = ()
    exact: bool = True
    fixed: Array | None = None  # entries that the set pins to one value
    empty: Array | bool = False  # evident from the parameters alone
    cones: tuple[MatrixCone, ...] = ()

    def bound(self, side: float) -> Bound | None:
        bound = self.lower if side > 0 else self.upper
        if bound is None:
            return None
        mask = jnp.isfinite(bound)
        return Bound(self.span, side, bound, mask if self.fixed is None else mask & ~self.fixed)


def _merged(bounds: Iterable[Bound | None]) -> Iterator[Bound]:
    """One barrier for each run of neighbouring bounds, so that they share their kernels."""
    for present, neighbours in itertools.groupby(bounds, lambda bound: bound is not None):
        if present:
            run = list(filter(None, neighbours))
            span, like = slice(run[0].span.start, run[-1].span.stop), run[0].bound
            values, masks = [bound.bound for bound in run], [bound.mask for bound in run]
            yield Bound(span, run[0].side, join(values, like), join(masks, like))


def interval_block(span: slice, lower: Array, upper: Array) -> Block:
    empty = jnp.any((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))
    # An interval too narrow to hold a float strictly inside counts as a point.
    fixed = ~((lower < lower / 2 + upper / 2) & (lower / 2 + upper / 2 < upper))
    fixed &= jnp.isfinite(upper - lower)
    return Block(span, Interval(lower, upper), lower, upper, fixed=fixed, empty=empty)


def intersect(span: slice, members: list[list[Block]], dtype: Any) -> Block:
    """The intersection of sets that each cover `span` with one or more blocks."""
    infinite = jnp.full(span.stop - span.start, jnp.inf, dtype)
    lower, upper, outer_lower, outer_upper = -infinite, infinite, -infinite, infinite
    for member in members:
        for block in member:
            part = slice(block.span.start - span.start, block.span.stop - span.start)
            low, high = block.hull.enclosure(infinite[part])
            outer_lower, outer_upper = outer_lower.at[part].max(low), outer_upper.at[part].min(high)
            # A set's enclosure is implied by its rows, so it is a bound only if it is one point.
            if not isinstance(block.hull, Interval):
                point = False if block.fixed is None else block.fixed
                low = jnp.where(point, low, -jnp.inf) if block.lower is None else low
                high = jnp.where(point, high, jnp.inf)
            # Not `maximum`, which would halve the derivative where two bounds coincide.
            lower = lower.at[part].set(jnp.where(low < lower[part], lower[part], low))
            upper = upper.at[part].set(jnp.where(high > upper[part], upper[part], high))
    blocks = [block for member in members for block in member]
    rows = tuple(rows for block in blocks for rows in block.rows)
    cones = tuple(cone for block in blocks for cone in block.cones)
    merged, exact = interval_block(span, lower, upper), not rows and not cones
    empty = jnp.any(jnp.array([merged.empty, *(block.empty for block in blocks)]))
    return dataclasses.replace(
        merged,
        hull=Enclosure(outer_lower, outer_upper, Interval(lower, upper))
        if not exact
        else merged.hull,
        rows=rows,
        cones=cones,
        exact=exact,
        empty=empty | jnp.any(outer_lower > outer_upper),
    )


@dataclasses.dataclass(frozen=True)
class Region:
    """Consecutive blocks that cover z; those before `boundary` belong to x."""

    blocks: tuple[Block, ...]
    boundary: int
    kinks: Epigraphs | None = None  # those of f, which constrain levels of their own

    def __post_init__(self) -> None:
        # Cached now: a first use inside a loop would keep that loop's tracers.
        _ = self.barriers, self.free

    @property
    def exact(self) -> bool:
        """Whether `project` projects on the region itself, and not on a box around it."""
        return all(block.exact for block in self.blocks)

    @property
    def compact(self) -> bool:
        """Whether the region is bounded whatever its parameters are."""
        return all(not isinstance(block.hull, Space) for block in self.blocks)

    @property
    def has_bounds(self) -> bool:
        """Whether some entry may have one. The plain `Space` is the only hull without."""
        return any(type(block.hull) is not Space for block in self.blocks)

    @property
    def rows(self) -> tuple[Rows, ...]:
        return tuple(rows for block in self.blocks for rows in block.rows)

    @property
    def cones(self) -> tuple[MatrixCone, ...]:
        return tuple(cone for block in self.blocks for cone in block.cones)

    @property
    def curved_spans(self) -> list[slice]:
        return [span for barrier in self.barriers for span in barrier.curved_spans]

    @property
    def is_round(self) -> bool:
        return any(barrier.is_round for barrier in self.barriers)

    @property
    def is_stiff(self) -> bool:
        """Whether it has kinks or matrix cones, whose barriers are not rows or a diagonal."""
        return bool(self.lifted or self.cones)

    def with_patterns(self, patterns: Iterable[Patterns]) -> "Region":
        """The same region, with one of `patterns` for each term with rows or a curvature."""
        supply, replace, kinks = iter(patterns), dataclasses.replace, self.kinks

        def each(blocks: Iterable[Block], name: str) -> Iterator[Block]:
            for block in blocks:
                barriers: Any = tuple(
                    replace(b, patterns=next(supply)) for b in getattr(block, name)
                )
                yield replace(block, **{name: barriers})

        blocks = tuple(each(self.blocks, "cones"))
        if kinks is not None:
            kinks = replace(kinks, patterns=tuple(next(supply) for _ in kinks.curved_spans))
        return Region(tuple(each(blocks, "rows")), self.boundary, kinks)

    @property
    def lifted(self) -> list[Epigraphs | KinkedRows]:
        return [b for b in self.barriers if isinstance(b, Epigraphs | KinkedRows)]

    def wary_if(self, wary: Array) -> "Region":
        """The same region, whose start then leaves the doubted kinks as they are written."""

        def told(part: Any) -> Any:
            lifts = isinstance(part, Epigraphs | KinkedRows)
            return dataclasses.replace(part, wary=wary) if lifts else part

        blocks = (dataclasses.replace(b, rows=tuple(map(told, b.rows))) for b in self.blocks)
        return Region(tuple(blocks), self.boundary, told(self.kinks))

    def dual_of(self, barrier: Barrier, duals: tuple[Dual, ...] | None) -> Dual | None:
        pairs = zip(self.barriers, duals or (), strict=False)
        return next((dual for other, dual in pairs if other is barrier), None)

    def planes(self, z: Array, duals: tuple[Dual, ...]) -> Planes:
        """Those that stand in for f's kinks in a Newton step."""
        kinks = self.kinks
        dual = None if kinks is None else self.dual_of(kinks, duals)
        return None if kinks is None or dual is None else kinks.planes(z, dual)

    def terms(self, z: Array, duals: tuple[Dual, ...]) -> list[tuple[slice, Linearisation]]:
        pairs = zip(self.barriers, duals, strict=True)
        return [term for barrier, dual in pairs for term in barrier.terms(z[barrier.span], dual)]

    def per_rows(self, stacked: Array) -> list[Array]:
        """Split a vector with an entry for each constraint row, to match `rows`."""
        ends = itertools.accumulate(rows.count for rows in self.rows)
        return [stacked[end - rows.count : end] for rows, end in zip(self.rows, ends, strict=True)]

    @functools.cached_property
    def barriers(self) -> tuple[Barrier, ...]:
        lower, upper = ([block.bound(side) for block in self.blocks] for side in (1.0, -1.0))
        kinks = [] if self.kinks is None else [self.kinks]
        return *_merged(lower), *_merged(upper), *self.cones, *kinks, *self.rows

    @functools.cached_property
    def free(self) -> Array | None:
        """Which entries can move, or None if all of them can."""
        if all(block.fixed is None for block in self.blocks):
            return None
        masks = [
            jnp.ones(b.span.stop - b.span.start, bool) if b.fixed is None else ~b.fixed
            for b in self.blocks
        ]
        return jnp.concatenate(masks)

    def player(self, span: slice) -> int:
        return int(span.start >= self.boundary)

    def _of(self, player: int) -> list[Block]:
        return [block for block in self.blocks if self.player(block.span) == player]

    def _each(self, apply: Callable[..., Array], *vectors: Array) -> Array:
        parts = [apply(block.hull, *(v[block.span] for v in vectors)) for block in self.blocks]
        return join(parts, vectors[0])

    def project(self, v: Array) -> Array:
        return self._each(lambda hull, part: hull.project(part), v)

    def project_inside(self, v: Array) -> Array:
        """The projection, moved off any bound by a rounding error.

        Points to certify need this: at zero, `where(x > 0, x * log(x), 0)` has a wrong gradient.
        """
        return self._each(lambda hull, part: hull.enter(part), v)

    def projection(self, player: int) -> Callable[[Array], Array]:
        """The projection of one player's part of z."""
        shift = self.boundary * player

        def project(v: Array) -> Array:
            blocks = self._of(player)
            return join(
                [b.hull.project(v[b.span.start - shift : b.span.stop - shift]) for b in blocks], v
            )

        return project

    def inward(self, z: Array, fraction: Scalar, length: Scalar = 1) -> Array:
        lengths = jnp.broadcast_to(jnp.asarray(length, z.dtype), z.shape)
        return self._each(lambda hull, part, own: hull.inward(part, fraction, own), z, lengths)

    def restore(self, z: Array) -> Array:
        return self._each(lambda hull, part: hull.restore(part), z)

    def unit(self, z: Array) -> Array:
        return self._each(lambda hull, part: hull.unit(part), z)

    def pool(self, *vectors: Array) -> list[Array]:
        """Average each vector over the entries that a closed-form set ties together."""
        parts = [block.hull.pool(*(v[block.span] for v in vectors)) for block in self.blocks]
        return [join(pieces, vectors[0]) for pieces in zip(*parts, strict=True)]

    def support(self, z: Array, g: Array) -> tuple[Array, Array]:
        parts = [block.hull.support(z[block.span], g[block.span]) for block in self.blocks]
        return join([part[0] for part in parts], z), join([part[1] for part in parts], z)

    def diameters(self, dtype: Any) -> Array:
        """The diameters of X and of Y."""
        squares = [
            sum(block.hull.diameter().astype(dtype) ** 2 for block in self._of(player))
            for player in (0, 1)
        ]
        return jnp.sqrt(jnp.array(squares, dtype))

    def enclosure(self, z: Array) -> tuple[Array, Array]:
        """The corners of a box around the region."""
        parts = [b.hull.enclosure(jnp.full_like(z[b.span], jnp.inf)) for b in self.blocks]
        return join([part[0] for part in parts], z), join([part[1] for part in parts], z)

    def bounded_entries(self, z: Array) -> Array:
        lower, upper = self.enclosure(z)
        return jnp.isfinite(upper - lower)

    def reflect(self, z: Array, change: Array) -> Array:
        """z + change, with entries reversed or dropped so as to stay strictly within bounds."""
        lower, upper = self.enclosure(z)
        for candidate in (z - change, z + change):
            z = jnp.where((lower < candidate) & (candidate < upper), candidate, z)
        return z

    def snap(self, z: Array, move: Array) -> Array:
        return self._each(lambda hull, part, own: hull.snap(part, own), z, move)

    def is_empty(self) -> Array:
        return jnp.any(jnp.array([block.empty for block in self.blocks], bool))

    def freeze(self, player: int, z: Array) -> "Region":
        """The region in which one player stays where it is in z."""
        span = slice(self.boundary, z.size) if player else slice(0, self.boundary)
        point = Block(span, Interval(z[span], z[span]), fixed=jnp.ones(z[span].shape, bool))
        blocks = (*self._of(0), point) if player else (point, *self._of(1))
        return Region(tuple(b for b in blocks if b.span.stop > b.span.start), self.boundary)
