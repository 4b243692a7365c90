"""The point at which the optimality condition is differentiated."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from ..accuracy import accuracy
from ..kkt.condensing import NewtonSystem
from ..model.constraint import ConeConstraint, Keyed
from ..model.domain import Domain
from ..model.problem import Iterate, Problem
from ..numerics import epsilon

Unknowns = tuple[Array, Keyed, Keyed]  # z, the auxiliary variables and the duals


@jax.custom_jvp
def changing(v: Array) -> Array:
    """Zero, with the derivatives of v, even if that is not finite."""
    return jnp.zeros_like(v)


changing.defjvp(lambda primals, tangents: (changing(*primals), tangents[0]))


class Anchor(Protocol):
    """A root of that condition, which also says how each slack is tied to its dual."""

    @property
    def unknowns(self) -> Unknowns: ...

    @property
    def pinned(self) -> Array:
        """The entries of z that follow a bound."""

    @property
    def force(self) -> Array:
        """What holds those: positive at a lower bound, negative at an upper one."""

    def problem(self, problem: Problem) -> Problem:
        """With just the constraints that have duals among the unknowns."""

    def tie(self, c: ConeConstraint, change: Array, dual: Array) -> Array:
        """A residual in the units of the slack, after that has had a `change`."""

    def nearby(self, problem: Problem, transposed: bool) -> tuple[Problem, NewtonSystem]:
        """A Newton system that is close to the condition's Jacobian."""

    def sides(self, ties: Keyed, transposed: bool) -> tuple[Keyed, Keyed]:
        """That system's p and d, for a right-hand side of the ties."""

    def answer(self, problem: Problem, change: Iterate, ties: Keyed, transposed: bool) -> Keyed:
        """The duals' part of the solution, from that system's."""

    def scales(self, of_rows: Keyed) -> tuple[Keyed, Keyed]:
        """For the auxiliary variables and the duals, given those of the system's rows."""


def soft_positive_part(values: Array, product: Array) -> Array:
    """The positive s with s · (s − values) = product."""
    larger = (jnp.sqrt(values**2 + 4 * product) + jnp.abs(values)) / 2
    return jnp.where(values > 0, larger, product / larger)


def exact_system(problem: Problem, at: Iterate, shifts: Keyed, **options: Any) -> NewtonSystem:
    damping = epsilon(at.z) / accuracy(at.z).point  # above rounding, yet quick to refine away
    return NewtonSystem(problem, at, 0.0, shifts, damping=damping, **options)


def pinned_values(domain: Domain, anchor: Anchor) -> Array:
    """Where the sets' parameters put the pinned entries; zero for the others."""
    lower, upper = domain.bounds(z := anchor.unknowns[0])
    values = jnp.where((anchor.force > 0) | jnp.isinf(upper), lower, upper)
    for part in domain.parts:
        if part.fixed is not None:
            corner = part.geometry.support(z[part.span], anchor.force[part.span])[0]
            values = values.at[part.span].set(jnp.where(part.fixed, corner, values[part.span]))
    return jnp.where(anchor.pinned, values, 0)
