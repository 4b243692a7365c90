"""The operation that stands in a program for a support function without a formula.

A solve puts the dual form in its place. Anywhere else it is evaluated by a solve of its own.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..trace.layout import PyTree
from ..trace.program import Traced
from ..unstable import Primitive, ad, batching, mlir
from .supports import Dual

support = Primitive("worst_case")


class Operands(NamedTuple):
    slope: PyTree
    sets: PyTree
    dual: Traced  # of the multipliers, and then of the slope


@dataclasses.dataclass(frozen=True)
class Form:
    """What is static about one use of the operation."""

    structure: Any  # of its `Operands`
    maximum: Callable[[PyTree, PyTree], Array]  # of the slope and the sets
    signed: int  # multipliers, in each member of the batch
    free: int
    shape: tuple[int, ...] = ()  # of the batch
    mapped: tuple[tuple[bool, ...], ...] = ()  # for each of its axes, the operands that have it

    @property
    def width(self) -> int:
        return self.signed + self.free

    @property
    def size(self) -> int:
        return math.prod(self.shape) * self.width

    def _batched(self, function: Callable[..., Any], leaves: Sequence[Any], *more: Array) -> Any:
        def member(leaves: Sequence[Any], *more: Array) -> Any:
            return function(self.structure.unflatten(leaves), *more)

        for size, mapped in reversed(list(zip(self.shape, self.mapped, strict=True))):
            axes = [0 if has else None for has in mapped], *[0] * len(more)
            member = jax.vmap(member, axes, axis_size=size)
        return member(list(leaves), *more)

    def solved(self, *leaves: Any) -> Array:
        return self._batched(lambda own: self.maximum(own.slope, own.sets), leaves)  # type: ignore[no-any-return]

    def dual(self, leaves: Sequence[Any], multipliers: Array) -> Dual:
        each = multipliers.reshape(*self.shape, self.width)
        return self._batched(lambda own, m: own.dual(m, own.slope), leaves, each)  # type: ignore[no-any-return]


@support.def_impl
@functools.partial(jax.jit, static_argnames="form")
def _evaluate(*leaves: Any, form: Form) -> Array:
    return form.solved(*leaves)


@support.def_abstract_eval
def _abstract(*leaves: Any, form: Form) -> Any:
    return leaves[0].update(shape=form.shape, weak_type=False)


def _batch(leaves: Sequence[Any], axes: Sequence[int | None], form: Form) -> tuple[Array, int]:
    moved = [v if k is None else jnp.moveaxis(v, k, 0) for v, k in zip(leaves, axes, strict=True)]
    mapped = tuple(k is not None for k in axes)
    shape = len(moved[mapped.index(True)]), *form.shape
    form = dataclasses.replace(form, shape=shape, mapped=(mapped, *form.mapped))
    return support.bind(*moved, form=form), 0


def _differentiate(leaves: Sequence[Any], tangents: Sequence[Any], form: Form) -> Any:
    moving = {k: v for k, v in enumerate(tangents) if type(v) is not ad.Zero}

    def solved(changed: dict[int, Any]) -> Array:
        return form.solved(*(changed.get(k, leaf) for k, leaf in enumerate(leaves)))

    return jax.jvp(solved, [{k: leaves[k] for k in moving}], [moving])


batching.primitive_batchers[support] = _batch
ad.primitive_jvps[support] = _differentiate
mlir.register_lowering(support, mlir.lower_fun(_evaluate, multiple_results=False))
