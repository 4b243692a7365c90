"""What a rule says of an operation: its cone, its arguments, and any hidden entries."""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..cones.base import Cone
from ..numerics import ratio
from ..trace.graph import Step, Value


@dataclasses.dataclass(frozen=True, eq=False)
class Levels:
    """The sum of the k largest of t is the least Σ max(t, q) − (n − k)·q over the *level* q.

    Each level is a hidden entry of its player's variable, since no single cone bounds it.
    """

    counts: tuple[int, ...]  # the k
    sign: float
    shape: tuple[int, int]  # n, and how many such vectors there are

    @property
    def size(self) -> int:
        return len(self.counts) * self.shape[1]

    def _others(self, like: Array) -> Array:
        """n − k, for each k."""
        return jnp.asarray([[self.shape[0] - k] for k in self.counts], like.dtype)

    def _grid(self, columns: Array) -> Array:
        return columns.reshape(len(self.counts), *self.shape)

    def best(self, t: Array) -> Array:
        ordered = jnp.sort(self.sign * lax.stop_gradient(t).reshape(self.shape), 0)
        places = self.shape[0] - np.array(self.counts)
        return ((ordered[places] + ordered[places - 1]) / 2).ravel()

    def arguments(self, t: Array, q: Array) -> Array:
        pair = self.sign * t.reshape(1, *self.shape), q.reshape(len(self.counts), 1, -1)
        return with_masks(jnp.stack(jnp.broadcast_arrays(*pair)).reshape(2, -1))

    def total(self, a: Array, q: Array) -> Array:
        return self._grid(a).sum(1) - self._others(q) * q.reshape(len(self.counts), -1)

    def balanced(self, slope: Array) -> Array:
        """The nearby slopes that give t a total weight of k, so that no force is left on q."""
        on_t, on_q = map(self._grid, slope)
        others = self._others(slope)[..., None]
        spare = jnp.maximum(1 - ratio(others, on_q.sum(1, keepdims=True)), 0) * on_q
        excess = (
            jnp.maximum(1 - ratio(self.shape[0] - others, on_t.sum(1, keepdims=True)), 0) * on_t
        )
        moved = (spare - excess).ravel()
        return slope + jnp.stack([moved, -moved])


@dataclasses.dataclass(frozen=True, eq=False)
class Kink:
    """A step whose result is sign · a, with a column of arguments t for each of its entries."""

    step: Step
    cone: type[Cone]
    sign: float
    arguments: Callable[..., Array]  # of the step's operands
    depth: int  # the arguments in a column
    even: bool = False  # an absolute value or a norm, which does not just rise with its operand
    levels: Levels | None = None  # if so, the result is their total, and not a itself

    @property
    def result(self) -> Value:
        return self.step.result

    @property
    def shape(self) -> tuple[int, int]:
        return self.depth, math.prod(self.result.shape) * (
            self.levels.shape[0] if self.levels else 1
        )

    @property
    def player(self) -> int:
        return min(self.result.players)


def with_masks(t: Array) -> Array:
    """An argument too low to square is a mask, as −∞ is."""
    return jnp.where(t < -(jnp.finfo(t.dtype).max ** 0.5), -jnp.inf, t)
