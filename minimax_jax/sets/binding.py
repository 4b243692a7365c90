"""Match a set, or a pytree of sets, to a variable."""

from collections.abc import Iterator
from typing import Any

import jax

from ..tracing.layout import Layout, PyTree
from .base import Set
from .region import Block, Region


def _pairs(sets: PyTree, layout: Layout, name: str) -> tuple[list[tuple[Set, Layout]], PyTree]:
    """Each set with the layout of the part of the variable that it covers."""
    structure: Any
    members, structure = jax.tree.flatten(sets, is_leaf=lambda s: s is None or isinstance(s, Set))
    for member in members:
        if not isinstance(member, Set):
            is_class = isinstance(member, type) and issubclass(member, Set)
            hint = f": write {member.__name__}()" if is_class else ""
            raise TypeError(
                f"{name}_set must be a set such as Reals() or Box(0, 1), or a pytree of sets, "
                f"but it holds {member!r}{hint}"
            )
    try:
        parts = structure.flatten_up_to(layout.abstract())
    except (TypeError, ValueError):
        raise ValueError(
            f"{name}_set has structure {structure}, which is not a prefix of the structure of "
            f"{name}0, {layout.structure}"
        ) from None
    layouts = [Layout.of(part, layout.dtype) for part in parts]
    return list(zip(members, layouts, strict=True)), structure


def trace_sets(sets: PyTree, layout: Layout, name: str) -> PyTree:
    """Check that `sets` fits the variable called `name`, and trace any constraint functions."""
    pairs, structure = _pairs(sets, layout, name)
    return structure.unflatten(member._traced(part) for member, part in pairs)


def bind(sets: tuple[PyTree, PyTree], layouts: tuple[Layout, Layout]) -> Region:
    """The region for the traced sets of x and y."""

    def blocks() -> Iterator[Block]:
        start = 0
        for name, player_sets, layout in zip("xy", sets, layouts, strict=True):
            for member, part in _pairs(player_sets, layout, name)[0]:
                try:
                    if part.size:
                        yield from member._blocks(part, slice(start, start + part.size))
                except ValueError as error:
                    raise ValueError(f"{name}_set does not fit {name}0: {error}") from None
                start += part.size

    return Region(tuple(blocks()), layouts[0].size)
