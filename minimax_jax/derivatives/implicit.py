"""Derivatives of a solution, from its optimality condition, for every method and set.

With the active constraints held as equalities, the solution w = (z, ν, η) is a stationary point of
a Lagrangian L(w, θ). So ∇²L dw = −∂θ∇L dθ, and the value's derivative is ∂θL (the envelope
theorem). A derivative that does not exist, or belongs to a failed solve, is NaN.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..accuracy import accuracy
from ..atoms.lowering import Plane
from ..inputs import Inputs
from ..kkt.choice import Plan, choose
from ..kkt.krylov import refined
from ..kkt.matrix_free import MatrixFree
from ..kkt.system import System
from ..matrices import Matrix
from ..model.constraint import Inequalities, Linearisation, Rows
from ..model.domain import Region
from ..model.operator import Objective
from ..model.problem import Point
from ..numerics import embed, epsilon, join, ratio, split, varying
from ..sets.epigraphs import KinkedRows
from ..trace.targets import with_host_or_without
from .active_set import Face, find_face, pinned_values
from .holds import on_slopes

_DAMPING_POWER = 0.75  # of ε: above rounding for a singular matrix, yet quick to refine away
_SOLVED_POWER = 1 / 3  # of ε; a larger error after refinement shows that there is no solution
_TOLERANCE_POWER = 0.4  # of ε, for MINRES: within its reach, and refinement squares it

_MEMORY = 15  # nearly dependent constraints that a derivative can resolve, for two vectors each


class Found(NamedTuple):
    """The solver's result, free of derivatives."""

    point: Point
    converged: Array
    plan: Plan | None


def _lagrangian(inputs: Inputs, w: Array, at: Array, face: Face) -> Array:
    objective, region = inputs.objective, inputs.region()
    targets = pinned_values(region, at, face)
    # Pinned entries follow their bounds, but from where the solver left them: f may have no
    # derivative on the bound itself.
    z = jnp.where(face.pinned, at + (targets - lax.stop_gradient(targets)), w[: at.size])
    multipliers, holds = w[at.size : at.size + face.active.size], face.holds
    of_cones, of_f, of_rows = _etas(region, face, w[at.size + face.active.size :])
    terms = []
    for rows, hold, etas in zip(region.rows, holds.rows, of_rows, strict=True):
        if hold is not None and isinstance(rows, KinkedRows):
            values = hold.output(rows.function, z[rows.span], etas)
        else:
            values = rows.tangent_values(at[rows.span])(z[rows.span])
        terms.append((-1) ** region.player(rows.span) * values)
    if holds.objective is None:
        total = objective.value(z)
    else:
        total = holds.objective.output(objective.kinked, z, of_f)[0]
    for cone, held, eta in zip(region.cones, holds.cones, of_cones, strict=True):
        total += (-1) ** region.player(cone.span) * held.term(
            cone.triangles.unpack(z[cone.span]), eta
        )
    return total + jnp.where(face.active, multipliers * join(terms, z), 0).sum()


def _etas(region: Region, face: Face, flat: Array) -> Any:
    """The holds' multipliers, from their part of w."""
    springs, structure = jax.tree.flatten(face.holds.signed_springs(region))
    return jax.tree.unflatten(structure, split(flat, [leaf.shape for leaf in springs]))


def _stationary(point: Point, face: Face) -> Array:
    """The solution w."""
    holds = face.holds
    springs = [hold.springs for hold in (*holds.cones, holds.objective, *holds.rows) if hold]
    etas = jnp.zeros(sum(leaf.size for leaf in jax.tree.leaves(springs)), point.z.dtype)
    return join([point.z, face.multipliers, etas], point.z)


def _active_rows(rows: Rows, z: Array, active: Array) -> Matrix | Callable[[Array], Array]:
    if rows.matrix is not None:
        return rows.matrix * active.astype(z.dtype)[:, None]
    jacobian = jax.linearize(rows.tangent_values(z), z)[1]
    return lambda v: jnp.where(active, jacobian(v), 0)


