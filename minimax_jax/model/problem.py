"""A saddle-point problem on flat vectors: the user's f, plus the cubic terms that loops add."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..atoms.lowering import Arrays, Plane, Planes
from ..kkt.system import LinearAlgebra, System
from ..numerics import Scalar, embed, join, ratio, tiny
from ..reductions import norm, one_pass, total
from .certificate import Certificate, Multipliers, Slopes, certify, summarise
from .constraint import Dual, Linearisation
from .domain import Region
from .operator import Objective


class Point(NamedTuple):
    """A point with the value and field F = (∇ₓf, −∇ᵧf) of the user's own f."""

    z: Array
    value: Array
    field: Array
    multipliers: Multipliers | None  # only for sets without a closed form
    kinks: Slopes | None = None  # only if f has lifted kinks, whose slopes make up the field

    def is_finite(self) -> Array:
        # The value counts too: x − log x has a finite gradient where x < 0.
        entries = self.field + self.z
        if self.multipliers is not None:
            entries += self.multipliers.normal + self.multipliers.violation
        return jnp.isfinite(self.value) & jnp.isfinite(norm(entries + self.slackness))

    @property
    def slackness(self) -> Array | float:
        parts = [part.slackness for part in (self.multipliers, self.kinks) if part is not None]
        return sum(parts[1:], parts[0]) if parts else 0.0

    @property
    def price(self) -> Array | float:
        """About how much the value gains from breaking the constraints."""
        return 0.0 if self.multipliers is None else jnp.maximum(self.multipliers.price, 0)


class Cubic(NamedTuple):
    """The term ±(weight/3)‖· − center‖³ of one player: added for x, subtracted for y."""

    player: int
    weight: Scalar
    center: Array
    faint: bool  # whether a bound on its Hessian will do, which adds no row to the Newton matrix


