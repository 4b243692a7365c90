"""The bound on the duality gap.

For convex-concave f, Gap(z) ≤ max over z' in Z of ⟨F(z), z − z'⟩. For a set without a closed form,
the multipliers ν of its constraints c give a normal vector u = ∇cᵀν, and the bound is that of
F + u over a box around the set, plus Σ|ν c|. Where the maximum is infinite, the responsible
entries of F + u are reported as a residual.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .numerics import embed, epsilon, join, largest, norm, ratio, tiny
from .sets.constraints import AbsoluteSum, Dual
from .sets.region import Region


class Multipliers(NamedTuple):
    """What the constraints without a closed form contribute at one point."""

    values: Array  # for every row of the region
    normal: Array
    uncancelled: Array  # what the normal vector's entries would be if no terms cancelled
    slackness: Array  # Σ|ν c|, spread over the entries that the constraints push on
    violation: Array  # the worst row's, as the relative change of z that would explain it
    distance: Array  # at most that to the set
    separated: Array  # whether the multipliers prove that the set is empty


class Certificate(NamedTuple):
    """Entry by entry: Gap ≤ Σ terms + ⟨residual, z − z'⟩ for the maximising z'."""

    terms: Array
    residual: Array
    reach: Array  # how far each entry is from the maximiser of the bounded part

    def part(self, span: slice) -> "Certificate":
        return Certificate(*(vector[span] for vector in self))

    def gap(self) -> Array:
        return jnp.maximum(jnp.sum(self.terms), 0)

    def error(self) -> Array:
        return self.gap() + norm(self.residual)


def certify(region: Region, z: Array, field: Array, multipliers: Multipliers | None) -> Certificate:
    g = field if multipliers is None else field + multipliers.normal
    corner, residual = region.support(z, g)
    terms = g * (z - corner)
    if multipliers is not None:
        terms += multipliers.slackness
    return Certificate(terms, residual, jnp.abs(z - corner))


def summarise(region: Region, z: Array, duals: tuple[Dual, ...] | None) -> Multipliers:
    """Sum up the rows of the blocks that are not exact. Without `duals` their multipliers are 0."""
    normal, slackness, values = jnp.zeros_like(z), jnp.zeros_like(z), []
    violation = farthest = jnp.zeros((), z.dtype)
    uncancelled, separated = jnp.zeros_like(z), jnp.array(False)
    row_duals = iter(() if duals is None else duals[len(duals) - len(region.rows) :])
    eps = epsilon(z)
    for block in region.blocks:
        inside = z[block.span]
        size = jnp.maximum(largest(inside), eps**0.3)
        # ⟨ν, c(z)⟩, which is at most ⟨u, z − z'⟩ for every z' in the set, and its rounding.
        excess = noise = distance = jnp.zeros((), z.dtype)
        for rows in block.rows:
            dual, part = next(row_duals, None), z[rows.span]
            nu = jnp.zeros(rows.count, z.dtype) if dual is None else rows.multipliers(dual)
            values.append(nu)
            if block.exact:
                continue
            violation = jnp.maximum(violation, largest(rows.relative_violation(part)))
            slopes = rows.slopes(part)
            # A row too steep for Newton's equations makes the point as unusable as a NaN does.
            violation += jnp.where(jnp.isfinite(largest(slopes) ** 2), 0, jnp.nan)
            distance = jnp.maximum(
                distance, largest(rows.violation(part) / jnp.where(slopes > 0, slopes, 1))
            )
            if dual is None:
                continue
            u = rows.normal(part, dual)
            products = nu * rows.values(part)
            if isinstance(rows, AbsoluteSum):  # its normal vector is not a gradient of its row
                products = (u @ (part - rows.center) - rows.radius * largest(u))[None]
            normal += embed(u, rows.span, z.size)
            if rows.matrix is not None:
                uncancelled += embed(jnp.abs(nu) @ jnp.abs(rows.matrix), rows.span, z.size)
            shares = jnp.abs(u) + tiny(u)
            slackness += embed(shares / shares.sum() * jnp.abs(products).sum(), rows.span, z.size)
            excess += jnp.sum(products)
            noise += eps**0.6 * size * (jnp.abs(nu) @ slopes)
        if not block.exact:
            # Farkas's lemma, on a ball far larger than the point and its distance to the set.
            u = normal[block.span]
            corner, unbounded = block.hull.support(inside, u)
            farthest = jnp.maximum(farthest, distance)
            radius = eps**-0.4 * (1 + size + distance)
            separated |= excess > noise + u @ (inside - corner) + radius * norm(unbounded)
    return Multipliers(
        join(values, z), normal, uncancelled, slackness, violation, farthest, separated
    )


def relative_error(certificate: Certificate, z: Array, magnitude: Array) -> Array:
    """The certificate against the size that it would have at an arbitrary point."""
    gap = ratio(certificate.gap(), magnitude @ (certificate.reach + jnp.abs(z)))
    return jnp.maximum(gap, ratio(norm(certificate.residual), norm(magnitude)))
