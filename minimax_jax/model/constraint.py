"""The constraints that sets are made of, each with its part of a primal-dual Newton step.

The step solves, for the change dz and the changes dν of the rows' multipliers,

    (J + diagonal + curvature) dz + rowsᵀ dν = −(F + pull)
    rows dz − compliance · dν = defect

where each constraint supplies its own terms, given a target for the products slack · weight.
"""

import abc
import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..accuracy import accuracy
from ..cones import Orthant
from ..matrices import Matrix, magnitudes, row_lengths
from ..numerics import finite_or_zero, probe, tiny, varying
from ..reductions import norm
from ..trace.colouring import Colouring


class Dual(NamedTuple):
    """A constraint's interior variables. `slack` and `weight` are positive and complementary."""

    slack: Array
    weight: Array
    free: Array  # multipliers of equalities


class Patterns(NamedTuple):
    """How to read a constraint's linear maps as sparse matrices."""

    rows: Colouring | None = None
    curvature: Colouring | None = None


@dataclasses.dataclass(frozen=True)
class Formed:
    """A linear map whose matrix has a closed form, which is far cheaper than its columns."""

    product: Callable[[Array], Array]
    matrix: Callable[[], Array]

    def __call__(self, v: Array) -> Array:
        return self.product(v)


class Linearisation(NamedTuple):
    """A constraint's terms in the Newton matrix. `rows` is a matrix or a linear map."""

    diagonal: Array | None = None
    rows: Matrix | Callable[[Array], Array] | None = None
    compliance: Array | None = None
    curvature: Callable[[Array], Array] | None = None
    patterns: Patterns = Patterns()


@dataclasses.dataclass(frozen=True)
class Barrier(abc.ABC):
    """Constraints on the entries `span` of z. Methods take and return those entries only."""

    span: slice

    @property
    def count(self) -> int:
        """The number of rows."""
        return 0

    @property
    def curved_spans(self) -> tuple[slice, ...]:
        """Where its `terms` are neither diagonal nor rows."""
        return ()

    @property
    def is_round(self) -> bool:
        """Whether some of its pairs are in a cone with a curved boundary."""
        return False

    def present(self, dual: Dual) -> Array:
        """The pairs' identity: not placeholders for infinite bounds, nor a cone's other axes."""
        return jnp.ones(dual.slack.shape, bool)

    def scalar(self, dual: Dual) -> Array | bool:
        """Which entries are pairs of single numbers."""
        return True

    def product(self, dual: Dual, change: Dual) -> Array:
        """See `Cone`, also for the next."""
        return Orthant(dual.slack, dual.weight).product(change.slack, change.weight)

    def shrinkage(self, dual: Dual, change: Dual) -> Array:
        return Orthant(dual.slack, dual.weight).shrinkage(change.slack, change.weight)

    @abc.abstractmethod
    def start(self, z: Array, mu: Array, margin: Array) -> Dual:
        """Interior variables with products `mu`, and room for each entry to move by `margin`."""

    @abc.abstractmethod
    def normal(self, z: Array, dual: Dual) -> Array: ...

    def linearise(self, z: Array, dual: Dual) -> Linearisation:
        return Linearisation()

    def terms(self, z: Array, dual: Dual) -> Iterator[tuple[slice, Linearisation]]:
        """Its terms in the Newton matrix, each with the entries of the whole z that it acts on."""
        yield self.span, self.linearise(z, dual)

    @abc.abstractmethod
    def pull_and_defect(self, z: Array, dual: Dual, target: Array) -> tuple[Array, Array]: ...

    @abc.abstractmethod
    def direction(self, z: Array, dual: Dual, target: Array, dz: Array, dnu: Array) -> Dual: ...

    def settle(self, z: Array, dual: Dual) -> Dual:
        """Make the slacks agree with z after a step."""
        return dual


@dataclasses.dataclass(frozen=True)
class Bound(Barrier):
    """side · (z − bound) ≥ 0 wherever `mask` holds."""

    side: float
    bound: Array
    mask: Array

    def _slack(self, z: Array) -> Array:
        return jnp.where(self.mask, jnp.maximum(self.side * (z - self.bound), tiny(z)), 1)

    def present(self, dual: Dual) -> Array:
        return self.mask

    def start(self, z: Array, mu: Array, margin: Array) -> Dual:
        slack = self._slack(z)
        return Dual(slack, jnp.where(self.mask, mu / slack, 0), z[:0])

    def normal(self, z: Array, dual: Dual) -> Array:
        return -self.side * dual.weight

    def linearise(self, z: Array, dual: Dual) -> Linearisation:
        return Linearisation(diagonal=dual.weight / dual.slack)

    def pull_and_defect(self, z: Array, dual: Dual, target: Array) -> tuple[Array, Array]:
        return -self.side * target / dual.slack, z[:0]

    def direction(self, z: Array, dual: Dual, target: Array, dz: Array, dnu: Array) -> Dual:
        slack = jnp.where(self.mask, self.side * dz, 0)
        return Dual(slack, (target - dual.weight * slack) / dual.slack - dual.weight, dnu)

    def settle(self, z: Array, dual: Dual) -> Dual:
        return dual._replace(slack=self._slack(z))


