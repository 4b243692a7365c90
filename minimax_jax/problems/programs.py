"""Constrained convex programs."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..inputs import abstract_output
from ..sets.base import Reals
from ..sets.catalogue import NonNegative
from ..trace.layout import PyTree
from .base import SaddleProblem

Function = Callable[..., Array]


def _lagrangian(
    x: PyTree,
    y: dict[str, Array],
    objective: Function,
    constraints: dict[str, Function],
    *args: Any,
) -> Array:
    return objective(x, *args) + sum(jnp.vdot(y[k], g(x, *args)) for k, g in constraints.items())


def lagrangian(
    objective: Function,
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    inequality: Function | None = None,
    equality: Function | None = None,
    x_set: PyTree = Reals(),
) -> SaddleProblem:
    """Minimise `objective(x, *args)` where `inequality(x, *args) <= 0` and `equality(...) == 0`.

    The objective and the inequalities must be convex and the equalities affine. The solution's `y`
    is a dict of multipliers, with the key "inequality" or "equality" for each that was given.

    Examples:
        >>> from minimax_jax.problems import lagrangian
        >>> sol = lagrangian(lambda x: x**2, 0.0, inequality=lambda x: 3 - x).solve()
        >>> print(f"{sol.x:.2f} {sol.y['inequality']:.2f}")
        3.00 6.00
    """
    given = {"inequality": inequality, "equality": equality}
    constraints = {name: g for name, g in given.items() if g is not None}
    if not constraints:
        raise ValueError("lagrangian needs inequality or equality; without either, use minimize")
    outputs = {name: abstract_output(g, name, x0, "x0", args) for name, g in constraints.items()}
    y0 = {name: jnp.zeros(output.shape, output.dtype) for name, output in outputs.items()}
    y_set = {name: NonNegative() if name == "inequality" else Reals() for name in constraints}
    return SaddleProblem(_lagrangian, x0, y0, (objective, constraints, *args), x_set, y_set)
