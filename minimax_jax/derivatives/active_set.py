"""Decide which constraints are active at a solution, whichever method found it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..atoms.lowering import Plane
from ..matrices import magnitudes
from ..model.constraint import Equalities, Inequalities, Rows
from ..model.domain import Region
from ..model.operator import Objective
from ..model.problem import Point
from ..numerics import embed, epsilon, finite_or_zero, join, loop, probe, varying
from ..reductions import largest
from ..sets.absolute import AbsoluteSum
from ..sets.epigraphs import KinkedRows
from ..sets.geometry import EuclideanBall
from ..sets.spectra import Spectraplex
from .holds import ConeHold, Holds, KinkHold, on_slopes

_CERTAIN_POWER = 0.4  # of 1/ε; an error in the solution can explain weaker evidence for a bound


class Face(NamedTuple):
    pinned: Array  # entries held by a bound, or by a kink of the 1-norm
    kinked: Array  # the latter
    force: Array  # what holds them: positive at a lower bound, negative at an upper one
    active: Array  # for each row
    multipliers: Array  # zero for inactive rows
    holds: Holds


def _bounds(region: Region, z: Array) -> tuple[Array, Array]:
    def side(bound: Array | None, span: slice, default: float) -> Array:
        return jnp.full_like(z[span], default) if bound is None else bound

    lower = join([side(b.lower, b.span, -jnp.inf) for b in region.blocks], z)
    return lower, join([side(b.upper, b.span, jnp.inf) for b in region.blocks], z)


def find_face(objective: Objective, region: Region, point: Point) -> Face:
    """A constraint is active if its multiplier is relatively larger than its slack."""
    z, eps, given = point.z, epsilon(point.z), point.multipliers
    if point.kinks is not None:
        objective = objective.on(list(map(Plane, point.kinks.slopes)))

    def response(change: Array) -> Array:
        return jnp.abs(finite_or_zero(objective.hessian_product(z, change)))

    lower, upper = _bounds(region, z)
    # Entries at zero that can move count too, or a force of pure rounding would look large.
    sizes = jnp.maximum(jnp.abs(z), jnp.minimum(1, jnp.minimum(z - lower, upper - z)))
    magnitude = jnp.abs(point.field) + response(sizes * probe(z))
    if point.kinks is not None:
        magnitude += point.kinks.uncancelled
    force, kink_distance = point.field, jnp.full_like(z, jnp.inf)
    actives, multipliers, forces, lengths = [], [], [], []
    found = iter([] if given is None else region.per_rows(given.values))
    found_slopes, weights = iter(given.slopes if given else []), iter(given.cones if given else [])
    cones, of_rows = [], []
    for block in region.blocks:
        span = block.span
        # The block's typical force and length. Near zero, its width stands in for the length.
        typical = jnp.maximum(largest(magnitude[span]), eps * largest(magnitude))
        length = jnp.maximum(largest(z[span]), jnp.minimum(block.hull.diameter(), 1)).astype(
            z.dtype
        )
        for rows in block.rows:
            part, nu, kinks = z[rows.span], next(found, None), next(found_slopes, None)
            if block.exact or nu is None:
                nu = block.hull.multipliers(part, point.field[span])
            slopes = rows.slopes(part)
            active = nu * slopes**2 * length > typical * jnp.maximum(-rows.values(part), 0)
            active |= isinstance(rows, Equalities)
            nu = jnp.where(active, nu, 0)
            held = None
            if kinks is not None and isinstance(rows, KinkedRows):
                held = KinkHold.at(rows.function, part, nu, kinks, jnp.full_like(part, typical))
                rows = on_slopes(rows, held.slopes)
            of_rows.append(held)
            force += embed(
                jax.vjp(rows.tangent_values(part), part)[1](varying(nu))[0], rows.span, z.size
            )
            if isinstance(rows, AbsoluteSum):
                distance = jnp.where(active[0], jnp.abs(part - rows.center), jnp.inf)
                kink_distance = kink_distance.at[rows.span].min(distance)
            actives.append(active)
            multipliers.append(nu)
        for cone in block.cones:
            weight = next(weights, None)
            weight = force[cone.span] if block.exact or weight is None else weight
            cones.append(
                ConeHold.at(cone, z[cone.span], weight, magnitude[cone.span] + eps * typical)
            )
            force -= embed(jnp.where(block.exact, 0, weight), cone.span, z.size)
        forces.append(block.hull.pool(magnitude[span])[0])
        lengths.append(jnp.full_like(z[span], length))

    bound_distance = jnp.where(force > 0, z - lower, upper - z)
    distance = jnp.minimum(bound_distance, kink_distance)
    evidence = jnp.abs(force) * join(lengths, z) / (join(forces, z) * distance)
    near = ~(evidence < 1) & jnp.isfinite(distance)
    # An entry that a barrier within f, such as an entropy, keeps just off its bound is not pinned:
    # going the rest of the way would change the field by more than the force that is left.
    pinned = near & (jnp.abs(force) >= response(jnp.where(near, distance * probe(z) / 2, 0)))
    if region.free is not None:
        pinned |= ~region.free
    bends = region.cones or region.kinks or any(map(_bends, region.rows))
    if not bends and all(objective.structure().zero):
        pinned = _balanced(objective.signs, region, pinned, actives, evidence)
    kinked = pinned & (kink_distance < bound_distance)
    of_f = point.kinks and KinkHold.at(
        objective.kinked, z, jnp.ones(1, z.dtype), point.kinks.slopes, magnitude
    )
    holds = Holds(cones, of_f, of_rows)
    return Face(pinned, kinked, force, join(actives, z).astype(bool), join(multipliers, z), holds)


def _bends(rows: Rows) -> bool:
    return isinstance(rows, Inequalities) and rows.matrix is None


def _balanced(
    signs: Array, region: Region, pinned: Array, actives: list[Array], evidence: Array
) -> Array:
    """Reverse the closest calls until both players can move in equally many directions.

    The unique solution of a bilinear problem is on such a face. On any other, the optimality
    condition is singular.
    """

    def holding(rows: Rows, active: Array) -> Array:
        """A row whose entries are all pinned holds nothing more."""
        loose = (~pinned[rows.span]).astype(signs.dtype)
        return active if rows.matrix is None else active & (magnitudes(rows.matrix) @ loose > 0)

    rows = zip(region.rows, actives, strict=True)
    held = sum((-1) ** region.player(r.span) * jnp.sum(holding(r, active)) for r, active in rows)
    certainty = jnp.maximum(evidence, 1 / evidence)
    doubtful = certainty < epsilon(evidence) ** -_CERTAIN_POWER
    if region.free is not None:
        doubtful &= region.free

    def candidates(pinned: Array) -> Array:
        surplus = jnp.sum(jnp.where(pinned, 0, signs)) - held
        return doubtful & (jnp.where(pinned, -signs, signs) * surplus > 0)

    def reverse_one(pinned: Array) -> Array:
        closest = jnp.argmin(jnp.where(candidates(pinned), certainty, jnp.inf))
        return pinned ^ (jnp.arange(pinned.size) == closest)

    return loop(lambda pinned: jnp.any(candidates(pinned)), reverse_one, pinned)


def pinned_values(region: Region, z: Array, face: Face) -> Array:
    """Where the sets' parameters put the pinned entries; zero for the others."""
    lower, upper = _bounds(region, z)
    values = jnp.where((face.force > 0) | jnp.isinf(upper), lower, upper)
    for block in region.blocks:
        if isinstance(
            block.hull, EuclideanBall | Spectraplex
        ):  # pinned only while its size is zero
            corner = block.hull.support(z[block.span], face.force[block.span])[0]
            values = values.at[block.span].set(corner)
        for rows in block.rows:
            if isinstance(rows, AbsoluteSum):
                kinked = face.kinked[rows.span]
                values = values.at[rows.span].set(jnp.where(kinked, rows.center, values[rows.span]))
    return jnp.where(face.pinned, values, 0)
