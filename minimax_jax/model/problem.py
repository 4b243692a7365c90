"""The one form that every input is lowered to. With w = (z, auxiliary variables):

    F(w) + Σ Cᵢ(w)ᵀ νᵢ = 0,    cᵢ(w) + sᵢ = 0,    sᵢ ∈ Kᵢ,    νᵢ ∈ Kᵢ*,    ⟨sᵢ, νᵢ⟩ = 0,

where Cᵢ is cᵢ's Jacobian. The paper's loops add cubic proximal terms to F.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from ..cones.product import Product
from ..numerics import Scalar, embed, join, ratio, split, varying
from ..reductions import has_finite_norm, one_pass
from ..trace.structure import Structure
from .certificate import Certificate, Pricing, price
from .constraint import ConeConstraint, Contact, Keyed, normal, zero_variables
from .domain import Domain, Part
from .geometry import Interval
from .operator import Operator


class Iterate(NamedTuple):
    """The unknowns, or a change of them. Slacks and duals are flat, in the constraints' order."""

    z: Any
    auxiliary: Keyed
    slack: Array
    dual: Array


class Point(NamedTuple):
    """A candidate answer, with the user's own value and field there."""

    z: Array
    value: Array
    field: Array
    duals: Keyed  # of the constraints that have no closed form
    pricing: Pricing | None  # if there are any

    def is_finite(self) -> Array:
        # The value counts too: x − log x has a finite gradient where x < 0.
        entries = self.field + self.z
        if (pricing := self.pricing) is not None:
            entries += pricing.normal + pricing.violation + pricing.slackness
        return jnp.isfinite(self.value) & has_finite_norm(entries)

    @property
    def slackness(self) -> Scalar:
        return 0.0 if self.pricing is None else self.pricing.slackness

    @property
    def violation(self) -> Scalar:
        return 0.0 if self.pricing is None else self.pricing.violation

    @property
    def infeasibility(self) -> Array:
        return jnp.zeros_like(self.value) if self.pricing is None else self.pricing.infeasibility

    @property
    def price(self) -> Scalar:
        """About how much the value gains from breaking the constraints."""
        return 0.0 if self.pricing is None else jnp.maximum(self.pricing.penalty, 0)


class Cubic(NamedTuple):
    """The proximal term (weight/3)‖· − center‖³ of one block."""

    block: int
    weight: Scalar
    center: Array
    faint: bool  # whether a bound on its Hessian will do, which adds no row to the KKT matrix


class Audit(Protocol):
    """A check of what a lowering had to assume."""

    def proves(self, problem: "Problem", point: Point) -> Array:
        """Whether the point's certificate holds, however far its duals are from subgradients."""

    def nonconvex(self, problem: "Problem", point: Point, magnitude: Array) -> Array: ...

    def unsound(self, problem: "Problem", point: Point) -> Array:
        """Whether, without a proof, it is void even if they are subgradients."""


