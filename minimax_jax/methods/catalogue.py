"""The methods for `minimax_solve`. All but `MinimaxAIPE` and `PrimalDual` solve equilibria."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp

from ..control.method import Method
from ..control.monitor import Monitor
from ..control.progress import BATCHED_PACE, NESTED_PACE, NEWTON_PACE, SLOW_PACE
from ..ipm.step import InteriorSteps
from ..trace.layout import PyTree
from .first_order import ExtragradientSteps, ProblemView, UserSteps
from .minimizers import ALEN, ANPE
from .paper.accelerated import Accelerated
from .paper.aep import Aep
from .paper.npe import Npe
from .paper.reduction import Regularised
from .primal_dual.steps import PrimalDualSteps
from .recipe import Minimizer, Needs, SaddleMethod, check_period, check_positive, newton_needs


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class NPE(SaddleMethod):
    """Newton proximal extragradient (Algorithms 6 and 7).

    With `rho`, each step is a CRN call with λ = ρ‖s‖, and the average's gap falls as T^(−3/2).
    Without it, each step is one factorisation and λ follows the Newton model's error.
    """

    rho: float | None = None

    def __post_init__(self) -> None:
        check_positive(self, "rho")

    def _needs(self, rho: float | None) -> Needs:
        return newton_needs(self.rho or rho, 1)

    def _solver(self, monitor: Monitor, rho: float | None) -> Method:
        rho = self.rho or rho
        return InteriorSteps(monitor) if rho is None else Npe(monitor, rho, m=1, multiple=1)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class LEN(SaddleMethod):
    """Lazy Extra Newton (Algorithms 8 and 9): NPE with one Hessian for `m` steps.

    With `rho`, λ = 4mρ‖s‖. Without it, a Hessian that has stopped helping is replaced early.
    Choose this method where a Hessian costs many gradients.
    """

    m: int = 10
    rho: float | None = None

    def __post_init__(self) -> None:
        check_period(self)
        check_positive(self, "rho")

    def _needs(self, rho: float | None) -> Needs:
        return newton_needs(self.rho or rho, self.m)

    def _solver(self, monitor: Monitor, rho: float | None) -> Method:
        rho = self.rho or rho
        if rho is None:
            return InteriorSteps(monitor, self.m)
        return Npe(monitor, rho, self.m, multiple=4 * self.m)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class AEP(SaddleMethod):
    """The anchored extra-proximal Newton method, from a preprint of Jiang and Yoon.

    With `rho`, it needs O(ε^(−2/5)) steps, which they report to be optimal. Without it, the step
    size follows the Newton model's error, and no rate is proved. It needs sets with a projection.
    """

    rho: float | None = None

    def __post_init__(self) -> None:
        check_positive(self, "rho")

    def _needs(self, rho: float | None) -> Needs:
        return Needs(SLOW_PACE if self.rho or rho else NESTED_PACE, projection=True)

    def _solver(self, monitor: Monitor, rho: float | None) -> Method:
        return Aep(monitor, self.rho or rho)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Extragradient(SaddleMethod):
    """Projected extragradient, which takes no Hessian. Without `step`, the step size backtracks."""

    step: float | None = None

    def __post_init__(self) -> None:
        check_positive(self, "step")

    def _needs(self, rho: float | None) -> Needs:
        return Needs(SLOW_PACE, projection=True, hessian=False)

    def _solver(self, monitor: Monitor, rho: float | None) -> Method:
        return ExtragradientSteps(monitor, self.step)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class PrimalDual(SaddleMethod, Minimizer):
    """A self-tuning first-order method, for large problems at a modest accuracy.

    It takes every set, lifts what the Newton methods lift, and also serves `minimize`. One step is
    40 primal-dual iterations, each of which costs a gradient, or two unless f is quadratic.
    """

    def _needs(self, rho: float | None) -> Needs:
        return Needs(BATCHED_PACE, projection=False, hessian=False)

    def _solver(
        self, monitor: Monitor, rho: float | None, player: int = 0, nested: bool = False
    ) -> Method:
        return PrimalDualSteps(monitor)


@dataclasses.dataclass(frozen=True)
class FirstOrder:
    """An Optax optimiser that descends in x and ascends in y, with a projection after each step.

    Plain descent cycles on games; use an optimistic optimiser such as `optax.optimistic_adam_v2`.
    Its momentum can cycle too, so set `b1=0` or use it as the `saddle` of `MinimaxAIPE`.
    """

    optax_optimizer: Any

    def __post_init__(self) -> None:
        if not all(hasattr(self.optax_optimizer, name) for name in ("init", "update")):
            raise TypeError(
                "FirstOrder's optax_optimizer must be an Optax optimiser such as "
                f"optax.optimistic_adam_v2(0.01), not {self.optax_optimizer!r}"
            )

    def init(self, operator: ProblemView, z: PyTree) -> Any:
        return self.optax_optimizer.init(z)

    def step(self, operator: ProblemView, z: PyTree, state: Any) -> tuple[PyTree, Any]:
        # With the raw field, an optimiser that rescales entries would stop at wrong points.
        field = operator.feasible_field(z)
        try:
            updates, state = self.optax_optimizer.update(field, state, z)
        except (TypeError, AttributeError) as error:
            raise TypeError(
                "FirstOrder's optax_optimizer must work from gradients and plain parameters alone, "
                "as optax.optimistic_adam_v2 does. A saddle problem has no value to descend, as "
                "polyak_sgd and lbfgs need, and lookahead needs parameters of its own. "
                f"This one failed with: {error}"
            ) from error
        return jax.tree.map(jnp.add, z, updates), state


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Protocol(SaddleMethod):
    method: Any

    def _needs(self, rho: float | None) -> Needs:
        return Needs(SLOW_PACE, projection=True, hessian=False)

    def _solver(self, monitor: Monitor, rho: float | None) -> Method:
        return UserSteps(monitor, self.method)


def as_saddle_method(method: Any, name: str) -> SaddleMethod:
    if isinstance(method, SaddleMethod):
        return method
    if isinstance(method, type) or not all(
        callable(getattr(method, n, None)) for n in ("init", "step")
    ):
        raise TypeError(
            f"{name} must be a saddle-point method such as MinimaxAIPE(), NPE() or LEN(), or an "
            f"object with init and step, not {method!r}"
        )
    try:
        hash(method)
    except TypeError:
        raise TypeError(f"{name} must be hashable: make it a frozen dataclass") from None
    return _Protocol(method)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class MinimaxAIPE(SaddleMethod):
    """The triple loop of Chen, Liu, Luo and Zhang (Algorithms 3 to 5), and the default method.

    With `rho`, it is the paper's accelerated scheme, with its Õ(ε^(−4/7)) bound.

    Without `rho` or `gamma` it has no such bound, and two regimes. Most problems end within 60
    steps, and those are exactly `NPE()`'s, with no momentum and no completed outer step. A longer
    solve measures a proximal weight, and the outer loops then take accelerated steps. Where
    Newton's steps are very dear, `PrimalDual()` goes first.

    Args:
        saddle: The method for the innermost subproblems. Any method for `minimax_solve` will do.
        minimizer: The method for the paper's best responses: `ANPE` or `ALEN`. None skips them,
            because the acceptance test can judge the inner solver's own pair.
        rho: The Hessian's Lipschitz constant. With it, the sets must be bounded, f gets the cubic
            regularisation of Lemma 5.1, and the inner methods run with their theorems' constants.
        gamma: The proximal weight. None means ρ, or ρ/√m with `LEN(m)`, or without `rho` the
            measured one.
    """

    saddle: Any = NPE()
    minimizer: ANPE | ALEN | None = None
    rho: float | None = None
    gamma: float | None = None

    def __post_init__(self) -> None:
        check_positive(self, "rho", "gamma")
        as_saddle_method(self.saddle, "MinimaxAIPE's saddle")
        if not isinstance(self.minimizer, ANPE | ALEN | None):
            raise TypeError(
                f"MinimaxAIPE's minimizer must be ANPE(), ALEN() or None, not {self.minimizer!r}. "
                "A fixed prox cannot serve best responses, whose function changes at every step."
            )

    def _needs(self, rho: float | None) -> Needs:
        rho = self.rho or rho
        saddle, minimizer = as_saddle_method(self.saddle, "saddle"), self.minimizer
        parts = [saddle._needs(rho), *([] if minimizer is None else [minimizer._needs(rho)])]
        own = NEWTON_PACE if minimizer is None and not (self.gamma or rho) else NESTED_PACE
        return Needs(
            max(own, *(part.pace for part in parts), key=lambda pace: pace.max_steps),
            projection=bool(minimizer or rho) or any(part.projection for part in parts),
            hessian=any(part.hessian for part in parts),
            snapshot=any(part.snapshot for part in parts),
            diameters=rho is not None or any(part.diameters for part in parts),
        )

    def _solver(self, monitor: Monitor, rho: float | None) -> Method:
        rho = self.rho or rho
        saddle, minimizer = as_saddle_method(self.saddle, "saddle"), self.minimizer
        gamma = self.gamma
        if gamma is None and rho is not None:
            gamma = rho / math.sqrt(self.saddle.m if isinstance(self.saddle, LEN) else 1)
        solver = saddle._solver(monitor, rho)
        for player, counter in ((1, "middle_steps"), (0, "outer_steps")):
            partner = (
                minimizer._solver(monitor, rho, 1 - player, nested=True) if minimizer else None
            )
            weight = None if gamma is None else lambda _: gamma
            solver = Accelerated(monitor, player, solver, weight, counter, partner)
        return solver if rho is None else Regularised(monitor, solver)
