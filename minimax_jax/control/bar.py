"""A live progress bar, drawn by calls back to the host.

One `Bar` serves every call of a compiled solver, and nothing tells it of an interrupted one. So it
holds nothing that must be closed, as a tqdm bar would have to be.
"""

import math
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..solution import Status
from . import interrupts

_WIDTH, _SECONDS_BETWEEN_DRAWS = 24, 0.1


class Bar:
    """Shows how many of the digits between the first error and the tolerance are done."""

    def __init__(self) -> None:
        self._first_excess = math.inf
        self._drawn_at = -math.inf
        self._columns = 0  # of the open line, which the next one must cover

    def _draw(self, step: Array, gap: Array, residual: Array, excess: Array, status: Array) -> None:
        finished = int(status) >= 0
        if int(step) == 0 or not math.isfinite(self._first_excess):
            self._first_excess, self._drawn_at = float(excess), -math.inf
        if not finished and time.monotonic() - self._drawn_at < _SECONDS_BETWEEN_DRAWS:
            return
        self._drawn_at = time.monotonic()
        done = 1.0 if excess <= 1 else 0.0
        if 1 < excess < self._first_excess < math.inf:
            done = 1 - math.log(excess) / math.log(self._first_excess)
        bar = ("#" * round(done * _WIDTH)).ljust(_WIDTH, "-")
        measure = (
            f"gap {float(gap):.2e}" if math.isfinite(gap) else f"residual {float(residual):.2e}"
        )
        line = f"[{bar}] step {int(step)}  {measure}"
        if finished:
            line += f"  {Status(int(status)).name}"
        end = "\n" if finished else ""
        print(f"\r{line.ljust(self._columns)}", end=end, file=sys.stderr, flush=True)
        self._columns = 0 if finished else len(line)

    def _advance(self, *fields: Array) -> np.bool_:
        self._draw(*fields)
        return np.bool_(interrupts.is_pending())

    def show(self, step: Array, gap: Array, residual: Array, excess: Array) -> Array:
        """Draw from traced code, and tell whether the user has pressed Ctrl-C."""
        pressed = jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(self._advance, pressed, *_fields(step, gap, residual, excess, -1))

    def finish(self, step: Array, gap: Array, residual: Array, status: Array) -> None:
        excess = jnp.where(status == Status.CONVERGED, 0, jnp.inf)
        jax.debug.callback(self._draw, *_fields(step, gap, residual, excess, status))


def _fields(step: Array, gap: Array, *others: Array | int) -> tuple[Array, ...]:
    fields = jnp.stack([jnp.asarray(v, gap.dtype) for v in (gap, *others)])
    return _worst_member(step), *_worst_member(fields)


@jax.custom_batching.custom_vmap
def _worst_member(values: Array) -> Array:
    """Under `vmap`, the largest of each value over the batch, so that one bar serves it."""
    return values


@_worst_member.def_vmap
def _over_the_batch(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return _worst_member(jnp.nanmax(values, 0) if batched[0] else values), False