@dataclasses.dataclass(frozen=True)
class Problem:
    operator: Operator
    domain: Domain
    constraints: tuple[ConeConstraint, ...]  # each after those whose variables it reads
    cone: Product
    free: Array | None  # which entries of z can move; None for all
    audits: tuple[Audit, ...] = ()
    cubics: tuple[Cubic, ...] = ()
    unit: Scalar = 1.0  # by which the user's F has been multiplied
    settlers: tuple[Callable[[Array], Array], ...] = ()

    @classmethod
    def of(cls, operator: Operator, domain: Domain, *rest: Any) -> "Problem":
        of_sets = (c for part in domain.parts for c in part.constraints)
        constraints = *domain.bound_constraints(), *operator.epigraphs, *of_sets
        cone = Product.of([c.cone for c in constraints])
        return cls(operator, domain, constraints, cone, domain.free(), *rest)

    def scaled(self, unit: Array) -> "Problem":
        return dataclasses.replace(self, operator=self.operator.scaled(unit), unit=unit)

    def heated(self, temperatures: Array) -> "Problem":
        assert self.operator.softness is not None and self.structure  # which the copies share
        function = self.operator.softness.heated(temperatures)
        operator = dataclasses.replace(self.operator, function=function).scaled(self.unit)
        return dataclasses.replace(self, operator=operator)

    def gauge(self, z: Array) -> tuple[Array, Array]:
        assert self.operator.softness is not None
        spreads, weights = self.operator.softness.gauge(self.operator.unflatten(z))
        return spreads, self.unit * weights

    def with_cubic(
        self, block: int, weight: Scalar, center: Array, faint: bool = False
    ) -> "Problem":
        return dataclasses.replace(self, cubics=(*self.cubics, Cubic(block, weight, center, faint)))

    def freeze(self, block: int, z: Array) -> "Problem":
        """The problem of the other blocks, with this one held at its part of z."""
        span, parts = self.operator.spans[block], self.domain.parts
        point = Part(span, Interval(z[span], z[span]), fixed=jnp.ones(z[span].shape, bool))
        before = (p for p in parts if p.span.stop <= span.start)
        after = (p for p in parts if p.span.start >= span.stop)
        cubics = tuple(cubic for cubic in self.cubics if cubic.block != block)
        return Problem.of(self.operator, Domain((*before, point, *after)), (), cubics, self.unit)

    @property
    def structure(self) -> Structure:
        return self.operator.structure

    @property
    def epigraphs(self) -> list[ConeConstraint]:
        return [c for c in self.constraints if c.epigraph]

    @property
    def rows(self) -> list[ConeConstraint]:
        return [c for c in self.constraints if c.is_row]

    @property
    def priced(self) -> list[ConeConstraint]:
        """The sets' constraints that no closed form accounts for."""
        return [c for part in self.domain.parts if not part.exact for c in part.constraints]

    def split(self, flat: Array) -> Keyed:
        parts = split(flat, [c.cone.shape for c in self.constraints])
        return {c.key: part for c, part in zip(self.constraints, parts, strict=True)}

    def join(self, parts: Keyed, like: Array) -> Array:
        return join([parts[c.key].ravel() for c in self.constraints], like)

    def mask(self, v: Array) -> Array:
        return v if self.free is None else jnp.where(self.free, v, 0)

    def values(self, z: Array, auxiliary: Keyed) -> Array:
        """c(w)."""
        return self.join({c.key: c(z, auxiliary) for c in self.constraints}, z)

    def stationarity(self, at: Iterate, field: Array, costs: Keyed) -> tuple[Array, Keyed]:
        """F + Σ Cᵀν, from F for z and for those auxiliary variables that it reads."""
        force, loads = normal(self.constraints, at.z, at.auxiliary, self.split(at.dual))
        return self.mask(field + force), {key: v + costs.get(key, 0) for key, v in loads.items()}

    def evaluate(self, z: Array, duals: Keyed | None = None) -> Point:
        """Without `duals`, they are zero, and the operator's epigraphs keep their slopes at z."""
        epigraphs, priced, own = self.operator.epigraphs, self.priced, None
        kept = {
            c.key: duals[c.key] if duals else varying(jnp.zeros(c.cone.shape, z.dtype))
            for c in (*epigraphs, *priced)
        }
        if not duals and kept:
            kept = lax.optimization_barrier(kept)  # or XLA would fold their sums, slowly
        contact = Contact(epigraphs, z, kept) if epigraphs else None
        value, field, costs = self.operator.lifted(z, contact.auxiliary if contact else {})
        if contact:
            own = contact.push(costs)
            field, kept = field + own.force, kept if duals else kept | contact.slopes
            for c in (c for c in epigraphs if c.balanced):  # the field is that of these slopes
                kept[c.key] = contact.slopes[c.key] * c.cone.trace(kept[c.key])[None]
        outer = [c for c in priced if not c.epigraph]
        return Point(z, value, field, kept, price(outer, z, kept, own) if kept else None)

    @property
    def needs_proof(self) -> bool:
        """Whether its certificate takes slopes from the duals of a function's epigraphs."""
        return bool(self.audits) and any(
            c.epigraph for c in (*self.operator.epigraphs, *self.priced)
        )

    def is_proved(self, point: Point) -> Array:
        return jnp.array([audit.proves(self, point) for audit in self.audits]).all()

    def settled(self, z: Array) -> Array:
        """With the best values for the hidden entries."""
        return functools.reduce(lambda z, settle: settle(z), self.settlers, z)

    def duals(self, point: Point) -> tuple[Keyed, Array]:
        """The duals of all but the bounds, and the force that they leave to the bounds."""
        z, found, closed = point.z, Keyed(), list[ConeConstraint]()
        for part in (part for part in self.domain.parts if part.exact):
            own = part.geometry.duals(z[part.span], point.field[part.span])
            found |= {
                c.key: v.reshape(c.cone.shape) for c, v in zip(part.constraints, own, strict=True)
            }
            closed += part.constraints
        force = point.field + normal(closed, z, zero_variables(self.epigraphs, z), found)[0]
        return point.duals | found, force if point.pricing is None else force + point.pricing.normal

    def offsets(self, z: Array) -> Iterator[tuple[Cubic, slice, Array, Array]]:
        """Each cubic term with its block's span, z's offset from its centre, and that length."""
        spans = [self.operator.spans[cubic.block] for cubic in self.cubics]
        offsets = [z[span] - cubic.center for span, cubic in zip(spans, self.cubics, strict=True)]
        lengths: Any = one_pass(norms=offsets) if offsets else ()
        if len(lengths) > 1:
            lengths = lax.optimization_barrier(jnp.stack(lengths))  # one kernel
        return zip(self.cubics, spans, offsets, lengths, strict=True)

    def value(self, point: Point) -> Array:
        value = point.value
        for cubic, span, _, length in self.offsets(point.z):
            value += cubic.weight * length**3 * self.operator.sign_of(span) / 3
        return value

    # The cubic's derivatives are written out, because autodiff gives NaN at its centre.
    def field(self, point: Point) -> Array:
        field = point.field
        for cubic, span, offset, length in self.offsets(point.z):
            field += embed(cubic.weight * length * offset, span, field.size)
        return field

    def cubic_product(self, z: Array, v: Array) -> Array:
        """The Jacobian of the cubic terms' field at z, times v."""
        product = jnp.zeros_like(v)
        for cubic, span, offset, length in self.offsets(z):
            part = length * v[span] + offset * ratio(offset @ v[span], length)
            product += embed(cubic.weight * part, span, v.size)
        return product

    def _weight(self, block: int) -> Scalar:
        return sum(cubic.weight for cubic in self.cubics if cubic.block == block)

    def lipschitz(self, rho: float) -> Scalar:
        """The Lipschitz constant of this problem's Jacobian, if that of F's is `rho`."""
        weights = [self._weight(cubic.block) for cubic in self.cubics]
        return rho + 2 * functools.reduce(jnp.maximum, weights) if weights else rho

    def convexity(self, block: int) -> Scalar | None:
        """The μ of uniform convexity that the block's cubic terms ensure, if it has any."""
        return self._weight(block) / 2 if any(c.block == block for c in self.cubics) else None

    def certificate(self, point: Point) -> Certificate:
        return Certificate.of(self.domain, point.z, self.field(point), point.pricing)
