"""The map between a user's pytree and the flat vector that the solver works on."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics import in_shard_map, varying
from ..svec import Svec

PyTree = Any

_ADVICE_ON_MODELS = (
    " Pass only the arrays, and put the rest back inside the function: for an Equinox model, with "
    "equinox.partition(model, equinox.is_inexact_array) and equinox.combine."
)


def _is_list_of_numbers(node: PyTree) -> bool:
    def is_entry(item: PyTree) -> bool:
        is_scalar = isinstance(item, int | float | complex) or getattr(item, "shape", None) == ()
        return is_scalar or _is_list_of_numbers(item)

    return isinstance(node, list) and bool(node) and all(map(is_entry, node))


def with_arrays(tree: PyTree, name: str) -> PyTree:
    """Turn each list of numbers in `tree` into one array, and refuse what is not real."""

    def convert(path: tuple[Any, ...], given: PyTree) -> PyTree:
        leaf, label = given, name + jax.tree_util.keystr(path)
        if isinstance(leaf, list):
            try:
                leaf = jnp.asarray(leaf)
            except (TypeError, ValueError) as error:
                raise ValueError(f"{label} holds a list whose rows differ in length") from error
        elif not isinstance(leaf, int | float | complex | Array | np.generic):
            leaf = np.asarray(leaf)
        dtype = getattr(leaf, "dtype", np.dtype(type(leaf)))
        if any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
            return leaf
        kind = type(given).__name__ if dtype.kind in "OSU" and not leaf.shape else dtype
        raise TypeError(
            f"{name} must hold real numbers, but {label} is of type {kind}."
            + (_ADVICE_ON_MODELS if path and dtype.kind in "OSU" else "")
        )

    return jax.tree.map_with_path(convert, tree, is_leaf=_is_list_of_numbers)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure, leaf shapes and working dtype of one variable."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: Any
    svecs: tuple[Svec | None, ...]  # for each leaf that is symmetric

    @classmethod
    def of(cls, tree: PyTree, dtype: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(map(jnp.shape, leaves)), dtype, (None,) * len(leaves))

    def extended(self, count: int) -> "Layout":
        """Of a pair: this variable, and a vector of `count` entries. Without any, just this."""
        if not count:
            return self
        pair = jax.tree.structure((self.structure.unflatten([0] * len(self.shapes)), 0))
        return Layout(pair, (*self.shapes, (count,)), self.dtype, (*self.svecs, None))

    def unpacked(self) -> "Layout":
        return dataclasses.replace(self, svecs=(None,) * len(self.shapes))

    @property
    def sizes(self) -> list[int]:
        pairs = zip(self.shapes, self.svecs, strict=True)
        return [t.count * t.width if t else math.prod(shape) for shape, t in pairs]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def abstract(self) -> PyTree:
        """Placeholders to trace at."""
        if in_shard_map():
            return self.unflatten(jnp.zeros(self.size, self.dtype))
        return self.structure.unflatten(jax.ShapeDtypeStruct(s, self.dtype) for s in self.shapes)

    def flatten(self, tree: PyTree) -> Array:
        arrays = (jnp.asarray(leaf, self.dtype) for leaf in jax.tree.leaves(tree))
        leaves = [t.pack(v) if t else v.ravel() for v, t in zip(arrays, self.svecs, strict=True)]
        return jnp.concatenate(leaves) if leaves else jnp.zeros(0, self.dtype)

    def unflatten(self, vector: Array) -> PyTree:
        leaves, start, vector = [], 0, varying(vector)
        for shape, size, svec in zip(self.shapes, self.sizes, self.svecs, strict=True):
            part = vector[start : start + size]
            leaves.append((svec.unpack(part) if svec else part).reshape(shape))
            start += size
        return self.structure.unflatten(leaves)
