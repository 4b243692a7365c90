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

from .atoms.remarks import unlifted
from .builds import Builds
from .control import interrupts
from .control.bar import Bar
from .control.driver import drive
from .control.monitor import Monitor
from .control.progress import NEWTON_PACE
from .derivatives.implicit import Found, differentiable
from .inputs import Inputs, check_scalar, prepare
from .ipm.start import amplification
from .kkt.choice import Plan, choose
from .kkt.planning import make_plan
from .methods.catalogue import MinimaxAIPE, as_saddle_method
from .methods.minimizers import AIPE, ANPE
from .methods.recipe import Minimizer, SaddleMethod
from .model.problem import Point, Problem
from .notices import warn
from .numerics import varying
from .sets.base import Reals
from .sets.catalogue import is_bounded
from .solution import Solution, Status, spelled
from .trace.layout import PyTree
from .trace.meshes import on_any_mesh
from .trace.program import Traced, trace
from .trace.targets import with_host_or_without

_logger = logging.getLogger("minimax_jax")

_HESSIAN_OPTIONS = ("auto", "dense", "sparse", "matrix-free")


class _Options(NamedTuple):
    """What a solve is compiled for."""

    hessian: str
    history: int
    progress: bool


_Result = tuple[Solution, Point, Array | None]  # with f's factor, which the point includes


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
        objective, region, needs = inputs.objective, inputs.region(plan), method._needs(None)
        if needs.projection and not region.exact:
            raise ValueError(
                f"method={method!r} needs a projection, which Polytope, Constraint and their like "
                "do not have. Use MinimaxAIPE(), NPE(), LEN(), ANPE() or ALEN() without rho."
            )
        z0 = varying(objective.flatten(*starts))
        if needs.pace == NEWTON_PACE:  # other methods may have constants in f's units
            inputs = inputs.with_factor(amplification(objective, region, z0))
            objective, region = inputs.objective, inputs.region(plan)
        # Without Hessians in the method, only the final curvature check takes any products.
        hessian = options.hessian if needs.hessian else "matrix-free"
        linear, choice = choose(objective, region, z0, hessian, plan)
        problem = Problem(objective, region, linear)
        _logger.info("Compiling a solve of %s Linear algebra: %s.", problem.describe(), choice)
        monitor = Monitor(
            problem,
            None if tol is None else objective.amplified(jnp.asarray(tol, z0.dtype)),
            needs.pace.max_steps if max_steps is None else max_steps,
            needs.pace,
            options.history,
            Bar() if options.progress else None,
        )
        outcome = drive(monitor, method._solver(monitor, None), z0, needs.snapshot)
    point, measure, status, stats, history = outcome
    x, y = objective.unflatten(point.z)
    value, gap, residual, breach = objective.restored(
        (point.value, measure.gap, measure.residual, measure.breach)
    )
    fields = value, gap, residual, status, stats, history, breach, jnp.asarray(spelled([]))
    return Solution(x, y, *fields), point, objective.factor


@functools.partial(jax.jit, static_argnums=0)
def _with_derivatives(
    hessian: str, plan: Plan | None, inputs: Inputs, point: Point, status: Array
) -> tuple[PyTree, PyTree, Array]:
    z, value = differentiable(hessian, inputs, Found(point, status == Status.CONVERGED, plan))
    return *inputs.objective.unflatten(z), inputs.objective.restored(value)


def _with_unlifted_kinks(solution: Solution, inputs: Inputs) -> Solution:
    """Outside `jit`, since equal programs share a solver but not their lines."""
    constraints = jax.tree.leaves(inputs.sets, lambda node: isinstance(node, Traced))
    names = unlifted(inputs.objective.function.program.lifting, inputs.objective.lifts)
    names += [
        n for g in constraints if isinstance(g, Traced) for n in unlifted(g.program.lifting, True)
    ]
    if not names:
        return solution
    return dataclasses.replace(solution, _kinks=0 * solution._kinks + spelled(names))


