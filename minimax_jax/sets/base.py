"""What all sets share: the pytree of parameters, intersection, and fitting a variable."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.constraint import Rows
from ..model.domain import Block, intersect
from ..trace.layout import Layout, PyTree
from .folding import intersect_folded
from .geometry import Space


class Set(abc.ABC):
    """A closed convex set. `a & b` is the intersection of two."""

    _fields: ClassVar[tuple[str, ...]] = ()
    _static: ClassVar[tuple[str, ...]] = ()  # parameters that are part of the program
    _reads_triangles: ClassVar[bool] = False  # whether `_blocks` can take a packed layout

    def __init_subclass__(cls) -> None:
        def rebuild(static: tuple[Any, ...] | None, values: list[Any]) -> "Set":
            # JAX rebuilds pytrees around placeholders, which the constructors would refuse.
            instance = object.__new__(cls)
            instance.__dict__.update(zip(cls._fields, values, strict=True))
            instance.__dict__.update(zip(cls._static, static or (), strict=False))
            return instance

        def flatten(self: "Set") -> tuple[list[Any], tuple[Any, ...] | None]:
            static = tuple(getattr(self, name) for name in cls._static)
            given = any(value is not None for value in static)
            return [getattr(self, name) for name in cls._fields], static if given else None

        jax.tree_util.register_pytree_node(cls, flatten, rebuild)

    def __and__(self, other: "Set") -> "Set":
        if not isinstance(other, Set):
            return NotImplemented
        return Intersection(self, other)

    def __repr__(self) -> str:
        given = ((name, getattr(self, name)) for name in self._fields + self._static)
        shown = ", ".join(f"{name}={value!r}" for name, value in given if value is not None)
        return f"{type(self).__name__}({shown})"

    @property
    def _symmetric(self) -> bool:
        """Whether it holds only symmetric matrices, which the solver then packs."""
        return False

    def _traced(self, layout: Layout) -> "Set":
        """The same set with any Python function traced, ready to cross `jit`."""
        return self

    @abc.abstractmethod
    def _blocks(self, layout: Layout, span: slice) -> Iterator[Block]:
        """Describe the set on the entries `span` of z, which have the given layout."""


def require(holds: Callable[..., Any], message: str, *parameters: PyTree) -> None:
    """Check concrete parameters. Traced ones are left to the solve, which gives a status."""
    leaves = jax.tree.leaves(parameters)
    concrete = [np.asarray(leaf) for leaf in leaves if not isinstance(leaf, jax.core.Tracer)]
    if len(concrete) == len(parameters) and not np.all(holds(*concrete)):
        raise ValueError(message)


def broadcast(value: Any, shape: tuple[int, ...], layout: Layout, name: str) -> Array:
    try:
        return jnp.broadcast_to(jnp.asarray(value, layout.dtype), shape).ravel()
    except ValueError:
        raise ValueError(
            f"{name} has shape {jnp.shape(value)}, which does not broadcast to shape {shape}"
        ) from None


def spread(value: PyTree, layout: Layout, name: str) -> Array:
    """One entry of `value` for each entry of the variable."""
    leaves, structure = jax.tree.flatten(value)
    if jax.tree_util.treedef_is_leaf(structure):
        leaves = leaves * len(layout.shapes)
    elif structure != layout.structure:
        raise ValueError(f"{name} must be an array or a pytree like the start, not {structure}")
    pairs = zip(leaves, layout.shapes, strict=True)
    return jnp.concatenate([broadcast(leaf, shape, layout, name) for leaf, shape in pairs])


def open_block(span: slice, *rows: Rows) -> Block:
    return Block(span, Space(), rows=rows, exact=not rows)


class Reals(Set):
    """No constraint."""

    def _blocks(self, layout: Layout, span: slice) -> Iterator[Block]:
        yield open_block(span)


class Intersection(Set):
    _fields = ("_first", "_second")

    def __init__(self, first: Set, second: Set) -> None:
        self._first, self._second = first, second

    def __repr__(self) -> str:
        return f"{self._first!r} & {self._second!r}"

    def _traced(self, layout: Layout) -> Set:
        return Intersection(self._first._traced(layout), self._second._traced(layout))

    @property
    def _symmetric(self) -> bool:
        return self._first._symmetric or self._second._symmetric

    def _members(self) -> Iterator[Set]:
        for member in (self._first, self._second):
            if isinstance(member, Intersection):
                yield from member._members()
            elif not isinstance(member, Reals):
                yield member

    def _blocks(self, layout: Layout, span: slice) -> Iterator[Block]:
        members, others, whole = [], [], layout.unpacked()
        for member in self._members():
            if self._symmetric and not member._reads_triangles:
                others.append(list(member._blocks(whole, slice(0, whole.size))))
            else:
                members.append(list(member._blocks(layout, span)))
        if len(members + others) <= 1:
            yield from members[0] if members else [open_block(span)]
        elif self._symmetric:
            yield intersect_folded(layout, span, members, others)
        else:
            yield intersect(span, members, layout.dtype)
