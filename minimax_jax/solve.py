"""The entry points: check the input, run the compiled solver, and wrap the answer."""

import contextlib
import dataclasses
import functools
import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .builds import Builds
from .control import interrupts
from .control.bar import Bar
from .control.driver import drive
from .control.handover import Handover
from .control.method import Method
from .control.monitor import Monitor
from .control.progress import NEWTON_PACE
from .derivatives.anchor import changing
from .derivatives.implicit import Found, differentiable
from .inputs import Inputs, check_scalar, prepare
from .ipm.start import amplification
from .kkt.choice import choose, step_price
from .kkt.condensing import kept_rows
from .kkt.planning import make_plan
from .kkt.sparse import Plan
from .kkt.trial import trial
from .methods.catalogue import MinimaxAIPE, as_saddle_method
from .methods.minimizers import AIPE, ANPE
from .methods.primal_dual.opening import Opened, opening_steps
from .methods.recipe import Minimizer, SaddleMethod
from .model.problem import Problem
from .notices import warn
from .numerics import finite_or_zero, varying
from .robust.reduction import Reduction
from .sets.base import Reals, covering
from .sets.catalogue import is_bounded
from .solution import Solution, Status, spelled
from .trace.layout import PyTree
from .trace.meshes import on_any_mesh
from .trace.program import trace
from .trace.targets import with_host_or_without

_logger = logging.getLogger("minimax_jax")

_HESSIAN_OPTIONS = ("auto", "dense", "sparse", "matrix-free")
_NEWTON_METHODS = "Use the default method, or another self-tuning one without rho."


class _Options(NamedTuple):
    """What a solve is compiled for."""

    hessian: str
    history: int
    progress: bool


_Result = tuple[Solution, Found]


@Builds
def _solve(options: _Options, plan: Plan | None, *data: Any) -> _Result:
    return with_host_or_without(functools.partial(_solve_by, options), plan, *data)


def _solve_by(
    options: _Options,
    plan: Plan | None,
    inputs: Inputs,
    starts: tuple[PyTree, PyTree],
    tol: Any,
    max_steps: Any,
    method: SaddleMethod | Minimizer,
) -> _Result:
    with jax.default_matmul_precision("highest"):
        (problem, recover), needs = inputs.lower(), method._needs(None)
        if needs.projection and not problem.domain.exact:
            raise ValueError(
                f"method={method!r} needs a projection, which Polytope, Constraint and their like "
                f"do not have. {_NEWTON_METHODS}"
            )
        z0 = problem.settled(varying(inputs.flatten(starts)))
        unit, bar = jnp.ones((), z0.dtype), Bar() if options.progress else None
        if needs.pace == NEWTON_PACE:  # other methods may have constants in f's units
            unit = amplification(problem, z0)
        # Without Hessians in the method, only the final curvature check takes any products.
        scaled, hessian = problem.scaled(unit), options.hessian if needs.hessian else "matrix-free"
        tries = needs.pace == NEWTON_PACE and not needs.snapshot and plan is None
        first = trial(scaled, z0, hessian) if tries else None
        solver, choice = first[:2] if first else choose(scaled, z0, hessian, plan)
        goal = None if tol is None else unit * jnp.asarray(tol, z0.dtype)
        steps = needs.pace.max_steps if max_steps is None else max_steps
        monitor = Monitor(scaled, solver, goal, steps, needs.pace, options.history, bar)
        built = method._solver(monitor, None)
        is_default = hessian == "auto" and method in (MinimaxAIPE(), ANPE())
        price = step_price(scaled, solver, plan) if is_default else None
        if (opening := opening_steps(scaled, z0, price, steps)) is not None:
            built = Opened(monitor, built, opening)
            choice += "; but Newton's steps are dear, so PrimalDual() goes first"
        _logger.info("Compiling a solve of %s Linear algebra: %s.", _described(problem), choice)

        def successor() -> Method:
            dense = dataclasses.replace(monitor, solver=choose(scaled, z0, "dense")[0])
            return method._solver(dense, None)

        handover = Handover(successor, first.price) if first and first.price else None
        end = drive(built, z0, needs.snapshot, handover)
        multipliers = jax.tree.map(lambda v: v / unit, recover(*problem.duals(end.point)))
        point, (value, gap, residual, stats) = end.point, end.record
        if any(inputs.hidden):  # short of a solution, those entries are not yet the best
            value = problem.evaluate(problem.settled(point.z)).value
            point = point._replace(value=value * unit)
    (x, y), names = inputs.unflatten(point.z), jnp.asarray(spelled([]))
    fields = end.status, stats, end.history, finite_or_zero(point.infeasibility), names
    found = Found(point, None, end.status == Status.CONVERGED, unit, None)
    of_x, of_y = multipliers
    return Solution(x, y, value, gap, residual, *fields, of_x, of_y, end.unmonotone), found


