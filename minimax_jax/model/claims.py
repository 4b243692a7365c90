"""What each set says of its variable, and the intersection of those that overlap."""

import dataclasses
import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from ..numerics import embed, shifted
from .constraint import ConeConstraint
from .domain import Part
from .geometry import Enclosure, Geometry, Interval, Space
from .variable import Variable


@dataclasses.dataclass(frozen=True, eq=False)
class Claim:
    """One set's word on a variable, in the user's entries. Several may overlap."""

    variable: Variable
    geometry: Geometry | None = None  # if it has a closed form
    constraints: tuple[ConeConstraint, ...] = ()
    lower: Array | None = None
    upper: Array | None = None
    fixed: Array | None = None  # entries that a geometry of size zero pins
    empty: Array | bool = False

    def bound(self, side: float) -> Array | None:
        return self.lower if side > 0 else self.upper

    @property
    def is_folded(self) -> bool:
        """Whether it knows nothing of its variable's symmetry."""
        return self.variable.is_packed and not (self.geometry and self.geometry.entered_first)

    def on_span(self, bound: Array, side: float) -> Array:
        return self.variable.fold_bound(bound, side) if self.is_folded else bound

    def pinned(self) -> Array:
        """`fixed`, on the span."""
        assert self.fixed is not None
        return self.on_span(self.fixed.astype(self.variable.layout.dtype), 1) > 0


def hull_of(claims: Sequence[Claim]) -> slice:
    spans = [claim.variable.span for claim in claims]
    return slice(min(span.start for span in spans), max(span.stop for span in spans))


def tightest(claims: Sequence[Claim], side: float, bounds: Sequence[Array | None]) -> Array:
    """The bound on the claims' hull, given one or none for each. In a tie the last one counts."""
    span, dtype = hull_of(claims), claims[0].variable.layout.dtype
    merged = jnp.full(span.stop - span.start, -side * jnp.inf, dtype)
    for claim, bound in zip(claims, bounds, strict=True):
        if bound is not None:
            own, bound = shifted(claim.variable.span, span.start), claim.on_span(bound, side)
            # Not `maximum`, which would halve the derivative where two bounds coincide.
            merged = merged.at[own].set(
                jnp.where(side * bound < side * merged[own], merged[own], bound)
            )
    return merged


def overlapping(claims: Sequence[Claim]) -> list[list[Claim]]:
    """Groups that overlap, from the left, each in the order in which it was written."""
    groups: list[list[Claim]] = []
    for claim in sorted(claims, key=lambda claim: claim.variable.start):
        if not groups or claim.variable.start >= hull_of(groups[-1]).stop:
            groups.append([])
        groups[-1].append(claim)
    return [sorted(group, key=claims.index) for group in groups]


def intersection(claims: Sequence[Claim]) -> Part:
    span, first = hull_of(claims), claims[0]
    constraints = tuple(c for claim in claims for c in claim.constraints)
    empty = jnp.any(jnp.array([claim.empty for claim in claims]))
    if all(claim.geometry is None for claim in claims):
        return Part(span, Space(), constraints, empty=empty, exact=not constraints)
    if len(claims) == 1 and first.geometry is not None and not isinstance(first.geometry, Interval):
        return Part(span, first.geometry, constraints, first.lower, first.upper, first.fixed, empty)

    def corners(claim: Claim) -> Sequence[Array | None]:
        size = claim.variable.size if claim.is_folded else claim.variable.layout.size
        infinite = jnp.full(size, jnp.inf, claim.variable.layout.dtype)
        return claim.geometry.enclosure(infinite) if claim.geometry else (None, None)

    low, high = map(
        functools.partial(tightest, claims), (1, -1), zip(*map(corners, claims), strict=True)
    )
    empty |= jnp.any((low > high) | (low == jnp.inf) | (high == -jnp.inf))
    # A set's enclosure is implied by its constraints, so it is a bound only if it is one point.
    pinned = jnp.zeros(low.shape, bool)
    for claim in (claim for claim in claims if claim.fixed is not None):
        pinned |= embed(claim.pinned(), shifted(claim.variable.span, span.start), low.size)
    lower, upper = (
        jnp.where(pinned, corner, tightest(claims, side, [claim.bound(side) for claim in claims]))
        for side, corner in ((1, low), (-1, high))
    )
    # An interval too narrow to hold a float strictly inside counts as a point.
    middle = lower / 2 + upper / 2
    fixed = ~((lower < middle) & (middle < upper)) & jnp.isfinite(upper - lower)
    closes = any(claim.upper is not None or claim.fixed is not None for claim in claims)
    geometry = Interval(lower, upper)
    if constraints:
        members = ((shifted(c.variable.span, span.start), c.geometry) for c in claims)
        entered = tuple((own, member) for own, member in members if member and member.entered_first)
        geometry = Enclosure(low, high, geometry, entered)
    below, above = (any(claim.bound(side) is not None for claim in claims) for side in (1, -1))
    limits = lower if below else None, upper if above else None, fixed if closes else None
    return Part(span, geometry, constraints, *limits, empty, exact=not constraints)
