"""What a solve returns."""

import dataclasses
import enum
from typing import Any

import jax
import numpy as np
from jax import Array


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an integer array that compares equal to these.

    Attributes:
        CONVERGED: The certificate meets the tolerance.
        MAX_STEPS: The steps ran out first.
        STALLED: The certificate stopped improving first.
        NONFINITE: The function or its gradient is NaN or infinite, at the start or after a step of
            fixed size.
        UNBOUNDED: The iterates run outwards without end, so no solution may exist.
        INFEASIBLE: A set is empty.
        NOT_CONVEX_CONCAVE: The function, a player's loss or a `Constraint` curves the wrong way at
            the returned point.
    """

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NONFINITE = 3
    UNBOUNDED = 4
    INFEASIBLE = 5
    NOT_CONVEX_CONCAVE = 6


_MESSAGES = {
    Status.CONVERGED: "The certificate meets the tolerance.",
    Status.MAX_STEPS: "The steps ran out before the certificate met the tolerance.",
    Status.STALLED: "The certificate stopped improving before it met the tolerance.",
    Status.NONFINITE: (
        "The function or its gradient is not finite at or near the start, or after a step of fixed "
        "size. Check the data, the start, tol and the sets' parameters for NaN and infinity, start "
        "inside the function's domain, and shorten any fixed step."
    ),
    Status.UNBOUNDED: (
        "The gradient keeps pointing outwards however far the iterates go, so no minimiser or "
        "saddle point may exist. Bound the variables with x_set and y_set, or regularise. For a "
        "Lagrangian, this means that the program is infeasible or unbounded. With a fixed step "
        "size, the step may just be too long."
    ),
    Status.INFEASIBLE: (
        "A set is empty. Check for lower > upper, a negative radius or total, and constraints that "
        "contradict each other."
    ),
    Status.NOT_CONVEX_CONCAVE: (
        "At the returned point, the function is not convex in x or not concave in y, or a "
        "Constraint's g is not convex, so no gap is certified. Check the signs: x minimises and y "
        "maximises."
    ),
}
_OF_EQUILIBRIA = {
    Status.UNBOUNDED: (
        "F keeps pushing outwards however far the iterates go, so no equilibrium may exist. Bound "
        "the variables with x_set, or regularise. With a fixed step size, the step may just be too "
        "long."
    ),
    Status.NOT_CONVEX_CONCAVE: (
        "At the returned point, a player's loss is not convex in its own variables, or a "
        "Constraint's g is not convex, so no gap is certified. Check the signs: each player "
        "minimises."
    ),
}
_UNMONOTONE = (
    " F is not monotone, so the method need not find a solution even if there is one. In a game, F "
    "holds each player's gradient of its own loss. Check its sign, or try another start."
)
_ADVICE = {
    Status.MAX_STEPS: " Raise max_steps, loosen tol, or start again from this point.",
    Status.STALLED: (
        " Loosen tol, or give one that suits you. Check that the function is differentiable at the "
        "solution, and that it is not too ill-conditioned for this precision."
    ),
}
_BREACH = (
    " The returned point is infeasible: it violates the constraints by {:.2g}, which residual "
    "includes."
)
_BREACH_ADVICE = {
    Status.MAX_STEPS: " Raise max_steps, and check that the constraints can be met.",
    Status.STALLED: " Check that the constraints can be met, and that their units are alike.",
}
_PRECISION_ADVICE = (
    ' For more digits than float32 has, call jax.config.update("jax_enable_x64", True) and pass '
    "float64 starts."
)
_KINKS = " A kink that was not lifted may be the cause: {}"
_LETTERS = 320  # room for about three names, with their lines and rewrites


def spelled(names: list[str]) -> np.ndarray:
    """As many of the names as fit, as bytes in an array of one size."""
    while len(text := " Or: ".join(names).encode()) >= _LETTERS and len(names) > 1:
        names = names[:-1]
    # Never uniform, or XLA would compile a kernel to fill it.
    return np.frombuffer(text[: _LETTERS - 1].ljust(_LETTERS - 1) + b"\n", np.uint8)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stats:
    """Counts of the work that a solve did.

    Attributes:
        steps: Innermost steps over all loops; `max_steps` bounds this.
        gradients: Evaluations of the function with its gradient.
        hessians: Evaluations of a stored Hessian.
        hessian_products: Hessian-vector products taken without a stored Hessian.
        factorizations: Factorisations of a Newton matrix, with retries. A step that is sparse, or
            has many dense rows, counts one even if it must repeat it.
        outer_steps: Completed steps of the outermost AIPE loop: those whose answer was accepted.
            The default method ends most problems within its first, so this is often 0.
        middle_steps: Steps of the loop over y whose answer it or the outer loop accepted.
    """

    steps: Array
    gradients: Array
    hessians: Array
    hessian_products: Array
    factorizations: Array
    outer_steps: Array
    middle_steps: Array


COUNTS = tuple(field.name for field in dataclasses.fields(Stats))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class History:
    """Evenly spaced records of a solve, from the start to the returned point.

    Attributes:
        value: The function's value at each record; None for an equilibrium.
        gap: The certified gap at each record.
        residual: The residual at each record.
        stats: The counts up to each record, as a `Stats` of arrays.
        length: The number of valid records. Later entries repeat the last valid one.
    """

    value: Array
    gap: Array
    residual: Array
    stats: Stats
    length: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Solution:
    """The result of a solve, as a pytree. A failed solve holds the best point that it found.

    Attributes:
        x: The minimiser or the equilibrium, shaped like `x0`.
        y: The maximiser, shaped like `y0`; None if the solve has no `y0`.
        value: The function's value there. After `nash_solve` it holds the losses, and after
            `vi_solve` it is None.
        gap: An upper bound on the duality gap of (x, y); `inf` if none is known, as on an
            unbounded set.
        residual: What `tol` bounds: the most that the players could gain within the bounded
            directions and distance 1 in the others, plus any violation of the constraints. Within
            bounded sets it equals `gap`, and without constraints it is the gradient's norm.
        status: A `Status`, as an integer array.
        stats: The `Stats` of the solve.
        history: The `History` of the solve, or None if none was asked for.
        x_multipliers: The Lagrange multipliers of `x_set`, laid out as it was written: a dict for
            each set, a tuple for an intersection, and the same pytree for a pytree of sets.
        y_multipliers: The same for `y_set`, or None.
    """

    x: Any
    y: Any
    value: Any
    gap: Array
    residual: Array
    status: Array
    stats: Stats
    history: History | None
    _breach: Array | None = None  # the part of `residual` that is violation; None in old pickles
    _kinks: Any = None  # the names of those that were not lifted, `spelled` to pass through `jit`
    x_multipliers: Any = None
    y_multipliers: Any = None
    _unmonotone: Array | None = None  # whether a failed equilibrium's F is; None for a function

    @property
    def converged(self) -> Array:
        """Whether the certificate meets the tolerance."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> str:
        """What the status means and what to try; for a batch, one line for each status in it."""
        lines, statuses = [], np.asarray(self.status)
        breaches = np.broadcast_to(0 if self._breach is None else self._breach, statuses.shape)
        messages = _MESSAGES if self._unmonotone is None else _MESSAGES | _OF_EQUILIBRIA
        for status in map(Status, np.unique(statuses).tolist()):
            line, breach = f"{status.name}: {messages[status]}", breaches[statuses == status].max()
            if self._unmonotone is not None and status in _ADVICE:
                line += _UNMONOTONE * bool(np.asarray(self._unmonotone)[statuses == status].any())
            if breach > 0 and status is not Status.CONVERGED:
                line += _BREACH.format(breach) + _BREACH_ADVICE.get(status, "")
            else:
                line += _ADVICE.get(status, "")
            if self._kinks is not None and status not in (Status.CONVERGED, Status.INFEASIBLE):
                texts = np.asarray(self._kinks, np.uint8)[statuses == status]
                names = texts[0].tobytes().rstrip().decode(errors="ignore")
                line += _KINKS.format(names) * bool(names)
            imprecise = status is Status.STALLED and self.residual.dtype == np.float32
            lines.append(line + _PRECISION_ADVICE * imprecise)
        return "\n".join(lines)

    def __repr__(self) -> str:
        if isinstance(self.status, jax.core.Tracer) or not isinstance(
            self.status, Array | np.ndarray
        ):
            return f"Solution(status={self.status!r})"
        if self.status.ndim:
            return f"Solution(batch {self.status.shape}, {int(self.converged.sum())} converged)"
        fields = [Status(int(self.status)).name]
        if self._unmonotone is None and not isinstance(self.value, jax.core.Tracer):
            fields.append(f"value={float(self.value):.8g}")
        fields += [f"gap={float(self.gap):.2g}", f"residual={float(self.residual):.2g}"]
        return f"Solution({', '.join(fields)}, steps={int(self.stats.steps)})"