def _tangent_system(objective: Objective, region: Region, z: Array, face: Face) -> System:
    """∇²L without f's Hessian. An inactive row is replaced by the equation dν = 0."""
    terms = []
    actives, multipliers = region.per_rows(face.active), region.per_rows(face.multipliers)
    for rows, active, nu, hold in zip(
        region.rows, actives, multipliers, face.holds.rows, strict=True
    ):
        part = z[rows.span]
        if hold is not None and isinstance(rows, KinkedRows):
            rows = on_slopes(rows, hold.slopes)
        term = rows.second_order(part, nu) if isinstance(rows, Inequalities) else Linearisation()
        compliance = (~active).astype(z.dtype)
        term = term._replace(compliance=compliance, patterns=rows.patterns)
        terms.append((rows.span, term._replace(rows=_active_rows(rows, part, active))))
    terms += face.holds.terms(region, z)
    system = System.assemble(objective, 0.0, terms, ~face.pinned)
    return dataclasses.replace(system, damping=epsilon(z) ** _DAMPING_POWER)


@functools.partial(jax.jit, static_argnums=0)  # keeps its constants from `custom_linear_solve`
def _solve_tangent(
    hessian_option: str, plan: Plan | None, inputs: Inputs, z: Array, face: Face, rhs: Array
) -> Array:
    """Solve ∇²L dw = rhs on the face. NaN if a singular matrix leaves it without a solution."""
    with jax.default_matmul_precision("highest"):
        objective, region = inputs.objective, inputs.region(plan)
        if face.holds.objective is not None:
            objective = objective.on(list(map(Plane, face.holds.objective.slopes)))
        linear, _ = choose(objective, region, z, hessian_option, plan, exact=True)
        if isinstance(linear, MatrixFree):
            linear = dataclasses.replace(linear, tolerance=epsilon(z) ** _TOLERANCE_POWER)
        hessian, system = linear.hessian(z), _tangent_system(objective, region, z, face)
        factors, _ = linear.factor(hessian, system)
        rhs = rhs.at[: z.size].set(system.mask(rhs[: z.size]))
        # Equations are compared after scaling, so that a row in small units still counts.
        scale = linear.row_scale(factors)

        def product(v: Array) -> Array:
            return system.product(lambda v: linear.product(hessian, v), v)

        def solve(defect: Array) -> Array:
            return linear.solve(hessian, system, factors, defect)[0]

        if rhs.size > scale.size:
            product, solve, scale = _with_holds(inputs, z, face, solve, scale)
        solution, error = refined(
            lambda v: scale * product(scale * v),
            lambda defect: ratio(solve(ratio(defect, scale)), scale),
            scale * rhs,
            _MEMORY if linear.factorises else 1,
        )
        return jnp.where(error <= epsilon(z) ** _SOLVED_POWER, scale * solution, jnp.nan)


def _with_holds(
    inputs: Inputs, z: Array, face: Face, sprung: Callable[[Array], Array], scale: Array
) -> tuple[Any, Any, Array]:
    """The whole system's product, rough solver and scale, from those with springs for holds."""
    springs = join(
        [v.ravel() for v in jax.tree.leaves(face.holds.signed_springs(inputs.region()))], z
    )
    w, size = join([z, face.multipliers, 0 * springs], z), scale.size
    product = jax.linearize(lambda w: jax.grad(_lagrangian, 1)(inputs, w, z, face), w)[1]

    def solve(defect: Array) -> Array:
        pushed = product(embed(springs * defect[size:], slice(size, w.size), w.size))[:size]
        step = sprung(defect[:size] + pushed)
        stretch = product(embed(step, slice(0, size), w.size))[size:] - defect[size:]
        return join([step, springs * stretch], z)

    return product, solve, join([scale, jnp.sqrt(jnp.abs(springs)) / accuracy(z).far], z)


def _unless_failed(converged: Array, rhs: Array, solution: Array) -> Array:
    """NaN for a failed solve, except that zero stays zero, so that callers can mask it out."""
    return jnp.where(jnp.all(rhs == 0), 0, jnp.where(converged, solution, jnp.nan))


