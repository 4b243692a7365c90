"""The methods for `minimize`, and for best responses within `MinimaxAIPE`."""

import dataclasses
import functools
from collections.abc import Callable

import jax

from ..control.method import Method
from ..control.monitor import Monitor
from ..control.progress import SLOW_PACE
from ..ipm.step import InteriorSteps
from ..trace.layout import PyTree
from .paper.accelerated import Accelerated
from .paper.proximal import CrnProx, LazyCrnProx, UserProx
from .recipe import Minimizer, Needs, check_period, check_positive, newton_needs


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ANPE(Minimizer):
    """Accelerated NPE with restarts: AIPE on Newton steps (Corollary 4.1).

    With `rho`, the oracle is one CRN call and the error falls as T^(−7/2). Without it, this
    is the default of `minimize`: it takes `NPE()`'s interior steps, with momentum only after 60.
    """

    rho: float | None = None

    def __post_init__(self) -> None:
        check_positive(self, "rho")

    def _needs(self, rho: float | None) -> Needs:
        return newton_needs(self.rho or rho, 1)

    def _solver(
        self, monitor: Monitor, rho: float | None, player: int = 0, nested: bool = False
    ) -> Method:
        known, counter = self.rho or rho, None if nested else "outer_steps"
        if known is None:
            return Accelerated(monitor, player, InteriorSteps(monitor), None, counter)
        return Accelerated(monitor, player, CrnProx(monitor), lambda p: p.lipschitz(known), counter)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ALEN(Minimizer):
    """Accelerated LEN with restarts: `ANPE` with one Hessian for `m` steps.

    The paper only cites this method. This is a reconstruction with the cited m^(5/7) rate: with
    `rho`, AIPE's oracle has γ = ρ/m and takes lazy CRN steps until the acceptance test passes.
    """

    m: int = 10
    rho: float | None = None

    def __post_init__(self) -> None:
        check_period(self)
        check_positive(self, "rho")

    def _needs(self, rho: float | None) -> Needs:
        return newton_needs(self.rho or rho, self.m)

    def _solver(
        self, monitor: Monitor, rho: float | None, player: int = 0, nested: bool = False
    ) -> Method:
        known, counter = self.rho or rho, None if nested else "outer_steps"
        if known is None:
            return Accelerated(monitor, player, InteriorSteps(monitor, self.m), None, counter)
        inner = LazyCrnProx(monitor, known, self.m)
        return Accelerated(monitor, player, inner, lambda p: p.lipschitz(known) / self.m, counter)


@functools.partial(jax.tree_util.register_dataclass, data_fields=["prox"], meta_fields=["gamma"])
@dataclasses.dataclass(frozen=True)
class AIPE(Minimizer):
    """AIPE with restarts (Algorithms 1 and 2) on your own proximal oracle.

    `prox(z_bar, gamma, *args)` returns `(z, u)`: a feasible z and a normal vector u there, with
    ‖∇h(z) + u + λ(z − z̄)‖ ≤ λ‖z − z̄‖/2 + δ for λ = γ‖z − z̄‖. Values and gradients come from h,
    and may be inexact too.
    """

    prox: Callable[..., tuple[PyTree, PyTree]]
    gamma: float

    def __post_init__(self) -> None:
        if not callable(self.prox):
            raise TypeError(f"AIPE's prox must be a function, not {self.prox!r}")
        if self.gamma is None:
            raise TypeError("AIPE's gamma must be a positive number, not None")
        check_positive(self, "gamma")

    def _needs(self, rho: float | None) -> Needs:
        return Needs(SLOW_PACE, projection=True, hessian=False)

    def _solver(
        self, monitor: Monitor, rho: float | None, player: int = 0, nested: bool = False
    ) -> Method:
        return Accelerated(
            monitor, 0, UserProx(monitor, self.prox), lambda _: self.gamma, "outer_steps"
        )