def _described(problem: Problem) -> str:
    """The sizes and the structure of the Hessian, in words."""
    structure, (x, y) = problem.structure, problem.operator.layouts
    sizes, blocks = f"{x.size:,} entries of x", f"{structure.describe(0)} in x"
    if y.size:
        coupling = "constant" if structure.constant_coupling else "varying"
        sizes += f", {y.size:,} of y"
        blocks += f", {structure.describe(1)} in y, with a {coupling} coupling"
    if problem.operator.epigraphs:
        sizes += f", {sum(c.cone.shape[1] for c in problem.operator.epigraphs):,} kinks"
    rows = sum(map(kept_rows, problem.constraints))
    return f"{sizes} and {rows:,} constraint rows, in {x.dtype}. Hessian: {blocks}."


@functools.partial(jax.jit, static_argnums=(0, 1))
def _with_derivatives(hessian: str, traced: bool, inputs: Inputs, found: Found) -> tuple[Any, Any]:
    z, value, (of_x, of_y), nearby = differentiable(hessian, inputs, found, maybe_zero=traced)
    x, y = inputs.unflatten(z)
    fields = {"x": x, "y": y, "value": value, "x_multipliers": of_x, "y_multipliers": of_y}
    return fields, None if nearby is None else inputs.unflatten(nearby)


def run(
    inputs: Inputs,
    starts: tuple[PyTree, PyTree],
    method: SaddleMethod | Minimizer,
    tol: Any,
    max_steps: Any = None,
    hessian: str = "auto",
    history: int = 0,
    progress: bool = False,
    smoothing: Any = 0.0,
    value_at: Callable[[PyTree], PyTree] | None = None,
) -> Solution:
    """Check the options and solve. Where there is no one f, the value is `value_at(x)`."""
    check_scalar(smoothing, "smoothing")
    if not isinstance(smoothing, jax.core.Tracer) and np.isinf(smoothing):
        raise ValueError("smoothing must be finite")
    if tol is not None:
        check_scalar(tol, "tol")
    if max_steps is not None:
        check_scalar(max_steps, "max_steps", integer=True)
        if isinstance(max_steps, int):
            max_steps = min(max_steps, np.iinfo(np.int32).max)
    if not isinstance(hessian, str) or hessian not in _HESSIAN_OPTIONS:
        raise ValueError(f"hessian must be one of {_HESSIAN_OPTIONS}, not {hessian!r}")
    if isinstance(history, Array):
        raise TypeError("history must be a Python integer: it sets the shape of the result")
    check_scalar(history, "history", integer=True)
    if not isinstance(progress, bool | np.bool_):
        raise TypeError(f"progress must be True or False, not {progress!r}")
    needs = method._needs(None)
    if needs.diameters:
        for name, sets, layout in zip("xy", inputs.sets, inputs.layouts, strict=True):
            if not all(map(is_bounded, covering(sets, layout.abstract(), name))):
                raise ValueError(
                    f"MinimaxAIPE with rho needs the diameter of each set, but {name}_set is "
                    "unbounded. Give it a Box or a Ball that holds the solution, or leave rho out."
                )
    reduction = Reduction(dataclasses.replace(inputs, lifts=not needs.projection))
    if reduction.dualises and needs.projection:
        raise ValueError(
            f"method={method!r} cannot take a worst_case over this u_set. {_NEWTON_METHODS}"
        )
    options = _Options(hessian, int(history), bool(progress))
    data = *reduction.apply(starts), tol, max_steps, method, smoothing
    solution, nearby = _checked_run(options, *data)
    x, y = reduction.restore((solution.x, solution.y))
    value = solution.value if value_at is None else value_at(x)
    if value_at is not None and nearby is not None:  # at x itself, a kink has no one slope
        moving = value_at(reduction.restore(nearby)[0])
        value = jax.tree.map(lambda given, own: given + changing(own), frozen(value), moving)
    return dataclasses.replace(solution, x=x, y=y, value=value)


