"""What the methods that users choose from have in common.

Each is an immutable recipe for a solver, and crosses `jit` as a pytree. Given `rho`, the Lipschitz
constant of the Hessian, it runs with the constants of its theorem. Without it, it tunes itself.
"""

import abc
import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..control.method import Method
from ..control.monitor import Monitor
from ..control.progress import NEWTON_PACE, SLOW_PACE, Pace


class Needs(NamedTuple):
    """What the driver must know of a method before it builds its solver."""

    pace: Pace
    projection: bool
    hessian: bool = True
    snapshot: bool = False
    diameters: bool = False


def check_positive(method: object, *names: str) -> None:
    for name in names:
        value, label = getattr(method, name), f"{type(method).__name__}'s {name}"
        if value is None:
            continue
        if isinstance(value, jax.core.Tracer | bool | str) or jnp.shape(value) != ():
            raise TypeError(f"{label} must be a concrete positive number or None, not {value!r}")
        if not 0 < float(value) < math.inf:
            raise ValueError(f"{label} must be positive and finite, not {value}")
        object.__setattr__(method, name, float(value))


def check_period(method: Any) -> None:
    if isinstance(method.m, bool) or not isinstance(method.m, numbers.Integral) or method.m < 1:
        raise ValueError(
            f"{type(method).__name__}'s m must be a positive integer, not {method.m!r}"
        )
    object.__setattr__(method, "m", int(method.m))


def newton_needs(rho: float | None, m: int) -> Needs:
    return Needs(NEWTON_PACE if rho is None else SLOW_PACE, rho is not None, snapshot=m > 1)


class SaddleMethod(abc.ABC):
    """A method for `minimax_solve`. `rho` in these hooks is that of an enclosing method."""

    @abc.abstractmethod
    def _needs(self, rho: float | None) -> Needs: ...

    @abc.abstractmethod
    def _solver(self, monitor: Monitor, rho: float | None) -> Method: ...


class Minimizer(abc.ABC):
    """A method for `minimize`, and for the best responses within `MinimaxAIPE`."""

    @abc.abstractmethod
    def _needs(self, rho: float | None) -> Needs: ...

    @abc.abstractmethod
    def _solver(
        self, monitor: Monitor, rho: float | None, player: int = 0, nested: bool = False
    ) -> Method: ...
