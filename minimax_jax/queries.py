"""Single questions about a problem: one CRN step, a given pair's duality gap, a worst case."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .accuracy import accuracy
from .inputs import Inputs, check_scalar, prepare
from .kkt.choice import choose
from .kkt.planning import make_plan
from .kkt.sparse import Plan
from .methods.minimizers import ANPE
from .methods.paper.crn import crn
from .model.problem import Problem
from .numerics import join, ratio
from .reductions import largest
from .robust.tracing import largest_over
from .sets.base import Reals
from .solution import Solution, Status
from .solve import frozen, run
from .trace.layout import Layout, PyTree, with_arrays
from .trace.meshes import on_any_mesh
from .trace.targets import with_host_or_without


@jax.jit
def _crn_step(plan: Plan | None, *data: Any) -> Any:
    return with_host_or_without(_crn_step_by, plan, *data)


def _crn_step_by(
    plan: Plan | None, inputs: Inputs, center: PyTree, snapshot: PyTree, regularization: Any
) -> Any:
    with jax.default_matmul_precision("highest"):
        problem = inputs.lower()[0]
        operator, z = problem.operator, problem.operator.flatten(*center)
        solver = choose(problem, z, "auto", plan)[0]
        jacobian = solver.jacobian(operator.flatten(*snapshot))
        weight = jnp.asarray(regularization, z.dtype)
        step = crn(problem, solver, problem.evaluate(z), jacobian, weight)
        solved = step.exact & ~problem.domain.is_empty()
        return tuple(
            operator.unflatten(jnp.where(solved, v, jnp.nan)) for v in (step.z, step.normal)
        )


@on_any_mesh
def crn_step(
    f: Callable[..., Array],
    x: PyTree,
    y: PyTree,
    args: tuple[Any, ...] = (),
    *,
    regularization: float | Array,
    x_set: PyTree = Reals(),
    y_set: PyTree = Reals(),
    snapshot: tuple[PyTree, PyTree] | None = None,
) -> tuple[tuple[PyTree, PyTree], tuple[PyTree, PyTree]]:
    """One call of the cubic regularised Newton oracle at z̄ = (x, y).

    Finds the feasible z for which u = −(F(z̄) + J s + λ s) is in the normal cone at z, where
    s = z − z̄, λ = `regularization` · ‖s‖/2, F = (∇ₓf, −∇ᵧf) and J is its Jacobian.

    Args:
        regularization: The weight of the cubic term; 2ρ gives a (0, ρ)-proximal oracle.
        snapshot: A pair `(x, y)` at which to take J instead of z̄, for the lazy oracle.

    Returns:
        `(x, y), (u_x, u_y)`. All are NaN if the step does not exist, as with NaN data or an empty
        set. They are not differentiable in reverse mode.
    """
    check_scalar(regularization, "regularization", positive=True)
    inputs, center = prepare(f, {"x": x, "y": y}, args, (x_set, y_set))
    plan = make_plan(inputs, "auto")
    if snapshot is None:
        return _crn_step(plan, inputs, center, center, regularization)
    layouts = inputs.layouts
    if not isinstance(snapshot, tuple | list) or len(snapshot) != 2:
        raise TypeError("snapshot must be a pair (x, y)")
    snapshot = with_arrays(snapshot[0], "snapshot"), with_arrays(snapshot[1], "snapshot")
    if [Layout.of(part, layouts[0].dtype) for part in snapshot] != [v.unpacked() for v in layouts]:
        raise ValueError("snapshot must be a pair shaped like (x, y)")
    return _crn_step(plan, inputs, center, snapshot, regularization)


def _negated_in_y(y: PyTree, x: PyTree, function: Any) -> Array:
    return -function(x, y)


def _in_x(x: PyTree, y: PyTree, function: Any) -> Array:
    return function(x, y)


def _is_outside(problem: Problem, pair: tuple[PyTree, PyTree]) -> Array:
    """Whether the pair misses its sets by more than another solver's tolerance would explain."""
    z = problem.operator.flatten(*pair)
    given, symmetric = map(jax.tree.leaves, (pair, problem.operator.unflatten(z)))
    misses = [jnp.ravel(a - b).astype(z.dtype) for a, b in zip(given, symmetric, strict=True)]
    misses.append(z - problem.domain.project(z))
    misses += [
        ratio(c.violation(z), c.lengths(z, 1 + 0 * z)) for c in problem.priced if not c.epigraph
    ]
    return largest(join(misses, z)) > accuracy(z).floor * jnp.maximum(1, largest(z))


