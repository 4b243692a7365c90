"""The product of cones, on one flat vector."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..numerics import join, split
from .base import Cone, Scaling
from .polyhedral import ZeroCone


def _each(apply: Callable[..., Array], items: Any, cones: Sequence[Cone], *vectors: Array) -> Array:
    parts = (split(v, [cone.shape for cone in cones]) for v in vectors)
    return join([result.ravel() for result in map(apply, items, *parts)], vectors[0])


@dataclasses.dataclass(frozen=True)
class _Blocks(Scaling):
    cones: Sequence[Cone]
    blocks: Sequence[Scaling]

    def apply(self, v: Array, shift: Array | None = None) -> Array:
        vectors = (v,) if shift is None else (v, shift)
        return _each(lambda block, *own: block.apply(*own), self.blocks, self.cones, *vectors)

    def divide(self, target: Array) -> Array:
        return _each(lambda block, own: block.divide(own), self.blocks, self.cones, target)

    def completed(self, ds: Array, target: Array) -> Array:
        if all(type(block).completed is Scaling.completed for block in self.blocks):
            return ds
        return _each(lambda block, *own: block.completed(*own), self.blocks, self.cones, ds, target)

    def product(self, ds: Array, dnu: Array) -> Array:
        return _each(lambda block, *own: block.product(*own), self.blocks, self.cones, ds, dnu)

    def shrinkage(self, ds: Array, dnu: Array) -> Array:
        return _each(lambda block, *own: block.shrinkage(*own), self.blocks, self.cones, ds, dnu)


def _batched(cones: Sequence[Cone]) -> Iterator[Cone]:
    """Neighbours of one polyhedral type become one row, so that they share their kernels."""
    for kind, neighbours in itertools.groupby(cones, type):
        run = list(neighbours)
        if not run[0].polyhedral:
            yield from run
            continue
        masks = [cone.masked(jnp.ones(cone.shape, bool), False).reshape(1, -1) for cone in run]
        mask = None if all(cone.mask is None for cone in run) else jnp.hstack(masks)
        yield kind((1, sum(cone.size for cone in run)), mask)


@dataclasses.dataclass(frozen=True, eq=False)
class Product(Cone):
    """Each entry of a polyhedral member counts as a cone of its own."""

    members: tuple[Cone, ...] = ()

    @classmethod
    def of(cls, cones: Sequence[Cone]) -> "Product":
        return cls((sum(cone.size for cone in cones),), None, tuple(_batched(cones)))

    @property
    def is_curved(self) -> bool:
        return not all(member.polyhedral for member in self.members)

    @property
    def has_matrices(self) -> bool:
        return any(member.of_matrices for member in self.members)

    @property
    def has_barrier(self) -> bool:
        """Whether the KKT matrix depends on the slacks and duals, and so changes at every step."""
        return not all(isinstance(member, ZeroCone) for member in self.members)

    def _map(self, apply: Callable[[Cone, Array], Array], v: Array) -> Array:
        return _each(apply, self.members, self.members, v)

    def identity(self, like: Array) -> Array:
        return join([member.identity(like).ravel() for member in self.members], like)

    def scalar(self, v: Array) -> Array:
        """Which entries are cones of their own."""
        return self._map(lambda cone, own: jnp.full(own.shape, cone.polyhedral), v)

    def margin(self, v: Array) -> Array:
        return self._map(lambda cone, own: cone.margin(own), v)

    def spectral(self, function: Callable[[Array], Array], v: Array) -> Array:
        return self._map(lambda cone, own: cone.spectral(function, own), v)

    def project(self, v: Array) -> Array:
        return self._map(lambda cone, own: cone.project(own), v)

    def scaling(self, slack: Array, dual: Array, known: Mapping[Cone, Scaling] = {}) -> Scaling:
        """Those of some members may be `known`."""
        parts = (split(v, [cone.shape for cone in self.members]) for v in (slack, dual))
        pairs = zip(self.members, *parts, strict=True)
        return _Blocks(
            self.members, [known.get(cone) or cone.scaling(*pair) for cone, *pair in pairs]
        )
