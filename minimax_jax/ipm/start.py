"""The first interior point: well inside, in the problem's own units, unless the start is warm."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..accuracy import accuracy
from ..cones.base import Cone
from ..control.state import Run
from ..control.stopping import magnitude
from ..kkt.krylov import equilibrate
from ..kkt.solver import KKTSolver
from ..model.constraint import ConeConstraint, Contact, Keyed, normal, substitute
from ..model.geometry import Space
from ..model.problem import Iterate, Point, Problem
from ..numerics import epsilon, finite_or_zero, join, probe, ratio, select, tiny, varying
from ..reductions import largest, one_pass
from ..settings import GENEROSITY, SEARCH_STEPS, SMALL, SWEEPS, WARMTH
from .direction import degree

_SWEEPS = 2 * SWEEPS  # a start's units must be right, and not only alike
_DEEPEST = 1 - SMALL  # the share of the way to a set's centre, so that the start still matters


def amplification(problem: Problem, z: Array) -> Array:
    """The power of two that raises a small F to about 1, well inside the domain.

    Beside the constraints' rows, the KKT matrix would otherwise lose F in the rounding.
    """
    inside = problem.domain.inward(z + (1 + jnp.abs(z)) * probe(z) / 2, _DEEPEST)
    slope = largest(problem.operator.field(inside))
    least = epsilon(z) * accuracy(z).acceptable  # f may be flat only there, and must not overflow
    slope = jnp.where(slope > 0, jnp.clip(slope, least, 1), 1)
    return jnp.ldexp(jnp.ones_like(slope), 1 - jnp.frexp(slope)[1])


def _scales(problem: Problem, solver: KKTSolver, z: Array) -> Array:
    """Units for z and the rows' duals in which the rows of the KKT matrix are alike.

    Only a constant Jacobian takes part: any other says little about the scale of the solution.
    """

    # The slopes at z may cancel to a rounding error, which would pass for an entry's unit.
    def any_dual(cone: Cone) -> Array:
        return cone.masked(cone.spectral(jnp.abs, probe(cone.identity(z)).reshape(cone.shape)))

    slopes = {c.key: any_dual(c.cone) for c in problem.epigraphs}

    def all_rows(z: Array) -> Array:
        return join([c.tight(z, slopes)[0] for c in problem.rows], z)

    values, rows = jax.linearize(all_rows, z)

    def product(v: Array) -> Array:
        dz = problem.mask(v[: z.size])
        (first,) = jax.linear_transpose(rows, z)(v[z.size :]) if values.size else [0 * dz]
        if problem.structure.affine:
            first += solver.product(solver.jacobian(z), dz)
        return join([problem.mask(first), rows(dz)], z)

    return equilibrate(product, jnp.zeros(z.size + values.size, z.dtype), _SWEEPS, redraw=True)


def _typical(v: Array, groups: Sequence[Array]) -> Array:
    """The root mean square of v within each group."""
    found = one_pass(sums=groups, norms=[jnp.where(group, v, 0) for group in groups])
    return ratio(jnp.stack(found[len(groups) :]), jnp.sqrt(jnp.stack(found[: len(groups)])))


def _lengths(problem: Problem, solver: KKTSolver, point: Point) -> Array:
    """About how far each entry may have to move.

    In the scaled units, that is how far the equations that its block must meet are from holding:
    its own constraints, and the other blocks' stationarity. A box's width counts as one of them.
    If there are none, a block with curvature of its own goes by the remaining equations.
    """
    operator, rows, z = problem.operator, problem.rows, point.z
    scale, (lower, upper) = _scales(problem, solver, z), problem.domain.enclosure(z)
    # Slack tells of the scale only in a stored, linear row, and not if it stands for "no limit".
    values = [c.violation(z) if c.matrix is None else c.tight(z)[0] for c in rows]
    unmet = join([problem.certificate(point).residual, *(c.violation(z) for c in rows)], z)
    defects, huge = join([problem.mask(point.field), *values], z), 1 / accuracy(z).acceptable
    defects = scale * jnp.where((unmet != 0) | (jnp.abs(defects) < huge), defects, 0)
    units, blocks = scale[: z.size], range(len(operator.layouts))
    entries = [operator.per_block(k == block for k in blocks) > 0 for block in blocks]
    owners = join([jnp.full(c.cone.size, operator.block_of(c.span)) for c in rows], z)
    to_meet = [jnp.concatenate([~entries[block], owners == block]) for block in blocks]
    if not problem.structure.affine:
        return jnp.maximum(units * operator.per_block(_typical(defects, to_meet)), 1)
    widths = _typical(jnp.where(upper - lower < huge, upper - lower, 0) / units, entries)
    moves = jnp.maximum(widths, GENEROSITY * _typical(defects, to_meet))
    # A start on a bound is really a tiny way off it, which must not pass for a scale.
    least, curved = tiny(z) / epsilon(z), ~jnp.array(problem.structure.zero)
    own = GENEROSITY * curved * _typical(defects, [~v for v in to_meet])
    moves = jnp.where(moves > least, moves, own)
    return units * operator.per_block(jnp.where(moves > least, moves, 1))


def _spread(c: ConeConstraint, t: Array) -> Array:
    """The range of each column's eigenvalues: how far it is from a tie."""
    return finite_or_zero(-c.cone.margin(t) - c.cone.margin(-t))


