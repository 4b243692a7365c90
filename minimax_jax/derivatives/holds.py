"""What holds a solution on its kinks, and on the boundary of a cone of matrices.

Each hold adds multipliers η to the optimality condition, in which it is smooth. They are too many
to factorise, so the matrix gets a stiff spring in their place, and refinement makes that exact.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..accuracy import accuracy, sizes
from ..atoms.lowering import Arrays, Kinked, Plane, present
from ..cones import KinkCone
from ..model.constraint import Linearisation
from ..model.domain import Region
from ..numerics import eigh, join, ratio, varying
from ..reductions import largest
from ..sets.epigraphs import KinkedRows
from ..sets.spectra import MatrixCone

_Tree = Any


class KinkHold(NamedTuple):
    slopes: Arrays
    ties: Arrays
    weights: Arrays
    springs: Arrays  # for each η, its response to a unit of its own equation

    @classmethod
    def at(
        cls, function: Kinked, z: Array, multipliers: Array, slopes: Arrays, magnitude: Array
    ) -> "KinkHold":
        contact, size = function.contact(z, multipliers, slopes), largest(sizes(z))
        ties = function.ties(z, multipliers, slopes, magnitude)
        energy = accuracy(z).far * size * largest(magnitude)
        lengths = function.responses(z, jnp.full_like(z, size))
        springs = [
            jnp.where(tied, ratio(energy, (w * length) ** 2)[None], 0)
            for tied, w, length in zip(ties, contact.weights, lengths, strict=True)
        ]
        return cls(contact.slopes, ties, contact.weights, springs)

    def output(self, function: Kinked, z: Array, etas: Arrays) -> Array:
        """The function, as it is near z on these kinks."""

        def rule(cone: type[KinkCone], t: Array, *face: Array) -> Array:
            return cone.on_face(present(t, t), *face)

        return function.through(function.unflatten(z), rule, self.slopes, self.ties, etas).output

    def curvature(self, function: Kinked, z: Array, span: slice) -> Callable[[Array], Array]:
        planes = list(map(Plane, self.slopes))

        def pieces(part: Array) -> Arrays:
            whole = join([z[: span.start], part, z[span.stop :]], z)
            return [present(t, t) for t in function.values(whole, planes).pieces]

        def potential(pieces: Arrays, etas: Arrays) -> Array:
            faces = zip(function.groups, self.weights, pieces, *self[:2], etas, strict=True)
            return jnp.stack([w @ group.cone.on_face(*face) for group, w, *face in faces]).sum()

        return _sprung(pieces, potential, z[span], self.springs)


class ConeHold(NamedTuple):
    """In the basis of X's eigenvectors, the Schur complement of its range must stay zero."""

    basis: Array
    inverse: Array  # of each eigenvalue, and zero for those that are held
    force: Array
    springs: Array

    @classmethod
    def at(cls, cone: MatrixCone, z: Array, force: Array, magnitude: Array) -> "ConeHold":
        values, basis = eigh(cone.triangles.unpack(z))
        force = basis.mT @ cone.triangles.unpack(force) @ basis
        typical = magnitude.reshape(len(values), -1).max(1, keepdims=True)
        size = sizes(values).max(1, keepdims=True)
        held = jnp.diagonal(force, axis1=1, axis2=2) * size > values * typical
        both = held[:, None] & held[:, :, None] & cone.live[:, None, None]
        spring = (accuracy(z).far * typical / size)[:, None]
        inverse = jnp.where(held | ~cone.live[:, None], 0, ratio(1.0, values))
        return cls(basis, inverse, jnp.where(both, force, 0), jnp.where(both, spring, 0))

    def term(self, matrices: Array, eta: Array) -> Array:
        rotated, inverse = self.basis.mT @ matrices @ self.basis, self.inverse[:, None]
        # Newton's step for the inverse on the range is exact to the order of any derivative here.
        within = self.inverse[:, :, None] * (
            2 * jnp.eye(len(eta[0]))[None].astype(eta.dtype) - rotated * inverse
        )
        complement = rotated - rotated @ within @ rotated
        return -jnp.sum(
            jnp.where(self.springs > 0, self.force + (eta + eta.mT) / 2, 0) * complement
        )


def _sprung(
    pieces: Callable[[Array], _Tree], potential: Callable[..., Array], z: Array, springs: _Tree
) -> Callable[[Array], Array]:
    """The potential's curvature through the pieces, with each η pulled along by its spring."""
    at, forward = jax.linearize(pieces, z)
    still = varying(jax.tree.map(jnp.zeros_like, springs))
    second = jax.linearize(jax.grad(potential, (0, 1)), at, still)[1]

    def product(v: Array) -> Array:
        move = forward(v)
        etas = jax.tree.map(jnp.multiply, springs, second(move, still)[1])
        return jax.linear_transpose(forward, z)(second(move, etas)[0])[0]

    return product


class Holds(NamedTuple):
    cones: Sequence[ConeHold]
    objective: KinkHold | None
    rows: Sequence[KinkHold | None]

    def signed_springs(self, region: Region) -> _Tree:
        """A tree like the η. The maximiser's are negative, as its part of the matrix is."""

        def signed(barrier: Any, springs: _Tree) -> _Tree:
            return jax.tree.map(lambda v: (-1) ** region.player(barrier.span) * v, springs)

        of_f = None
        if self.objective is not None and region.kinks is not None:
            pairs = zip(region.kinks.function.groups, self.objective.springs, strict=True)
            of_f = [group.signed(springs) for group, springs in pairs]
        return (
            [
                signed(cone, hold.springs)
                for cone, hold in zip(region.cones, self.cones, strict=True)
            ],
            of_f,
            [
                hold and signed(rows, hold.springs)
                for rows, hold in zip(region.rows, self.rows, strict=True)
            ],
        )

    def terms(self, region: Region, z: Array) -> Iterator[tuple[slice, Linearisation]]:
        """What they add to the Newton matrix."""
        for cone, hold in zip(region.cones, self.cones, strict=True):
            curvature = _sprung(cone.triangles.unpack, hold.term, z[cone.span], hold.springs)
            yield cone.span, Linearisation(curvature=curvature, patterns=cone.patterns)
        if (kinks := region.kinks) is not None and (own := self.objective) is not None:
            yield from kinks.by_player(lambda span: own.curvature(kinks.function, z, span), z)
        for rows, held in zip(region.rows, self.rows, strict=True):
            if held is not None and isinstance(rows, KinkedRows):
                part = z[rows.span]
                curvature = held.curvature(rows.function, part, slice(0, part.size))
                yield rows.span, Linearisation(curvature=curvature, patterns=rows.patterns)


def on_slopes(rows: KinkedRows, slopes: Arrays) -> KinkedRows:
    """The same rows, with these slopes at their kinks."""
    planes = list(map(Plane, slopes))
    return dataclasses.replace(rows, values=lambda z: rows.function.values(z, planes).output)