@dataclasses.dataclass(frozen=True)
class Rows(Barrier):
    """`size` constraints with a multiplier each: values(z) ≤ 0, or = 0 for `Equalities`."""

    size: int
    values: Callable[[Array], Array]
    matrix: Matrix | None = None  # the Jacobian, if it is constant and stored
    patterns: Patterns = Patterns()

    @property
    def count(self) -> int:
        return self.size

    def multipliers(self, dual: Dual) -> Array:
        return dual.weight

    def violation(self, z: Array) -> Array:
        return jnp.maximum(self.values(z), 0)

    def slopes(self, z: Array) -> Array:
        """About the length of each row's gradient."""
        if self.matrix is not None:
            return row_lengths(self.matrix)
        samples = jax.vmap(lambda seed: self._jacobian(z)(probe(z, seed)))(jnp.arange(4))
        return jax.vmap(norm)(samples.T) / 2

    def response(self, z: Array, sizes: Array) -> Array:
        """About how much each row changes if the entries of z change by `sizes`."""
        if self.matrix is not None:
            return magnitudes(self.matrix) @ sizes
        width = accuracy(z).acceptable

        # Differences, and the smaller of two sides: a singularity would inflate a derivative.
        def change(seed: Array, side: Array) -> Array:
            return jnp.abs(self.values(z + side * sizes * probe(z, seed)) - self.values(z))

        sides = jnp.array([width, -width], z.dtype)
        changes = jax.vmap(jax.vmap(change, (None, 0)), (0, None))(jnp.arange(2), sides)
        response = finite_or_zero(jnp.fmin(changes[:, 0], changes[:, 1])).max(0) / width
        # A row too steep for Newton's equations makes the point as unusable as a NaN does.
        return jnp.where(jnp.isfinite(self.slopes(z) ** 2), response, jnp.nan)

    def uncancelled(self, z: Array, multipliers: Array) -> Array:
        """About the normal vector's entries, if its terms did not cancel."""
        if self.matrix is not None:
            return jnp.abs(multipliers) @ magnitudes(self.matrix)
        return jnp.abs(jax.vjp(self.values, z)[1](multipliers * probe(multipliers))[0])

    def tangent_values(self, at: Array) -> Callable[[Array], Array]:
        """`values`, made smooth on the face that holds `at`."""
        return self.values

    def _jacobian(self, z: Array) -> Callable[[Array], Array]:
        return jax.linearize(self.values, z)[1]

    def normal(self, z: Array, dual: Dual) -> Array:
        return jax.vjp(self.values, z)[1](varying(self.multipliers(dual)))[0]

    def products(self, z: Array, dual: Dual, normal: Array) -> Array:
        """Terms whose sum is at most ⟨normal, z − z'⟩ for each z' that meets the rows."""
        return self.multipliers(dual) * self.values(z)

    def rows(self, z: Array) -> Matrix | Callable[[Array], Array]:
        return self._jacobian(z) if self.matrix is None else self.matrix


@dataclasses.dataclass(frozen=True)
class Equalities(Rows):
    """Affine equalities."""

    def multipliers(self, dual: Dual) -> Array:
        return dual.free

    def violation(self, z: Array) -> Array:
        return jnp.abs(self.values(z))

    def start(self, z: Array, mu: Array, margin: Array) -> Dual:
        return Dual(z[:0], z[:0], jnp.zeros(self.size, z.dtype))

    def linearise(self, z: Array, dual: Dual) -> Linearisation:
        return Linearisation(None, self.rows(z), jnp.zeros_like(dual.free), None, self.patterns)

    def pull_and_defect(self, z: Array, dual: Dual, target: Array) -> tuple[Array, Array]:
        return self.normal(z, dual), -self.values(z)

    def direction(self, z: Array, dual: Dual, target: Array, dz: Array, dnu: Array) -> Dual:
        return dual._replace(free=dnu)


@dataclasses.dataclass(frozen=True)
class Inequalities(Rows):
    """Smooth convex inequalities, with slacks of their own so that z may start outside."""

    # If the Hessian of ⟨multipliers, values⟩ is diagonal, as for balls, this gives its entries.
    diagonal: Callable[[Array], Array] | None = None

    @property
    def curved(self) -> bool:
        """Whether the rows add a dense term to the Newton matrix."""
        return self.matrix is None and self.diagonal is None

    @property
    def curved_spans(self) -> tuple[slice, ...]:
        return (self.span,) * self.curved

    def start(self, z: Array, mu: Array, margin: Array) -> Dual:
        if self.matrix is None:
            room = self.slopes(z) * jnp.mean(margin)
        else:
            room = row_lengths(self.matrix * margin[None])
        slack = jnp.maximum(jnp.abs(self.values(z)), room)
        slack = jnp.where(slack > 0, slack, 1)
        return Dual(slack, mu / slack, z[:0])

    def curvature(self, z: Array, multipliers: Array) -> Callable[[Array], Array]:
        """The product with the Hessian of ⟨multipliers, values⟩."""
        return jax.linearize(jax.grad(lambda point: multipliers @ self.values(point)), z)[1]

    def second_order(self, z: Array, multipliers: Array) -> Linearisation:
        if self.curved:
            return Linearisation(curvature=self.curvature(z, multipliers))
        return Linearisation(self.diagonal(multipliers) if self.diagonal else None)

    def linearise(self, z: Array, dual: Dual) -> Linearisation:
        terms = self.second_order(z, dual.weight)
        compliance = dual.slack / dual.weight
        return terms._replace(rows=self.rows(z), compliance=compliance, patterns=self.patterns)

    def pull_and_defect(self, z: Array, dual: Dual, target: Array) -> tuple[Array, Array]:
        return self.normal(z, dual), -self.values(z) - target / dual.weight

    def direction(self, z: Array, dual: Dual, target: Array, dz: Array, dnu: Array) -> Dual:
        return Dual((target - dual.slack * dnu) / dual.weight - dual.slack, dnu, dual.free)