def _epigraph_terms(problem: Problem, z: Array, lengths: Array) -> Iterator[Any]:
    """For each of the operator's epigraphs: its costs, its spread and its response to `lengths`."""
    operator = problem.operator
    contact = Contact.central(operator.epigraphs, z)
    costs = contact.push(operator.lifted(z, contact.auxiliary)[2]).costs
    for c in operator.epigraphs:
        yield c, jnp.abs(costs[c.key]), _spread(c, contact.arguments[c.key]), c.lengths(z, lengths)


def _distances(problem: Problem, z: Array) -> Array:
    """For each entry, about how far its block is from the ties of the operator's epigraphs."""
    sums = [jnp.zeros(2, z.dtype) for _ in problem.operator.layouts]
    for c, cost, spread, speed in _epigraph_terms(problem, z, 1 + 0 * z):
        sums[problem.operator.block_of(c.span)] += jnp.stack(
            one_pass([cost * spread, cost * speed])
        )
    return problem.operator.per_block(ratio(*pair) for pair in sums)


def _slack(c: ConeConstraint, z: Array, margin: Array) -> Array:
    """Inside the cone, with room for each entry of z to move by `margin`."""
    if c.is_bound:
        return c.cone.masked(jnp.maximum(-c.tight(z), tiny(z)))
    room = c.lengths(z, margin)[None]

    def inside(values: Array) -> Array:
        roomy = jnp.maximum(jnp.abs(values), room)
        if c.entrywise:  # z then stays inside for good, and F may be undefined outside
            roomy = jnp.where(values.min(0, keepdims=True) > 0, values, roomy)
        return jnp.where(roomy > 0, roomy, 1)

    shares = 1 + sum(i.cone.shape[1] for i in c.inner) / c.cone.shape[1]  # with its variables
    return c.cone.masked(c.cone.spectral(inside, -c.tight(z))) / shares


def _lowered(problem: Problem, z: Array, lifts: Keyed, duals: Keyed, mu: Array) -> Keyed:
    """Halve the lifts of bent variables, while those make them cost far more than their duals."""
    outer = [c for c in problem.constraints if not c.epigraph]
    bent = [c for c in problem.epigraphs if c.bent]

    def halve(_: Array, lifts: Keyed) -> Keyed:
        auxiliary = substitute(problem.epigraphs, z, None, lifts).auxiliary
        costs = normal(outer, z, auxiliary, duals)[1] | problem.operator.lifted(z, auxiliary)[2]
        for c in bent:
            lift, share = lifts[c.key], c.cone.trace(c.cone.identity(z)) * mu
            lifts = lifts | {c.key: jnp.where(costs[c.key] * lift <= 2 * share, lift, lift / 2)}
        return lifts

    return lax.fori_loop(0, SEARCH_STEPS, halve, varying(lifts)) if bent else lifts  # type: ignore[no-any-return]


