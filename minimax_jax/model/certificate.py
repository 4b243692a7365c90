"""The bound on the duality gap.

For convex-concave f, Gap(z) ≤ max over z' in Z of ⟨F(z), z − z'⟩. For a set without a closed form,
the multipliers ν of its constraints c give a normal vector u = ∇cᵀν, and the bound is that of
F + u over a box around the set, plus Σ|ν c|. Where the maximum is infinite, the responsible
entries of F + u are reported as a residual.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..accuracy import accuracy, sizes
from ..atoms.lowering import Arrays
from ..numerics import embed, join, ratio, tiny
from ..reductions import one_pass, total
from ..sets.epigraphs import KinkedRows
from .constraint import Dual, Rows
from .domain import Region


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
    cones: list[Array]  # the weights of each
    slopes: list[Arrays | None]  # for each set of rows, those of its kinks


class Slopes(NamedTuple):
    """What f's lifted kinks contribute at one point."""

    slopes: Arrays
    slackness: Array  # by how much the kinks exceed their slopes' planes, spread over the entries
    uncancelled: Array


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


def certify(
    region: Region, z: Array, field: Array, multipliers: Multipliers | None, kinks: Slopes | None
) -> Certificate:
    g = field if multipliers is None else field + multipliers.normal
    corner, residual = region.support(z, g)
    terms = g * (z - corner)
    if multipliers is not None:
        terms += multipliers.slackness
    if kinks is not None:
        terms += kinks.slackness
    return Certificate(terms, residual, jnp.abs(z - corner))


class _Push(NamedTuple):
    """Of one set of rows, or one cone."""

    span: slice
    normal: Array
    uncancelled: Array
    products: Array  # of multipliers and values


def _push_of_rows(rows: Rows, z: Array, dual: Dual) -> _Push:
    nu = rows.multipliers(dual)
    if isinstance(rows, KinkedRows):
        at = rows.function.contact(z, nu, rows.slopes_of(dual))
        products = jnp.append(nu * at.output, -at.excess)
        return _Push(rows.span, at.gradient, at.uncancelled + rows.uncancelled(z, nu), products)
    u = rows.normal(z, dual)
    return _Push(rows.span, u, rows.uncancelled(z, nu), rows.products(z, dual, u))


def summarise(region: Region, z: Array, duals: tuple[Dual, ...] | None) -> Multipliers:
    """Sum up the blocks that are not exact. Without `duals` their multipliers are 0."""
    per_row, outside, pushes, weights, slopes = [], [], [], [], []
    for block in region.blocks:
        for cone in block.cones:
            dual, part = region.dual_of(cone, duals), z[cone.span]
            u = jnp.zeros_like(part) if dual is None else cone.normal(part, dual)
            weights.append(-u)
            if not block.exact:
                outside.append(cone.violation(part))
                pushes.append(_Push(cone.span, u, jnp.abs(u), (u @ part)[None]))
        for rows in block.rows:
            dual, part = region.dual_of(rows, duals), z[rows.span]
            zeros = jnp.zeros(rows.count, z.dtype)
            nu = zeros if dual is None else rows.multipliers(dual)
            slopes.append(rows.slopes_of(dual) if isinstance(rows, KinkedRows) else None)
            if block.exact:
                per_row.append((nu, zeros, zeros))
                continue
            per_row.append((nu, rows.response(part, sizes(part)), rows.violation(part)))
            if dual is not None:
                pushes.append(_push_of_rows(rows, part, dual))
    normal = uncancelled = slackness = jnp.zeros_like(z)
    price = jnp.zeros((), z.dtype)
    for push in pushes:
        normal += embed(push.normal, push.span, z.size)
        uncancelled += embed(push.uncancelled, push.span, z.size)
        shares = jnp.abs(push.normal) + tiny(z)
        whole, loss, gain = one_pass([shares, jnp.abs(push.products), push.products])
        slackness += embed(shares / whole * loss, push.span, z.size)
        price += gain
    values, scales, misses = (join([row[k] for row in per_row], z) for k in range(3))
    misses = join([misses, *(miss for miss, _ in outside)], z)
    relative = ratio(misses, jnp.maximum(join([scales, *(size for _, size in outside)], z), misses))
    beyond = jnp.where(relative > accuracy(z).target, misses, 0)
    breach, worst = one_pass(norms=[beyond], maxima=[relative])
    return Multipliers(
        values, scales, normal, uncancelled, slackness, price, worst, breach, weights, slopes
    )


def stake(region: Region, certificate: Certificate, slackness: Array | float, near: Array) -> Array:
    """What the players could gain by moving each entry up to `near`, in the units of f."""
    reach, allowed, terms = region.pool(certificate.reach, near, certificate.terms - slackness)
    terms = jnp.minimum(ratio(allowed, reach), 1) * terms + slackness
    return jnp.maximum(total(terms + jnp.abs(certificate.residual) * near), 0)