def _perturb(function: Callable[[Inputs], Any], inputs: Inputs, tangents: Inputs) -> Any:
    """The derivative of `function` along `tangents`, leaving symbolic zeros out."""
    structure: Any
    leaves, structure = jax.tree.flatten(inputs)
    changes = structure.flatten_up_to(tangents)
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def of_moving(*values: Any) -> Array:
        replaced = dict(zip(moving, values, strict=True))
        return function(structure.unflatten(replaced.get(i, leaf) for i, leaf in enumerate(leaves)))

    return jax.jvp(of_moving, [leaves[i] for i in moving], [changes[i] for i in moving])[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _stationary_point(hessian: str, inputs: Inputs, found: Found, face: Face) -> Array:
    return _stationary(found.point, face)


@functools.partial(_stationary_point.defjvp, symbolic_zeros=True)
def _stationary_point_jvp(hessian: str, primals: Any, tangents: Any) -> tuple[Array, Array]:
    inputs, found, face = primals
    w, z = _stationary_point(hessian, inputs, found, face), found.point.z
    # Inside shard_map, custom_linear_solve takes all that `solve` closes over to be varying.
    frozen = lax.stop_gradient(inputs._replace(sets=varying(inputs.sets)))
    face = varying(face)

    def stationarity(inputs: Inputs, w: Array) -> Array:
        return jax.grad(_lagrangian, 1)(inputs, w, z, face)

    def solve(_: Any, rhs: Array) -> Array:
        tangent = functools.partial(_solve_tangent, hessian)
        solution = with_host_or_without(tangent, found.plan, frozen, z, face, rhs)
        return _unless_failed(found.converged, rhs, solution)

    def product(v: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return jax.jvp(lambda w: stationarity(inputs, w), (w,), (v,))[1]

    with jax.default_matmul_precision("highest"):
        force = _perturb(lambda inputs: stationarity(inputs, w), inputs, tangents[0])
        dw = lax.custom_linear_solve(product, varying(-force), solve, symmetric=True)
        followed = _perturb(
            lambda inputs: pinned_values(inputs.region(), z, face), inputs, tangents[0]
        )
        dz = jnp.where(face.pinned, _checked(found.converged, followed), dw[: z.size])
    return w, join([dz, dw[z.size :]], dz)


def _checked(converged: Array, change: Array) -> Array:
    """The identity, as a linear map that gives NaN for a failed solve in either mode."""
    return lax.custom_linear_solve(
        lambda v: v, varying(change), lambda _, v: _unless_failed(converged, v, v), symmetric=True
    )


@jax.custom_jvp
def _saddle_value(inputs: Inputs, w: Array, found: Found, face: Face) -> Array:
    return found.point.value


@functools.partial(_saddle_value.defjvp, symbolic_zeros=True)
def _saddle_value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    inputs, w, found, face = primals
    with jax.default_matmul_precision("highest"):
        change = _perturb(
            lambda inputs: _lagrangian(inputs, w, found.point.z, face), inputs, tangents[0]
        )
    return _saddle_value(*primals), _checked(found.converged, change)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(hessian: str, inputs: Inputs, found: Found) -> tuple[Array, Array]:
    """The solution's z and value, as functions of `inputs`."""
    return found.point.z, found.point.value


@functools.partial(differentiable.defjvp, symbolic_zeros=True)
def _differentiable_jvp(hessian: str, primals: Any, tangents: Any) -> tuple[Any, Any]:
    inputs, found = primals
    with jax.default_matmul_precision("highest"):
        frozen = lax.stop_gradient(inputs)
        face = find_face(frozen.objective, frozen.region(), found.point)

    def solution(inputs: Inputs) -> tuple[Array, Array]:
        w = _stationary_point(hessian, inputs, found, face)
        return w[: found.point.z.size], _saddle_value(inputs, w, found, face)

    return solution(inputs), _perturb(solution, inputs, tangents[0])
