"""The map between a user's pytree and the flat vector that the solver works on."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .numerics import in_shard_map, varying

PyTree = Any


def _is_list_of_numbers(node: PyTree) -> bool:
    def is_entry(item: PyTree) -> bool:
        is_scalar = isinstance(item, int | float | complex) or getattr(item, "shape", None) == ()
        return is_scalar or _is_list_of_numbers(item)

    return isinstance(node, list) and bool(node) and all(map(is_entry, node))


def with_arrays(tree: PyTree, name: str) -> PyTree:
    """Turn each list of numbers in `tree` into one array, and refuse what is not real."""

    def convert(leaf: PyTree) -> PyTree:
        if isinstance(leaf, list):
            try:
                leaf = jnp.asarray(leaf)
            except (TypeError, ValueError) as error:
                raise ValueError(f"{name} holds a list whose rows differ in length") from error
        elif not isinstance(leaf, int | float | complex | Array | np.generic):
            leaf = np.asarray(leaf)
        dtype = getattr(leaf, "dtype", np.dtype(type(leaf)))
        if not any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
            raise TypeError(f"{name} must hold real numbers, but it has an entry of type {dtype}")
        return leaf

    return jax.tree.map(convert, tree, is_leaf=_is_list_of_numbers)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure, leaf shapes and working dtype of one variable."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: Any

    @classmethod
    def of(cls, tree: PyTree, dtype: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(jnp.shape(leaf) for leaf in leaves), dtype)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def abstract(self) -> PyTree:
        """Placeholders to trace at."""
        if in_shard_map():
            return self.unflatten(jnp.zeros(self.size, self.dtype))
        return self.structure.unflatten(jax.ShapeDtypeStruct(s, self.dtype) for s in self.shapes)

    def flatten(self, tree: PyTree) -> Array:
        leaves = [jnp.asarray(leaf, self.dtype).ravel() for leaf in jax.tree.leaves(tree)]
        return jnp.concatenate(leaves) if leaves else jnp.zeros(0, self.dtype)

    def unflatten(self, vector: Array) -> PyTree:
        leaves, start, vector = [], 0, varying(vector)
        for shape in self.shapes:
            leaves.append(vector[start : start + math.prod(shape)].reshape(shape))
            start += math.prod(shape)
        return self.structure.unflatten(leaves)
