"""The bound on the duality gap.

For convex-concave f, Gap(z) ≤ max over z' in Z of ⟨F(z), z − z'⟩. For a set without a closed form,
the duals ν of its constraints c give a normal vector u = Cᵀν, and the bound is that of F + u over
a box around the set, plus Σ|νᵀc|. Where the maximum is infinite, the responsible entries of F + u
are reported as a residual.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..accuracy import accuracy, sizes
from ..matrices import magnitudes
from ..numerics import Scalar, embed, join, probe, ratio, tiny, varying
from ..reductions import column_sums, one_pass, total
from .constraint import ConeConstraint, Contact, Keyed, Push
from .domain import Domain


class Pricing(NamedTuple):
    """What the constraints without a closed form contribute at one point."""

    normal: Array  # u. The operator's own epigraphs are part of the field instead
    uncancelled: Array  # about the normal vectors' entries, if no terms cancelled
    slackness: Array  # Σ|νᵀc|, spread over the entries that the constraints push on
    price: Array  # Σ νᵀc, which is at most ⟨u, z − z'⟩ for every z' in the set
    penalty: Array  # the same, with the values of c as they are, and not as the slopes bound them
    excess: Array  # the part of the slackness by which the epigraphs' slopes miss subgradients
    responses: Keyed  # of each column to a relative change of z
    violation: Array  # the worst column's, as the relative change of z that would explain it
    infeasibility: Array  # the length of the violations that are beyond the default accuracy


class Certificate(NamedTuple):
    """Entry by entry: Gap ≤ Σ terms + ⟨residual, z − z'⟩ for the maximising z'."""

    terms: Array
    residual: Array
    reach: Array  # how far each entry is from the maximiser of the bounded part
    compact: bool  # then there is no residual

    @classmethod
    def of(cls, domain: Domain, z: Array, field: Array, pricing: Pricing | None) -> "Certificate":
        g = field if pricing is None else field + pricing.normal
        corner, residual = domain.support(z, g)
        terms = g * (z - corner) + (0 if pricing is None else pricing.slackness)
        return cls(terms, residual, jnp.abs(z - corner), domain.compact)

    def parts(self) -> tuple[Array, Array]:
        """The gap within the bounded directions, and the residual's length in the others."""
        if self.compact:
            return jnp.maximum(total(self.terms), 0), jnp.zeros((), self.terms.dtype)
        gap, length = one_pass(sums=[self.terms], norms=[self.residual])
        return jnp.maximum(gap, 0), length

    def gap(self) -> Array:
        return self.parts()[0]

    def error(self) -> Array:
        return jnp.add(*self.parts())

    def restricted_terms(self, domain: Domain, slackness: Scalar, near: Array) -> Array:
        """What could be gained by moving each entry up to `near`, in the units of f."""
        reach, allowed, terms = domain.pool(self.reach, near, self.terms - slackness)
        terms = jnp.minimum(ratio(allowed, reach), 1) * terms + slackness
        return terms + jnp.abs(self.residual) * near

    def restricted_gap(self, domain: Domain, slackness: Scalar, near: Array) -> Array:
        return jnp.maximum(total(self.restricted_terms(domain, slackness, near)), 0)


def _spread(amount: Array, weights: Array, span: slice) -> Array:
    shares = weights[span] + tiny(weights)
    return embed(shares / total(shares) * amount, span, weights.size)


def price(
    constraints: Sequence[ConeConstraint], z: Array, duals: Keyed, own: Push | None
) -> Pricing:
    """Sum up `constraints` at z, with what the operator's `own` epigraphs push."""
    force = uncancelled = slackness = jnp.zeros_like(z)
    gain, responses, misses = jnp.zeros((), z.dtype), {}, []
    penalty, excess = gain, gain if own is None else own.excess
    if own is not None:
        uncancelled = own.uncancelled
        slackness = _spread(own.excess, own.uncancelled, slice(0, z.size))
    for c in constraints:
        dual, contact = duals[c.key], Contact(c.inner, z, duals)
        values, pull = jax.vjp(c, z, contact.auxiliary)
        (direct, costs), products = pull(varying(dual)), column_sums(dual * values)
        push = contact.push(costs)
        if c.matrix is None:
            scrambled = dual if c.entrywise else dual * probe(dual).reshape(dual.shape)
            uncancelled += jnp.abs(pull(varying(scrambled))[0]) + push.uncancelled
        else:
            uncancelled += embed(jnp.abs(dual[0]) @ magnitudes(c.matrix), c.span, z.size)
        loss, signed = one_pass([jnp.abs(products), products])
        force, gain = force + direct + push.force, gain + signed - push.excess
        excess, penalty = excess + push.excess if c.inner else excess, penalty + signed
        slackness += _spread(loss + push.excess, jnp.abs(direct + push.force), c.span)
        responses[c.key] = c.response(z, sizes(z))
        misses.append(jnp.maximum(-c.cone.margin(-values), 0))
    worst = length = jnp.zeros((), z.dtype)
    if constraints:
        missed = join(misses, z)
        relative = ratio(missed, jnp.maximum(join(list(responses.values()), z), missed))
        beyond = jnp.where(relative > accuracy(z).target, missed, 0)
        length, worst = one_pass(norms=[beyond], maxima=[relative])
    return Pricing(force, uncancelled, slackness, gain, penalty, excess, responses, worst, length)