def _checked_run(
    options: _Options,
    inputs: Inputs,
    starts: tuple[PyTree, PyTree],
    tol: Any,
    max_steps: Any,
    method: SaddleMethod | Minimizer,
    smoothing: Any,
) -> tuple[Solution, tuple[PyTree, PyTree] | None]:
    """Also returns `Answer.nearby`, if there may be a smoothed derivative."""
    needs, (hessian, _, progress) = method._needs(None), options
    # The loop is compiled apart from the derivative rule, so every transformation shares it.
    data = frozen((inputs, starts, tol, max_steps, method))
    plan = make_plan(data[0], hessian) if needs.hessian else None
    with interrupts.deferred() if progress else contextlib.nullcontext():
        solution, found = _solve(options, plan, *data, steps=needs.pace.budget)
        if progress:
            jax.block_until_ready(solution)
    # Outside `jit`, since equal programs share a solver but not their lines.
    if _has_failed(solution) is not False and (names := inputs.unlifted()):
        solution = dataclasses.replace(solution, _kinks=0 * solution._kinks + spelled(names))
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(inputs)):
        return solution, None
    found = found._replace(multipliers=(solution.x_multipliers, solution.y_multipliers), plan=plan)
    traced = isinstance(smoothing, jax.core.Tracer)
    if traced or np.asarray(smoothing, found.unit.dtype) > 0:
        found = found._replace(smoothing=jnp.asarray(frozen(smoothing), found.unit.dtype))
    fields, nearby = _with_derivatives(hessian, traced, inputs, found)
    return dataclasses.replace(solution, **fields), nearby


def frozen(tree: Any) -> Any:
    """`lax.stop_gradient`, except that concrete leaves stay concrete under `jit`."""
    return jax.tree.map(
        lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf, tree
    )


def _has_failed(solution: Solution) -> bool | None:
    """None while it is being traced."""
    traced = isinstance(solution.status, jax.core.Tracer)
    return None if traced else int(solution.status) != Status.CONVERGED


def warn_if_failed(solution: Solution) -> Solution:
    if _has_failed(solution):
        warn(solution.message, RuntimeWarning)
    return solution


