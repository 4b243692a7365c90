"""Match a set, or a pytree of sets, to a variable."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax

from ..model.domain import Block, Region
from ..trace.layout import Layout, PyTree, Triangles
from .base import Set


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
    layouts, triangles = [], iter(layout.triangles)
    for part in parts:
        whole = Layout.of(part, layout.dtype)
        layouts.append(
            dataclasses.replace(whole, triangles=tuple(next(triangles) for _ in whole.shapes))
        )
    return list(zip(members, layouts, strict=True)), structure


def _triangles(shape: tuple[int, ...], name: str) -> Triangles | None:
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(
            f"{name}_set does not fit {name}0: Semidefinite needs square matrices on the last two "
            f"axes, not shape {shape}"
        )
    return Triangles(math.prod(shape[:-2]), shape[-1]) if math.prod(shape) else None


def fit_sets(sets: PyTree, layout: Layout, name: str) -> tuple[PyTree, Layout]:
    """Check that `sets` fits the variable called `name`.

    Returns them with any constraint functions traced, and the layout with symmetric leaves packed.
    """
    pairs, structure = _pairs(sets, layout, name)
    triangles = tuple(
        _triangles(shape, name) if member._symmetric else None
        for member, part in pairs
        for shape in part.shapes
    )
    traced = structure.unflatten(member._traced(part) for member, part in pairs)
    return traced, dataclasses.replace(layout, triangles=triangles)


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
