"""What all sets share: the pytree of parameters, intersection, and fitting a variable."""

import abc
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model.builder import Builder
from ..model.variable import Variable
from ..numerics import join
from ..svec import Svec
from ..trace.layout import Layout, PyTree


class Set(abc.ABC):
    """A closed convex set. `a & b` is the intersection of two; one may be a pytree of sets."""

    _fields: ClassVar[tuple[str, ...]] = ()
    _static: ClassVar[tuple[str, ...]] = ()  # parameters that are part of the program
    _symmetric: ClassVar[bool] = False  # whether it holds only symmetric matrices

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

    def __and__(self, other: PyTree) -> "Set":
        return Intersection(self, other) if _holds_sets(other) else NotImplemented

    def __rand__(self, other: PyTree) -> "Set":
        return Intersection(other, self) if _holds_sets(other) else NotImplemented

    def __repr__(self) -> str:
        given = ((name, getattr(self, name)) for name in self._fields + self._static)
        shown = ", ".join(f"{name}={value!r}" for name, value in given if value is not None)
        return f"{type(self).__name__}({shown})"

    def _traced(self, variable: Variable) -> "Set":
        """The same set with any Python function traced, ready to cross `jit`."""
        return self

    @abc.abstractmethod
    def _lower(self, builder: Builder, variable: Variable) -> PyTree:
        """Tell the builder of the set. Returns, for each multiplier, a function that reads it."""


def is_set(node: Any) -> bool:
    return isinstance(node, Set)


def _holds_sets(tree: PyTree) -> bool:
    leaves = jax.tree.leaves(tree, is_set)
    return bool(leaves) and all(map(is_set, leaves))


def require(holds: Callable[..., Any], message: str, *parameters: PyTree) -> None:
    """Check concrete parameters. Traced ones are left to the solve, which gives a status."""
    leaves = jax.tree.leaves(parameters)
    concrete = [np.asarray(leaf) for leaf in leaves if not isinstance(leaf, jax.core.Tracer)]
    if len(concrete) == len(parameters) and not np.all(holds(*concrete)):
        raise ValueError(message)


def broadcast(value: Any, shape: tuple[int, ...], variable: Variable, name: str) -> Array:
    try:
        return jnp.broadcast_to(jnp.asarray(value, variable.layout.dtype), shape).ravel()
    except ValueError:
        raise ValueError(
            f"{name} has shape {jnp.shape(value)}, which does not broadcast to shape {shape}"
        ) from None


def spread(value: PyTree, variable: Variable, name: str) -> Array:
    """One entry of `value` for each entry of the variable."""
    (leaves, structure), layout = jax.tree.flatten(value), variable.layout
    if jax.tree_util.treedef_is_leaf(structure):
        leaves = leaves * len(layout.shapes)
    elif structure != layout.structure:
        raise ValueError(f"{name} must be an array or a pytree like the start, not {structure}")
    pairs = zip(leaves, layout.shapes, strict=True)
    parts = [broadcast(leaf, shape, variable, name) for leaf, shape in pairs]
    return join(parts, jnp.zeros(0, layout.dtype))


def leaf_by_leaf(variable: Variable, lower: Callable[[Variable], dict[str, Any]]) -> PyTree:
    """Lower a set on each leaf. Each of its multipliers is then a pytree like the variable."""
    readers = list(map(lower, variable.leaves()))
    trees = {name: [own[name] for own in readers] for name in (readers[0] if readers else ())}
    return {name: variable.layout.structure.unflatten(leaves) for name, leaves in trees.items()}


class Reals(Set):
    """No constraint."""

    def _lower(self, builder: Builder, variable: Variable) -> PyTree:
        return {}


class Intersection(Set):
    _fields = ("_first", "_second")

    def __init__(self, first: PyTree, second: PyTree) -> None:
        self._first, self._second = first, second

    def __repr__(self) -> str:
        return f"{self._first!r} & {self._second!r}"

    def _members(self) -> Iterator[PyTree]:
        for member in (self._first, self._second):
            yield from member._members() if isinstance(member, Intersection) else [member]

    def _traced(self, variable: Variable) -> Set:
        return Intersection(*(traced(member, variable) for member in (self._first, self._second)))

    def _lower(self, builder: Builder, variable: Variable) -> PyTree:
        return tuple(lower_sets(member, builder, variable) for member in self._members())


def _each(apply: Callable[[Set, Variable], Any], sets: PyTree, variable: Variable) -> PyTree:
    """Map over a pytree of sets, each with the part of the variable that it covers."""
    structure: Any
    members, structure = jax.tree.flatten(sets, is_set)
    parts = variable.parts(structure.flatten_up_to(variable.layout.abstract()))
    return structure.unflatten(map(apply, members, parts))


def traced(sets: PyTree, variable: Variable) -> PyTree:
    return _each(lambda member, part: member._traced(part), sets, variable)


def lower_sets(sets: PyTree, builder: Builder, variable: Variable) -> PyTree:
    return _each(lambda member, part: member._lower(builder, part), sets, variable)


def covering(sets: PyTree, tree: PyTree, name: str) -> list[list[Set]]:
    """Check that `sets` fits the variable called `name`, and list those on each of its leaves."""
    structure: Any
    members, structure = jax.tree.flatten(sets, lambda node: node is None or is_set(node))
    for member in itertools.filterfalse(is_set, members):
        is_class = isinstance(member, type) and issubclass(member, Set)
        raise TypeError(
            f"{name}_set must be a set such as Reals() or Box(0, 1), or a pytree of sets, "
            f"but it holds {member!r}" + (f": write {member.__name__}()" if is_class else "")
        )
    try:
        parts = structure.flatten_up_to(tree)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name}_set has structure {structure}, which is not a prefix of the structure of "
            f"{name}0, {jax.tree.structure(tree)}"
        ) from None
    found: list[list[Set]] = []
    for member, part in zip(members, parts, strict=True):
        if isinstance(member, Intersection):
            sides = (covering(side, part, name) for side in (member._first, member._second))
            found += [first + second for first, second in zip(*sides, strict=True)]
        else:
            found += [[member]] * len(jax.tree.leaves(part))
    return found


def fit_sets(sets: PyTree, layout: Layout, name: str) -> tuple[PyTree, Layout]:
    """The sets with their functions traced, and the layout with symmetric leaves packed."""

    def svec(shape: tuple[int, ...], members: list[Set]) -> Svec | None:
        if not any(member._symmetric for member in members):
            return None
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError(
                f"{name}_set does not fit {name}0: Semidefinite needs square matrices on the last "
                f"two axes, not shape {shape}"
            )
        return Svec(math.prod(shape[:-2]), shape[-1]) if math.prod(shape) else None

    svecs = tuple(map(svec, layout.shapes, covering(sets, layout.abstract(), name)))
    return traced(sets, Variable(layout, 0)), dataclasses.replace(layout, svecs=svecs)
