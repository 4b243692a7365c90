"""Pictures of a solve. These need matplotlib, which the `plot` extra installs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .solution import COUNTS, Solution

__all__ = ["convergence"]


def convergence(
    solutions: Solution | Mapping[str, Solution], *, by: str = "steps", ax: Any = None
) -> Any:
    """Plot the gap, or the residual where no gap is known, against the work done.

    Args:
        solutions: A solution, or a dict from labels to solutions, each solved with `history=`.
        by: The field of `stats` for the horizontal axis, such as "hessians" or "gradients".
        ax: The matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.
    """
    if by not in COUNTS:
        raise ValueError(f"by must be one of {COUNTS}, not {by!r}")
    labelled = {"": solutions} if isinstance(solutions, Solution) else solutions
    histories = {}
    for label, solution in labelled.items():
        if solution.history is None:
            raise ValueError("solutions must have a history: solve with history=100, for example")
        if np.ndim(solution.status):
            raise ValueError(
                "solutions holds a batch: pick one with jax.tree.map(lambda a: a[i], sol)"
            )
        histories[label] = solution.history
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("plots need matplotlib: install minimax_jax's plot extra") from error
        ax = pyplot.subplots(figsize=(6, 4), layout="constrained")[1]

    use_gap = all(np.isfinite(float(history.gap[-1])) for history in histories.values())
    for label, history in histories.items():
        work = np.asarray(getattr(history.stats, by))[: int(history.length)]
        errors = np.asarray(history.gap if use_gap else history.residual)[: len(work)]
        ax.plot(
            work, np.where(errors > 0, errors, np.nan), ".-" if len(work) < 40 else "-", label=label
        )
    ax.set(
        xlabel=by.replace("_", " "), ylabel="certified gap" if use_gap else "residual", yscale="log"
    )
    ax.grid(alpha=0.3)
    if any(histories):
        ax.legend()
    return ax
