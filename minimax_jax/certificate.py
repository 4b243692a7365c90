"""The bound on the duality gap.

For convex-concave f, Gap(z) ≤ max over z' in Z of ⟨F(z), z − z'⟩. For a set without a closed form,
the multipliers ν of its constraints c give a normal vector u = ∇cᵀν, and the bound is that of
F + u over a box around the set, plus Σ|ν c|. Where the maximum is infinite, the responsible
entries of F + u are reported as a residual.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .accuracy import accuracy, sizes
from .numerics import embed, join, ratio, tiny
from .reductions import largest, one_pass, total
from .sets.constraints import AbsoluteSum, Dual
from .sets.region import Region


class Multipliers(NamedTuple):
    """What the constraints without a closed form contribute at one point."""

    values: Array  # ν, for every row of the region
    scales: Array  # each row's response to a relative change of z; zero in exact blocks
    normal: Array
    uncancelled: Array  # what the normal vector's entries would be if no terms cancelled
    slackness: Array  # Σ|ν c|, spread over the entries that the constraints push on
    price: Array  # Σ ν c, which is at most ⟨u, z − z'⟩ for every z' in the set
    violation: Array  # the worst row's, as the relative change of z that would explain it
    breach: Array  # the length of the violations that are beyond the default accuracy


class Certificate(NamedTuple):
    """Entry by entry: Gap ≤ Σ terms + ⟨residual, z − z'⟩ for the maximising z'."""

    terms: Array
    residual: Array
    reach: Array  # how far each entry is from the maximiser of the bounded part

    def part(self, span: slice) -> "Certificate":
        return Certificate(*(vector[span] for vector in self))

    def parts(self) -> tuple[Array, Array]:
        """The gap within the bounded directions, and the residual's length in the others."""
        gap, length = one_pass(sums=[self.terms], norms=[self.residual])
        return jnp.maximum(gap, 0), length

    def gap(self) -> Array:
        return self.parts()[0]

    def error(self) -> Array:
        return jnp.add(*self.parts())


def certify(region: Region, z: Array, field: Array, multipliers: Multipliers | None) -> Certificate:
    g = field if multipliers is None else field + multipliers.normal
    corner, residual = region.support(z, g)
    terms = g * (z - corner)
    if multipliers is not None:
        terms += multipliers.slackness
    return Certificate(terms, residual, jnp.abs(z - corner))


def summarise(region: Region, z: Array, duals: tuple[Dual, ...] | None) -> Multipliers:
    """Sum up the rows of the blocks that are not exact. Without `duals` their multipliers are 0."""
    normal = uncancelled = slackness = jnp.zeros_like(z)
    price, per_row = jnp.zeros((), z.dtype), []
    row_duals = iter(() if duals is None else duals[len(duals) - len(region.rows) :])
    for block in region.blocks:
        for rows in block.rows:
            dual, part = next(row_duals, None), z[rows.span]
            zeros = jnp.zeros(rows.count, z.dtype)
            nu = zeros if dual is None else rows.multipliers(dual)
            if block.exact:
                per_row.append((nu, zeros, zeros))
                continue
            per_row.append((nu, rows.response(part, sizes(part)), rows.violation(part)))
            if dual is None:
                continue
            u = rows.normal(part, dual)
            products = nu * rows.values(part)
            if isinstance(rows, AbsoluteSum):  # its normal vector is not a gradient of its row
                products = (u @ (part - rows.center) - rows.radius * largest(u))[None]
            normal += embed(u, rows.span, z.size)
            uncancelled += embed(rows.uncancelled(part, nu), rows.span, z.size)
            shares = jnp.abs(u) + tiny(u)
            whole, loss, gain = one_pass([shares, jnp.abs(products), products])
            slackness += embed(shares / whole * loss, rows.span, z.size)
            price += gain
    values, scales, misses = (join(parts, z) for parts in zip(*per_row, strict=True))
    relative = ratio(misses, jnp.maximum(scales, misses))
    beyond = jnp.where(relative > accuracy(z).target, misses, 0)
    breach, worst = one_pass(norms=[beyond], maxima=[relative])
    return Multipliers(values, scales, normal, uncancelled, slackness, price, worst, breach)


def stake(region: Region, certificate: Certificate, slackness: Array | float, near: Array) -> Array:
    """What the players could gain by moving each entry up to `near`, in the units of f."""
    reach, allowed, terms = region.pool(certificate.reach, near, certificate.terms - slackness)
    terms = jnp.minimum(ratio(allowed, reach), 1) * terms + slackness
    return jnp.maximum(total(terms + jnp.abs(certificate.residual) * near), 0)