@dataclasses.dataclass(frozen=True)
class Problem:
    objective: Objective
    region: Region
    linear: LinearAlgebra
    cubics: tuple[Cubic, ...] = ()

    def describe(self) -> str:
        """The sizes and the structure of the Hessian, in words."""
        structure, (x, y) = self.linear.structure, self.objective.layouts
        sizes, blocks = f"{x.size:,} entries of x", f"{structure.describe(0)} in x"
        if y.size:
            coupling = "constant" if structure.constant_coupling else "varying"
            sizes += f", {y.size:,} of y"
            blocks += f", {structure.describe(1)} in y, with a {coupling} coupling"
        rows = sum(rows.count for rows in self.region.rows)
        if self.objective.lifted:
            sizes += f", {sum(group.shape[1] for group in self.objective.kinked.groups):,} kinks"
        return f"{sizes} and {rows:,} constraint rows, in {x.dtype}. Hessian: {blocks}."

    def with_cubic(
        self, player: int, weight: Scalar, center: Array, faint: bool = False
    ) -> "Problem":
        cubic = Cubic(player, weight, center, faint)
        return dataclasses.replace(self, cubics=(*self.cubics, cubic))

    def freeze(self, player: int, z: Array) -> "Problem":
        """The other player's best-response problem, with this one held at its part of z."""
        cubics = tuple(cubic for cubic in self.cubics if cubic.player != player)
        return dataclasses.replace(self, region=self.region.freeze(player, z), cubics=cubics)

    def evaluate(self, z: Array, duals: tuple[Dual, ...] | None = None) -> Point:
        multipliers = None if self.region.exact else summarise(self.region, z, duals)
        if (kinks := self.region.kinks) is None:
            value, field = self.objective.value_and_field(z)
            return Point(z, value, field, multipliers)
        return self.through(kinks.slopes_of(self.region.dual_of(kinks, duals)), z, multipliers)

    def through(self, slopes: Arrays, z: Array, multipliers: Multipliers | None) -> Point:
        """The point whose field takes these `slopes` at f's kinks."""
        contact = self.objective.kinked.contact(z, jnp.ones(1, z.dtype), slopes)
        shares = contact.uncancelled + tiny(z)
        kinks = Slopes(contact.slopes, shares / total(shares) * contact.excess, contact.uncancelled)
        field = self.objective.signs * contact.gradient
        return Point(z, contact.output[0], field, multipliers, kinks)

    def on(self, planes: Planes) -> "Problem":
        if planes is None:
            return self
        objective = self.objective.on(planes)
        linear = dataclasses.replace(self.linear, objective=objective)
        return dataclasses.replace(self, objective=objective, linear=linear)

    def around(self, point: Point) -> "Problem":
        """The problem whose f is smooth, and has the point's field there."""
        return self if point.kinks is None else self.on(list(map(Plane, point.kinks.slopes)))

    def _offsets(self, z: Array) -> Iterator[tuple[Cubic, slice, Array, Array]]:
        spans = [self.objective.spans[cubic.player] for cubic in self.cubics]
        offsets = [z[span] - cubic.center for span, cubic in zip(spans, self.cubics, strict=True)]
        lengths = one_pass(norms=offsets) if offsets else ()
        return zip(self.cubics, spans, offsets, lengths, strict=True)

    def value(self, point: Point) -> Array:
        value = point.value
        for cubic, _, _, length in self._offsets(point.z):
            value += (-1) ** cubic.player * cubic.weight / 3 * length**3
        return value

    # The cubic's derivatives are written out, because autodiff gives NaN at its centre.
    def field(self, point: Point) -> Array:
        if not self.cubics:
            return point.field
        parts = [point.field[span] for span in self.objective.spans]
        for cubic, _, offset, length in self._offsets(point.z):
            parts[cubic.player] += cubic.weight * length * offset
        return join(parts, point.field)

    def cubic_terms(self, z: Array) -> Iterator[tuple[slice, Linearisation]]:
        """The Hessians weight · (‖s‖ I + s sᵀ/‖s‖), with the second part as a row."""
        for cubic, span, offset, length in self._offsets(z):
            diagonal = jnp.full_like(offset, cubic.weight * length)
            if cubic.faint:
                yield span, Linearisation(2 * diagonal)
            else:
                row = jnp.sqrt(ratio(cubic.weight, length)) * offset
                yield span, Linearisation(diagonal, row[None], jnp.ones(1, z.dtype))

    def cubic_product(self, z: Array, v: Array) -> Array:
        """The Jacobian of the cubic terms' field at z, times v."""
        product = jnp.zeros_like(v)
        for cubic, span, offset, length in self._offsets(z):
            part = length * v[span] + offset * ratio(offset @ v[span], length)
            product += embed(cubic.weight * part, span, v.size)
        return product

    def lipschitz(self, rho: float) -> Scalar:
        """The Lipschitz constant of this problem's Hessian, if that of f's is `rho`."""
        x_part, y_part = (sum(c.weight for c in self.cubics if c.player == p) for p in (0, 1))
        return rho + 2 * jnp.maximum(x_part, y_part) if self.cubics else rho

    def convexity(self, player: int) -> Scalar | None:
        """The μ of uniform convexity that the player's cubic terms ensure, if it has any."""
        weights = [cubic.weight for cubic in self.cubics if cubic.player == player]
        return sum(weights) / 2 if weights else None

    def system(self, z: Array, duals: tuple[Dual, ...], shift: Scalar, cubics_at: Array) -> System:
        """The Newton system at z. The constraints' rows come first."""
        terms = [*self.region.terms(z, duals), *self.cubic_terms(cubics_at)]
        system = System.assemble(self.objective, shift, terms, self.region.free)
        return dataclasses.replace(system, stiff=self.region.is_stiff)

    def guided_field(self, point: Point, player: int) -> Array:
        """A player's field, plus the normal vector of the constraints that projections ignore."""
        own = tuple(cubic for cubic in self.cubics if cubic.player == player)
        field = dataclasses.replace(self, cubics=own).field(point)
        if point.multipliers is not None:
            field += point.multipliers.normal
        return field[self.objective.spans[player]]

    def certificate(self, point: Point) -> Certificate:
        return certify(self.region, point.z, self.field(point), point.multipliers, point.kinks)