@on_any_mesh
def minimax_solve(
    f: Callable[..., Array],
    x0: PyTree,
    y0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    x_set: PyTree = Reals(),
    y_set: PyTree = Reals(),
    method: Any = MinimaxAIPE(),
    tol: float | Array | None = None,
    max_steps: int | Array | None = None,
    hessian: str = "auto",
    history: int = 0,
    progress: bool = False,
    smoothing: float | Array = 0.0,
) -> Solution:
    """Find a saddle point of a convex-concave function: min over x, max over y.

    Works under `jit`, `vmap` and `grad`. The result's `x`, `y`, `value` and multipliers are
    differentiable by `args`, values that `f` closes over, and the sets' parameters.

    Args:
        f: `f(x, y, *args)`, a scalar that is convex in x and concave in y. It is smooth, apart
            from kinks such as `abs`, `where`, `max`, `sort` and norms.
        x0: The start for x: a scalar, array or pytree. It need not be feasible.
        y0: The start for y.
        args: Further arguments of `f`. New numbers and arrays here do not cause a new compilation.
            A SciPy sparse matrix reaches `f` as a `BCOO`, unless `f` can use it as it is.
        x_set: A set for x, or a pytree of sets that matches a prefix of `x0`. `&` joins
            such a pytree with a set across its parts.
        y_set: The same for y.
        method: The algorithm. The default needs no tuning.
        tol: An absolute bound on the gap, or on the residual where a set is unbounded. None means
            a relative accuracy of about 1e-11 in float64 and 1e-5 in float32, or 1e-8 and 3e-4 if
            progress stops before that.
        max_steps: The most innermost steps. None means 2,000 for the self-tuning Newton methods,
            100,000 for `AEP()` or if `MinimaxAIPE` gives them a `gamma` or a `minimizer`, 25,000
            for `PrimalDual`, and otherwise 1,000,000.
        hessian: "dense" and "sparse" store and factorise the Hessian, "matrix-free" uses only
            products with it, and "auto" chooses by estimated cost. First-order methods heed it only
            in derivatives.
        history: How many records to keep in `Solution.history`.
        progress: Whether to draw a live bar on standard error.
        smoothing: If positive, derivatives are taken at the nearby point where each inequality's
            slack times its multiplier is this number, in the units of f. Then the solutions of
            linear programs and games have useful derivatives too. The answer is unchanged.

    Returns:
        A `Solution`. A solve that fails returns its best point with a status, and warns unless it
        is being traced.

    Examples:
        >>> import jax.numpy as jnp
        >>> from minimax_jax import Simplex, minimax_solve
        >>> A = jnp.array([[1.0, 2.0], [3.0, 1.0]])
        >>> sol = minimax_solve(
        ...     lambda x, y: x @ A @ y, jnp.ones(2), jnp.ones(2), x_set=Simplex(), y_set=Simplex()
        ... )
        >>> print(f"{sol.value:.3f}", sol.converged)
        1.667 True
    """
    method = as_saddle_method(method, "method")
    inputs, starts = prepare(f, {"x0": x0, "y0": y0}, args, (x_set, y_set))
    options = method, tol, max_steps, hessian, history, progress, smoothing
    return warn_if_failed(run(inputs, starts, *options))


@on_any_mesh
def minimize(
    h: Callable[..., Array],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    x_set: PyTree = Reals(),
    method: Any = ANPE(),
    tol: float | Array | None = None,
    max_steps: int | Array | None = None,
    hessian: str = "auto",
    history: int = 0,
    progress: bool = False,
    smoothing: float | Array = 0.0,
) -> Solution:
    """Minimise a convex `h(x, *args)` with `ANPE`, `ALEN`, `PrimalDual` or `AIPE`.

    The options are those of `minimax_solve`. The result's `y` is None, and its `gap` bounds
    h(x) − min h.

    Examples:
        >>> from minimax_jax import Box, minimize
        >>> print(f"{minimize(lambda x: (x - 3) ** 2, 0.0, x_set=Box(0, 2)).x:.3f}")
        2.000
    """
    if not isinstance(method, Minimizer):
        raise TypeError(
            f"method must be ANPE(), ALEN(), PrimalDual() or AIPE(prox, gamma), not {method!r}"
        )
    inputs, starts = prepare(h, {"x0": x0}, args, (x_set, Reals()), name="h")
    if isinstance(method, AIPE):
        layout = inputs.layouts[0]
        prox = trace(
            method.prox, (layout.abstract(), jax.ShapeDtypeStruct((), layout.dtype)), tuple(args)
        )
        shapes = jax.tree.map(jnp.shape, prox.program.output)
        if not isinstance(shapes, tuple) or shapes != jax.tree.map(
            jnp.shape, (layout.abstract(),) * 2
        ):
            raise ValueError(f"AIPE's prox must return (z, u), each shaped like x0, not {shapes}")
        method = AIPE(prox, method.gamma)
    options = method, tol, max_steps, hessian, history, progress, smoothing
    return warn_if_failed(run(inputs, starts, *options))
