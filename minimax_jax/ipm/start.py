"""The first interior point: well inside, in the problem's own units, unless the start is warm."""

import jax.numpy as jnp
from jax import Array, lax

from ..accuracy import accuracy
from ..control.state import Run
from ..control.stopping import magnitude
from ..kkt.system import System
from ..model.certificate import stake
from ..model.constraint import Linearisation
from ..model.domain import Region
from ..model.operator import Objective
from ..model.problem import Point, Problem
from ..numerics import epsilon, join, probe, ratio, select, tiny, varying
from ..reductions import largest, one_pass
from ..sets.geometry import Interval
from ..sets.spectra import AnyTrace
from . import direction as interior

_SWEEPS = 6  # of Ruiz's scaling; each takes the square root of the imbalance that is left
_GENEROSITY = 10  # starting too far out costs a step or two, and too far in costs dozens
_WARMTH = 3  # the move off the boundary, in multiples of the start's relative error
_DEEPEST = 0.9  # the share of the way to a set's centre, so that the start still matters
_LEAST_SLOPE_POWER = 1.5  # of ε; f may be flat only there, and must not overflow elsewhere


def amplification(objective: Objective, region: Region, z: Array) -> Array:
    """The power of two that raises a small f to a slope of about 1, well inside the region.

    Beside the constraints' rows, the Newton matrix would otherwise lose f in the rounding.
    """
    inside = region.inward(z + (1 + jnp.abs(z)) * probe(z) / 2, _DEEPEST)
    slope = largest(objective.value_and_field(inside)[1])
    slope = jnp.where(slope > 0, jnp.clip(slope, epsilon(z) ** _LEAST_SLOPE_POWER, 1), 1)
    return jnp.ldexp(jnp.ones_like(slope), 1 - jnp.frexp(slope)[1])


def _scales(problem: Problem, z: Array) -> tuple[System, Array]:
    """Units for the variables and multipliers in which the rows of the Newton matrix are alike.

    Only a constant Hessian takes part: any other says little about the scale of the solution.
    """
    region, linear = problem.region, problem.linear
    terms = [
        (r.span, Linearisation(None, r.rows(z[r.span]), jnp.zeros(r.count, z.dtype)))
        for r in region.rows
    ]
    system = System.assemble(problem.objective, 0.0, terms, region.free)

    def curved(v: Array) -> Array:
        return linear.product(linear.hessian(z), v) if linear.structure.affine else 0 * v

    def sweep(index: Array, scale: Array) -> Array:
        samples = (system.product(curved, scale * probe(scale, 2 * index + k)) for k in (0, 1))
        lengths = scale * jnp.hypot(*samples) / 2**0.5
        return jnp.where(lengths > 0, scale * lax.rsqrt(lengths), scale)

    ones = varying(jnp.ones(z.size + system.compliance.size, z.dtype))
    return system, lax.fori_loop(0, _SWEEPS, sweep, ones)


def _lengths(problem: Problem, point: Point) -> Array:
    """About how far each entry may have to move.

    In the scaled units, that is how far the equations of the opposite side are from holding: y's
    and x's constraints for x, and the reverse for y. A box's width counts as one of them. If
    there are none, a player with curvature of its own goes by its own equations.
    """
    region, linear, z = problem.region, problem.linear, point.z
    system, scale = _scales(problem, z)
    lower, upper = region.enclosure(z)
    # Slack tells of the scale only in a stored, linear row, and not if it stands for "no limit".
    values = [(r.violation if r.matrix is None else r.values)(z[r.span]) for r in region.rows]
    unmet = [problem.certificate(point).residual, *(r.violation(z[r.span]) for r in region.rows)]
    defects, huge = join([system.mask(point.field), *values], z), 1 / accuracy(z).acceptable
    defects = scale * jnp.where((join(unmet, z) != 0) | (jnp.abs(defects) < huge), defects, 0)
    widths = jnp.where(upper - lower < huge, upper - lower, 0) / scale[: z.size]
    sides = join([system.signs, -system.row_signs], z)

    def typical(v: Array, sides: Array) -> Array:
        """The root mean square of v on the side of x and on that of y."""
        among = [sides > 0, sides < 0]
        *counts, of_x, of_y = one_pass(sums=among, norms=[jnp.where(a, v, 0) for a in among])
        return ratio(jnp.stack([of_x, of_y]), jnp.sqrt(jnp.stack(counts)))

    objective, units, opposed = problem.objective, scale[: z.size], typical(defects, -sides)
    if not linear.structure.affine:
        return jnp.maximum(units * objective.per_player(*opposed), 1)
    moves = jnp.maximum(typical(widths, system.signs), _GENEROSITY * opposed)
    # A start on a bound is really a tiny way off it, which must not pass for a scale.
    least, curved = tiny(z) / epsilon(z), ~jnp.array(linear.structure.zero)
    moves = jnp.where(moves > least, moves, curved * typical(defects, sides))
    return units * objective.per_player(*jnp.where(moves > least, moves, 1))


def start(problem: Problem, run: Run) -> tuple[interior.Duals, Array, Run]:
    """Move the run's point inside, and give it centred interior variables."""
    point, region, z = run.point, problem.region, run.point.z
    lengths = jnp.ones_like(z)
    if not region.barriers:
        return (), lengths, run
    unsized = any(
        isinstance(b.hull, AnyTrace) or (isinstance(b.hull, Interval) and b.lower is not None)
        for b in region.blocks
    )
    if not region.exact or (unsized and problem.linear.structure.affine):
        lengths = _lengths(problem, point)
        counted = problem.linear.structure.affine and not problem.linear.stores_products
        run = run.spend(hessian_products=2 * _SWEEPS * counted)
    if region.kinks is not None:
        lengths = jnp.maximum(lengths, region.kinks.distances(z))

    # Leave the boundary only as far as the error warrants. Without multipliers it is unknown.
    certificate, fraction = problem.certificate(point), jnp.asarray(_DEEPEST, z.dtype)
    if region.exact:
        terms = run.magnitude * (certificate.reach + jnp.abs(z))
        scales = one_pass(sums=[terms], norms=[run.magnitude])
        error = jnp.maximum(*map(ratio, certificate.parts(), scales))
        fraction = jnp.clip(_WARMTH * error, accuracy(z).target, _DEEPEST)
    inside = problem.evaluate(region.inward(z, fraction, lengths))
    point = select(inside.is_finite(), inside, point._replace(z=region.restore(z)))

    margin = fraction * lengths
    gap = stake(region, problem.certificate(point), 0.0, jnp.abs(point.z) + margin)
    if region.kinks is not None:
        gap += region.kinks.stake(point.z, margin)
    gap = jnp.where(gap > 0, gap, 1) * (1 if region.exact else _GENEROSITY)
    lower, upper = region.enclosure(z)
    margin = jnp.minimum(margin, fraction * (upper - lower) / 2)
    # Next to a pole on the boundary, as `log` has, the measured sensitivity was far too large.
    run = run._replace(point=point, magnitude=magnitude(problem, point, jnp.zeros_like(z)))
    return interior.start(region, point.z, gap, margin), lengths, run.spend(gradients=1)