def _best_responses(inputs: Inputs, pair: tuple[PyTree, PyTree], tol: Any) -> list[Solution]:
    """Not under `jit`, which would hide the indices of a sparse problem."""
    half, function = None if tol is None else tol / 2, inputs.function.as_written()
    pair = _in_working_type(inputs.layouts, pair)

    def respond(player: int, h: Callable[..., Array]) -> Solution:
        args, sets = (pair[1 - player], function), (inputs.sets[player], Reals())
        return run(*prepare(h, {"x0": pair[player]}, args, sets), ANPE(), half)

    return [respond(0, _in_x), respond(1, _negated_in_y)]


@functools.partial(jax.jit, static_argnums=0)
def _in_working_type(layouts: tuple[Layout, Layout], pair: tuple[PyTree, PyTree]) -> Any:
    return tuple(v.unflatten(v.flatten(part)) for v, part in zip(layouts, pair, strict=True))


@jax.jit
def _bracket(
    inputs: Inputs, pair: tuple[PyTree, PyTree], responses: list[Solution]
) -> tuple[Array, Array]:
    lower = -responses[0].value - responses[1].value
    rounding = 4 * jnp.finfo(lower.dtype).eps * sum(jnp.abs(r.value) for r in responses)
    upper = lower + rounding + sum(response.gap for response in responses)
    # A response that is not known to be feasible bounds nothing.
    problem = inputs.lower()[0]
    simple = problem.domain.exact
    known = [
        r.converged | jnp.isfinite(r.gap) | (simple & (r.status != Status.INFEASIBLE))
        for r in responses
    ]
    lower = jnp.where(known[0] & known[1], lower - rounding, -jnp.inf)
    outside = _is_outside(problem, pair)
    return jnp.where(outside, jnp.inf, lower), jnp.where(outside, jnp.inf, upper)


@on_any_mesh
def duality_gap(
    f: Callable[..., Array],
    x: PyTree,
    y: PyTree,
    args: tuple[Any, ...] = (),
    *,
    x_set: PyTree = Reals(),
    y_set: PyTree = Reals(),
    tol: float | Array | None = None,
) -> tuple[Array, Array]:
    """Bracket the duality gap max f(x, ·) − min f(·, y) of any pair, by two best responses.

    Returns:
        `(lower, upper)`, about `tol` apart on bounded sets. If a set has no known bound, `upper`
        is `inf`. `lower` is still accurate, or `-inf` if no feasible response was found.
        Both are `inf` for a pair that is clearly outside the sets. Neither is differentiable.
    """
    if tol is not None:
        check_scalar(tol, "tol")
    inputs, pair = frozen(prepare(f, {"x": x, "y": y}, args, (x_set, y_set)))
    return _bracket(inputs, pair, _best_responses(inputs, pair, tol))


def _loss(u: PyTree, slope: PyTree) -> Array:
    return -sum(map(jnp.vdot, jax.tree.leaves(slope), jax.tree.leaves(u)))  # type: ignore[return-value]


def _support_by_solve(slope: PyTree, sets: PyTree) -> Array:
    start = jax.tree.map(jnp.zeros_like, slope)
    found = run(*prepare(_loss, {"u0": start}, (slope,), (sets, Reals())), ANPE(), None)
    outcomes = [found.status == s for s in (Status.CONVERGED, Status.UNBOUNDED, Status.INFEASIBLE)]
    value = jnp.select(outcomes, [0.0, jnp.inf, -jnp.inf], jnp.nan) - found.value
    return value.astype(found.value.dtype)


def worst_case(g: Callable[[PyTree], Array], u0: PyTree, u_set: PyTree) -> Array:
    """The largest g(u) over a set, for use in f, in a `Constraint`, or by itself.

    Works under `jit`, `vmap` and `grad`. A solve treats it by duality, with no inner solve.

    Args:
        g: A scalar function that is affine in u. It may close over the variables, and over data.
        u0: An array or pytree with the shape of u. Its values do not matter.
        u_set: Any set but a `Constraint`, a pytree of sets, or an intersection.

    Returns:
        The value. It is `inf` if g is unbounded on the set, `-inf` if the set is empty, and NaN if
        it needs a solve that fails.

    Examples:
        >>> import jax.numpy as jnp
        >>> from minimax_jax import Ball, worst_case
        >>> x = jnp.array([3.0, 4.0])
        >>> print(worst_case(lambda u: 1 + u @ x, jnp.zeros(2), Ball(2.0)))
        11.0
    """
    return largest_over(g, u0, u_set, _support_by_solve)
