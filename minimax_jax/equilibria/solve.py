"""The entry points for equilibria."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from jax import Array

from ..inputs import Inputs, prepare
from ..methods.catalogue import NPE, MinimaxAIPE, as_saddle_method
from ..methods.recipe import Minimizer
from ..robust.substitution import has_worst_case
from ..sets.base import Reals
from ..solution import Solution
from ..solve import run, warn_if_failed
from ..trace.layout import PyTree
from ..trace.meshes import on_any_mesh
from .games import losses_at, lower_game, trace_losses
from .inequalities import lower_field, trace_field


def _solve(
    inputs: Inputs, starts: tuple[PyTree, PyTree], name: str, method: Any, *options: Any
) -> Solution:
    if isinstance(method, MinimaxAIPE | Minimizer):
        raise TypeError(
            f"method={type(method).__name__}(…) needs the value of one function, which an "
            "equilibrium does not have. Use NPE(), LEN(), AEP(), Extragradient() or FirstOrder(…)."
        )
    if has_worst_case(inputs.function.program.jaxpr):
        raise ValueError(
            f"{name} can hold a worst_case only over a single Box, Ball, L1Ball, Simplex or "
            "Semidefinite with a trace. Make u one more player, or bound the worst case by a new "
            "variable in a Constraint."
        )
    solution = run(inputs, starts, as_saddle_method(method, "method"), *options)
    history = solution.history and dataclasses.replace(solution.history, value=None)  # type: ignore[arg-type]
    return dataclasses.replace(solution, history=history)


@on_any_mesh
def vi_solve(
    F: Callable[..., PyTree],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    x_set: PyTree = Reals(),
    method: Any = NPE(),
    tol: float | Array | None = None,
    max_steps: int | Array | None = None,
    hessian: str = "auto",
    history: int = 0,
    progress: bool = False,
    smoothing: float | Array = 0.0,
) -> Solution:
    """Find x in the set with ⟨F(x), u − x⟩ ≥ 0 for every u in it: a variational inequality.

    The options are those of `minimax_solve`; `hessian` is about F's Jacobian. The result's `x` and
    multipliers are differentiable. If F is monotone, a solution is found if there is one. If not,
    one may still be, and `CONVERGED` is as true.

    Args:
        F: `F(x, *args)`, a continuous function whose result is shaped like x.
        method: `NPE`, `LEN`, `AEP`, `Extragradient`, `FirstOrder`, or a method of your own.

    Returns:
        A `Solution` whose `y` and `value` are None. Its `gap` bounds ⟨F(x), x − u⟩ over the set.

    Examples:
        >>> import jax.numpy as jnp
        >>> from minimax_jax import NonNegative, vi_solve
        >>> M, q = jnp.array([[1.0, 2.0], [-2.0, 1.0]]), jnp.array([-1.0, 3.0])
        >>> sol = vi_solve(lambda x: M @ x + q, jnp.ones(2), x_set=NonNegative())
        >>> print(sol.x.round(3), sol.converged)
        [1. 0.] True
    """
    inputs, starts = prepare(F, {"x0": x0}, args, (x_set, Reals()), "F", tracer=trace_field)
    inputs = dataclasses.replace(inputs, lowering=lower_field)
    options = method, tol, max_steps, hessian, history, progress, smoothing
    return warn_if_failed(_solve(inputs, starts, "F", *options, lambda _: None))


@on_any_mesh
def nash_solve(
    losses: Callable[..., Any],
    x0: tuple[PyTree, ...],
    args: tuple[Any, ...] = (),
    *,
    x_set: PyTree = Reals(),
    method: Any = NPE(),
    tol: float | Array | None = None,
    max_steps: int | Array | None = None,
    hessian: str = "auto",
    history: int = 0,
    progress: bool = False,
    smoothing: float | Array = 0.0,
) -> Solution:
    """Find a Nash equilibrium: a point at which no player can lower its own loss alone.

    The options are those of `vi_solve`. The result's `x`, `value` and multipliers are
    differentiable.

    Args:
        losses: `losses(x, *args)`, a tuple or an array with a scalar for each player. Each is
            convex in its own player's variables, and smooth apart from kinks in those alone.
        x0: A tuple with a start for each player: a scalar, array or pytree.
        x_set: One set, or a tuple with one for each player. `&` adds a set across the players;
            then all of them pay the same multipliers for it.

    Returns:
        A `Solution` whose `value` holds the losses, and whose `y` is None. Its `gap` bounds what
        any player could gain, and with separate sets, the sum of those gains.

    Examples:
        >>> from minimax_jax import NonNegative, nash_solve
        >>> def losses(q):  # two firms, with costs of 1 and 2, sell at a price of 9 − Σq
        ...     price = 9 - q[0] - q[1]
        ...     return q[0] * (1 - price), q[1] * (2 - price)
        >>> sol = nash_solve(losses, (1.0, 1.0), x_set=NonNegative())
        >>> print(f"{sol.x[0]:.3f} {sol.x[1]:.3f}", sol.converged)
        3.000 2.000 True
    """
    inputs, starts = prepare(
        losses, {"x0": x0}, args, (x_set, Reals()), "losses", tracer=trace_losses
    )
    inputs = dataclasses.replace(inputs, lowering=lower_game)
    options = method, tol, max_steps, hessian, history, progress, smoothing
    value_at = functools.partial(losses_at, inputs.function)
    return warn_if_failed(_solve(inputs, starts, "losses", *options, value_at))
