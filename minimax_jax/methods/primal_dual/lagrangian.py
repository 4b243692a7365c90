"""A problem as a saddle point of two flat *sides*, each in a set with a cheap projection.

A side holds one player's variables, its auxiliary ones, and the duals of the other's constraints.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...cones.polyhedral import NonNegativeCone
from ...cones.second_order import SecondOrderCone
from ...cones.semidefinite import SemidefiniteCone
from ...model.constraint import ConeConstraint, Contact, Keyed, normal, zero_variables
from ...model.problem import Point, Problem
from ...numerics import join, ratio, split
from ...reductions import column_sums
from ...sets.geometry import project_rows
from ...trace.structure import Structure, analyse

Sides = tuple[Array, Array]


class Unknowns(NamedTuple):
    """Or anything that has an array for each of them."""

    blocks: list[Array]
    auxiliary: Keyed
    duals: Keyed


def _with_trace(c: ConeConstraint, v: Array, trace: Array) -> Array:
    """The nearest point of the cone that has this trace."""
    cone = c.cone
    if isinstance(cone, SecondOrderCone):
        share = jnp.minimum(ratio(trace, jnp.sqrt(column_sums(v[1:] ** 2))), 1)
        return cone.masked(jnp.concatenate([trace[None], share[None] * v[1:]]))

    def on_simplices(values: Array) -> Array:
        if len(values) != 2:
            return project_rows(values.T, trace[:, None]).T  # type: ignore[no-any-return]
        first = jnp.clip((values[0] - values[-1] + trace) / 2, 0, trace)
        return jnp.stack([first, trace - first])

    v = cone.masked(v, -jnp.inf) if cone.polyhedral else v
    return cone.masked(cone.spectral(on_simplices, v))


@dataclasses.dataclass(frozen=True)
class Lagrangian:
    problem: Problem
    like: Point

    @functools.cached_property
    def dualised(self) -> list[ConeConstraint]:
        return [*self.problem.operator.epigraphs, *self.problem.priced]

    @functools.cached_property
    def _traces(self) -> Keyed:
        """A variable whose cost is constant only fixes its dual's trace, and is not kept."""
        operator, read = self.problem.operator, {i for c in self.dualised for i in c.inner}
        plain = NonNegativeCone, SecondOrderCone, SemidefiniteCone
        own = [c for c in operator.epigraphs if c.steady and type(c.cone) in plain]
        zeros = zero_variables(operator.epigraphs, self.like.z)
        costs = operator.lifted(self.like.z, zeros)[2] if own else {}
        return {c.key: jnp.abs(costs[c.key]) for c in own if c not in read}

    def __post_init__(self) -> None:
        assert self._traces is not None  # before any loop, whose tracers must not be kept

    @functools.cached_property
    def _structure(self) -> Structure:
        sides = jax.eval_shape(self.around, self.like.z)
        return analyse(lambda *sides: self.field(sides), *sides)  # type: ignore[arg-type]

    @property
    def is_affine(self) -> bool:
        return self._structure.affine

    @property
    def is_bilinear(self) -> bool:
        return self.is_affine and all(self.problem.structure.zero)

    def members(self, side: int) -> tuple[list[ConeConstraint], list[ConeConstraint]]:
        """The constraints whose variables the side holds, and those whose duals it does."""
        own = [c for c in self.dualised if self.problem.operator.block_of(c.span) == side]
        kept = [c for c in own if c.epigraph and c.key not in self._traces]
        return kept, [c for c in self.dualised if c not in own]

    def pack(self, u: Unknowns) -> Sides:
        def side(k: int) -> Array:
            kept, priced = self.members(k)
            parts = *(u.auxiliary[c.key] for c in kept), *(u.duals[c.key].ravel() for c in priced)
            return join([u.blocks[k], *parts], self.like.z)

        return side(0), side(1)

    def unpack(self, sides: Sides) -> Unknowns:
        epigraphs = [c for c in self.dualised if c.epigraph]
        u = Unknowns([], zero_variables(epigraphs, self.like.z), {})
        for k, (side, layout) in enumerate(zip(sides, self.problem.operator.layouts, strict=True)):
            kept, priced = self.members(k)
            shapes = *(c.cone.shape[1:] for c in kept), *(c.cone.shape for c in priced)
            block, *parts = split(side, [(layout.size,), *shapes])
            u.blocks.append(block)
            u.auxiliary.update(zip((c.key for c in kept), parts, strict=False))
            u.duals.update(zip((c.key for c in priced), parts[len(kept) :], strict=True))
        return u

    def around(self, z: Array) -> Sides:
        """With the variables at their least values, and duals that pay for them."""
        operator, epigraphs = self.problem.operator, [c for c in self.dualised if c.epigraph]
        contact = Contact(epigraphs, z, {})
        duals = {c.key: jnp.zeros(c.cone.shape, z.dtype) for c in self.dualised}
        if operator.epigraphs:
            costs = contact.push(operator.lifted(z, contact.auxiliary)[2]).costs
            duals |= {k: jnp.maximum(costs[k], 0)[None] * v for k, v in contact.slopes.items()}
        return self.pack(Unknowns([z[span] for span in operator.spans], contact.auxiliary, duals))

    def field(self, sides: Sides) -> Sides:
        """It is monotone, and each side moves against its part."""
        (blocks, auxiliary, duals), operator = self.unpack(sides), self.problem.operator
        z = join(blocks, self.like.z)
        _, field, costs = operator.lifted(z, auxiliary)
        field, loads = self.problem.field(self.like._replace(z=z, field=field)), auxiliary
        if self.dualised:
            force, loads = normal(self.dualised, z, auxiliary, duals)
            field += force
        loads = {key: v + costs.get(key, 0) for key, v in loads.items()}
        values = {c.key: -c(z, auxiliary) for c in self.dualised}
        return self.pack(Unknowns([field[span] for span in operator.spans], loads, values))

    def project(self, side: int, v: Array) -> Array:
        span, (kept, priced) = self.problem.operator.spans[side], self.members(side)
        free = (sum(c.cone.shape[1] for c in kept),)
        shapes = (span.stop - span.start,), free, *(c.cone.shape for c in priced)
        block, variables, *duals = split(v, shapes)
        if block.size:
            domain = self.problem.domain.within(span)
            block = domain.project(block)
            if not self.is_affine:  # only an affine F is sure to be true on the boundary
                block = domain.restore(block)
        return join([block, variables, *map(self._dual, priced, duals)], v)

    def _dual(self, c: ConeConstraint, v: Array) -> Array:
        if c.key in self._traces:
            return _with_trace(c, v, self._traces[c.key]).ravel()
        return c.cone.masked(v + c.cone.project(-v)).ravel()  # by Moreau's identity

    def diameters(self) -> Unknowns:
        """The square of each entry's share in its set's diameter; infinite if that is not known."""
        z, problem = self.like.z, self.problem

        def of_block(span: slice) -> Array:
            size = span.stop - span.start
            return jnp.full_like(z[span], problem.domain.within(span).diameter(z.dtype) ** 2 / size)

        def of_dual(c: ConeConstraint) -> Array:
            trace = self._traces.get(c.key, jnp.full(1, jnp.inf, z.dtype))
            shares = c.cone.masked(4 * trace[None] ** 2) / c.cone.shape[0]
            return jnp.broadcast_to(shares, c.cone.shape)

        variables = zero_variables([c for c in self.dualised if c.epigraph], z)
        return Unknowns(
            list(map(of_block, problem.operator.spans)),
            {key: v + jnp.inf for key, v in variables.items()},
            {c.key: of_dual(c) for c in self.dualised},
        )

    def each(self, function: Callable[[Array], Array], sides: Sides) -> Sides:
        """Apply a function to each block, and to each constraint's variables and duals."""
        blocks, *others = self.unpack(sides)
        keyed = ({key: function(v) for key, v in own.items()} for own in others)  # type: ignore[attr-defined]
        return self.pack(Unknowns([function(v) if v.size else v for v in blocks], *keyed))

    def point(self, sides: Sides) -> Point:
        blocks, _, duals = self.unpack(sides)
        z = self.problem.domain.project_inside(join(blocks, self.like.z))
        return self.problem.evaluate(z, duals)