def run(
    inputs: Inputs,
    starts: tuple[PyTree, PyTree],
    method: SaddleMethod | Minimizer,
    tol: Any,
    max_steps: Any = None,
    hessian: str = "auto",
    history: int = 0,
    progress: bool = False,
) -> Solution:
    """Check the options and solve."""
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
        for name, sets in zip("xy", inputs.sets, strict=True):
            if not is_bounded(sets):
                raise ValueError(
                    f"MinimaxAIPE with rho needs the diameter of each set, but {name}_set is "
                    "unbounded. Give it a Box or a Ball that holds the solution, or leave rho out."
                )
    objective = dataclasses.replace(inputs.objective, lifts=not needs.projection)
    inputs = inputs._replace(objective=objective)
    options = _Options(hessian, int(history), bool(progress))
    # The loop is compiled apart from the derivative rule, so every transformation shares it.
    data = frozen((inputs, starts, tol, max_steps, method))
    plan = make_plan(data[0], hessian) if needs.hessian else None
    with interrupts.deferred() if progress else contextlib.nullcontext():
        solution, point, factor = _solve(options, plan, *data, steps=needs.pace.budget)
        if progress:
            jax.block_until_ready(solution)
    if isinstance(solution.status, jax.core.Tracer) or int(solution.status) != Status.CONVERGED:
        solution = _with_unlifted_kinks(solution, inputs)
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(inputs)):
        return solution
    x, y, value = _with_derivatives(
        hessian, plan, inputs.with_factor(factor), point, solution.status
    )
    return dataclasses.replace(solution, x=x, y=y, value=value)


def frozen(tree: Any) -> Any:
    """`lax.stop_gradient`, except that concrete leaves stay concrete under `jit`."""
    return jax.tree.map(
        lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf, tree
    )


def _warn_if_failed(solution: Solution) -> Solution:
    if (
        not isinstance(solution.status, jax.core.Tracer)
        and int(solution.status) != Status.CONVERGED
    ):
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
) -> Solution:
    """Find a saddle point of a convex-concave function: min over x, max over y.

    Works under `jit`, `vmap` and `grad`. The result's `x`, `y` and `value` are differentiable with
    respect to `args`, values that `f` closes over, and the sets' parameters.

    Args:
        f: `f(x, y, *args)`, a scalar that is convex in x and concave in y. It is smooth, apart
            from kinks such as `abs`, `maximum`, `max` and norms that enter through weighted sums.
        x0: The start for x: a scalar, array or pytree. It need not be feasible.
        y0: The start for y.
        args: Further arguments of `f`. New numbers and arrays here do not cause a new compilation.
            A SciPy sparse matrix reaches `f` as a `BCOO`.
        x_set: A set for x, or a pytree of sets that matches a prefix of `x0`.
        y_set: The same for y.
        method: The algorithm. The default needs no tuning.
        tol: An absolute bound on the gap, or on the residual where a set is unbounded. None means
            a relative accuracy of about 1e-11 in float64 and 1e-5 in float32, or 1e-8 and 3e-4 if
            progress stops before that.
        max_steps: The most innermost steps. None means 2,000 for the self-tuning Newton methods,
            100,000 if `MinimaxAIPE` gives them a `gamma` or a `minimizer`, and otherwise 1,000,000.
        hessian: "dense" and "sparse" store and factorise the Hessian, "matrix-free" uses only
            products with it, and "auto" chooses by estimated cost.
        history: How many records to keep in `Solution.history`.
        progress: Whether to draw a live bar on standard error.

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
    return _warn_if_failed(run(inputs, starts, method, tol, max_steps, hessian, history, progress))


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
) -> Solution:
    """Minimise a convex `h(x, *args)` with `ANPE`, `ALEN` or `AIPE`.

    The options are those of `minimax_solve`. The result's `y` is None, and its `gap` bounds
    h(x) − min h.

    Examples:
        >>> from minimax_jax import Box, minimize
        >>> print(f"{minimize(lambda x: (x - 3) ** 2, 0.0, x_set=Box(0, 2)).x:.3f}")
        2.000
    """
    if not isinstance(method, Minimizer):
        raise TypeError(f"method must be ANPE(), ALEN() or AIPE(prox, gamma), not {method!r}")
    inputs, starts = prepare(h, {"x0": x0}, args, (x_set, Reals()), name="h")
    if isinstance(method, AIPE):
        layout = inputs.objective.layouts[0]
        prox = trace(
            method.prox, (layout.abstract(), jax.ShapeDtypeStruct((), layout.dtype)), tuple(args)
        )
        shapes = jax.tree.map(jnp.shape, prox.program.output)
        if not isinstance(shapes, tuple) or shapes != jax.tree.map(
            jnp.shape, (layout.abstract(),) * 2
        ):
            raise ValueError(f"AIPE's prox must return (z, u), each shaped like x0, not {shapes}")
        method = AIPE(prox, method.gamma)
    return _warn_if_failed(run(inputs, starts, method, tol, max_steps, hessian, history, progress))