def centred(problem: Problem, z: Array, gap: Array, margin: Array) -> Iterate:
    """An iterate at z with a complementarity of `gap`, shared evenly, and room for `margin`.

    Each auxiliary variable is so high that its duals add up to about what it costs.
    """
    mu, epigraphs = jnp.maximum(gap / degree(problem, z), tiny(z)), problem.epigraphs
    outer = [c for c in problem.constraints if not c.epigraph]
    slacks, auxiliary = {c.key: _slack(c, z, margin) for c in outer}, Keyed()
    duals = {c.key: mu * c.cone.inverse(slacks[c.key]) for c in outer}
    if epigraphs:
        contact, lifts = Contact.central(epigraphs, z), {}
        costs = normal(outer, z, contact.auxiliary, duals)[1]
        costs = contact.push(costs | problem.operator.lifted(z, contact.auxiliary)[2]).costs
        for c in epigraphs:
            lift = ratio(c.cone.trace(c.cone.identity(z)) * mu, jnp.abs(costs[c.key]))
            room = c.lengths(z, margin) + _spread(c, contact.arguments[c.key])
            room = jnp.where(room > 0, room, 1)
            lifts[c.key] = jnp.where((lift > 0) & (c.steady | (lift < room)), lift, room)
        lifts = _lowered(problem, z, lifts, duals, mu)
        auxiliary, arguments, _ = substitute(epigraphs, z, None, lifts)
        for c in epigraphs:
            unit, t = c.cone.identity(z), arguments[c.key]
            tight = c.cone.masked(-t - unit * finite_or_zero(c.cone.margin(-t))[None])
            slacks[c.key] = c.cone.deepest(tight) + unit * lifts[c.key][None]
            duals[c.key] = mu * c.cone.inverse(slacks[c.key])
    return Iterate(z, auxiliary, problem.join(slacks, z), problem.join(duals, z))


def start(problem: Problem, solver: KKTSolver, run: Run) -> tuple[Iterate, Array, Run]:
    """Move the run's point inside. Returns the iterate there, and how far it may have to move."""
    point, domain, z, affine = run.point, problem.domain, run.point.z, problem.structure.affine
    lengths = jnp.ones_like(z)
    if not problem.constraints:
        return Iterate(z, {}, z[:0], z[:0]), lengths, run
    unsized = any(not p.geometry.bounded and type(p.geometry) is not Space for p in domain.parts)
    if not domain.exact or (unsized and affine):
        lengths, counted = _lengths(problem, solver, point), affine and not solver.stores_products
        run = run.spend(hessian_products=2 * _SWEEPS * counted)
    if problem.operator.epigraphs:
        lengths = jnp.maximum(lengths, _distances(problem, z))

    # Leave the boundary only as far as the error warrants. Without duals it is unknown.
    certificate, fraction = problem.certificate(point), jnp.asarray(_DEEPEST, z.dtype)
    if domain.exact:
        terms = run.magnitude * (certificate.reach + jnp.abs(z))
        scales = one_pass(sums=[terms], norms=[] if domain.compact else [run.magnitude])
        error = functools.reduce(jnp.maximum, map(ratio, certificate.parts(), scales))
        fraction = jnp.clip(WARMTH * error, accuracy(z).target, _DEEPEST)
    inside = problem.evaluate(domain.inward(z, fraction, lengths))
    point = select(inside.is_finite(), inside, point._replace(z=domain.restore(z)))

    margin = fraction * lengths
    gap = problem.certificate(point).restricted_gap(domain, 0.0, jnp.abs(point.z) + margin)
    lower, upper = domain.enclosure(z)
    margin = jnp.minimum(margin, fraction * (upper - lower) / 2)
    if problem.operator.epigraphs:
        gap += sum(c @ (s + r) for _, c, s, r in _epigraph_terms(problem, point.z, margin))
    gap = jnp.where(gap > 0, gap, 1) * (1 if domain.exact else GENEROSITY)
    # Next to a pole on the boundary, as `log` has, the measured sensitivity was far too large.
    run = run._replace(point=point, magnitude=magnitude(problem, point, jnp.zeros_like(z)))
    return centred(problem, point.z, gap, margin), lengths, run.spend(gradients=1)
