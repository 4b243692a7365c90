"""Find the values of a game's program in which no entry reads more than one player's variables."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..trace.dependencies import Pattern, TooDense
from ..trace.graph import Graph, Step, Value
from ..trace.sparsity import follow_or_defer, known, unknown

Owner = int | np.ndarray  # of all the entries, or of each


def _pattern(value: Value, owner: Owner, count: int) -> Pattern:
    size = math.prod(value.shape)
    columns = np.broadcast_to(owner, value.shape).ravel()
    real = np.flatnonzero(columns >= 0)
    return Pattern((np.ones(real.size, bool), (real, columns[real])), (size, count))


def _owner(value: Value, pattern: Any) -> Owner | None:
    """An entry that reads no player has the owner −1."""
    if not isinstance(pattern, Pattern) or np.diff(pattern.indptr).max(initial=0) > 1:
        return None
    owners = np.full(pattern.shape[0], -1, np.int32)
    rows, owners[rows] = pattern.nonzero()
    return int(owners.max()) if np.unique(owners[rows]).size == 1 else owners.reshape(value.shape)


def owners_of(graph: Graph, variables: dict[Value, int], count: int) -> dict[Value, Owner]:
    """Given those of the `variables`, among `count` players.

    It holds for all data, so it rests only on the indices that the program itself states.
    """
    owners, stated = dict[Value, Owner](variables), dict[Value, Any]()

    def operand(value: Value) -> Any:
        if value.players:
            return _pattern(value, owners[value], count)
        is_fixed = value.literal is not None and value.slot is None
        return known(value.literal) if is_fixed else stated.get(value, unknown)

    def followed(step: Step) -> Sequence[Any]:
        with contextlib.suppress(TooDense), jax.ensure_compile_time_eval():
            return follow_or_defer(step.equation, list(map(operand, step.operands)))
        return ()

    for step in graph.steps:
        own = [owners.get(value) for value in step.moving]
        if not own:
            stated.update(zip(step.results, () if step.slots else followed(step), strict=False))
        elif all(isinstance(owner, int) for owner in own) and len(set(own)) == 1:
            owners.update(dict.fromkeys(step.results, owners[step.moving[0]]))
        elif all(owner is not None for owner in own):
            found = list(map(_owner, step.results, followed(step)))
            if found and all(owner is not None for owner in found):
                owners.update(zip(step.results, found, strict=True))  # type: ignore[arg-type]
    return owners
