"""The geometry of sequence-form strategies, by passes over the tree.

A pass updates all information sets at once, and is repeated for each level.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..matrices import Entries, take
from ..model.geometry import Geometry
from ..numerics import Scalar, loop, tiny, varying
from ..settings import INNER_ITERATIONS

T = TypeVar("T")


@jax.tree_util.register_static
class Tree:
    """A checked table of information sets. Sequence 0 is the empty one."""

    def __init__(self, infosets: Any) -> None:
        self.infosets = table = _checked_table(infosets)
        self.parents, firsts, counts = table.T
        self.size = 1 + int(counts.sum())
        order = np.argsort(firsts, kind="stable")
        _require(counts > 0, "has no action")
        _require(
            (self.parents >= 0) & (self.parents < self.size), "has a parent that is no sequence"
        )
        expected = np.empty_like(firsts)
        expected[order] = 1 + np.cumsum(counts[order]) - counts[order]
        _require(
            firsts == expected,
            "overlaps another or leaves a gap: the actions must cover the sequences from 1 on",
        )
        self.owners = np.repeat(order, counts[order]).astype(np.int32)  # of sequences 1, 2, …
        above = np.r_[-1, self.owners][self.parents]
        _require(above < np.arange(len(table)), "must come after the row that holds its parent")
        levels = [0] * (len(table) + 1)
        for row, parent in enumerate(above.tolist()):
            levels[row] = levels[parent] + 1
        self.depth = max(levels)
        self._hash = hash(table.tobytes())

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tree) and np.array_equal(self.infosets, other.infosets)

    def flows(self, dtype: Any) -> Entries:
        """The rows z[0], and for each information set its actions' sum less their parent."""
        count = len(self.parents)
        rows = np.r_[0, 1 + self.owners, 1 + np.arange(count)]
        columns = np.r_[np.arange(self.size), self.parents]
        values = jnp.asarray(np.r_[np.ones(self.size), -np.ones(count)], dtype)
        indices = jnp.asarray(rows, jnp.int32), jnp.asarray(columns, jnp.int32)
        return Entries(*indices, values, (1 + count, self.size))


def _checked_table(infosets: Any) -> np.ndarray:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(infosets)):
        raise TypeError(
            "Treeplex's infosets must be concrete, not traced: build the Treeplex outside jit or "
            "vmap, or from a NumPy array"
        )
    form = "a row (parent sequence, first sequence, number of actions) for each information set"
    try:
        table = np.asarray(infosets)
    except ValueError:
        raise ValueError(f"Treeplex's infosets must have {form}") from None
    if table.shape != (0,) and table.shape[1:] != (3,):
        raise ValueError(f"Treeplex's infosets must have {form}, not shape {table.shape}")
    if table.size and table.dtype.kind not in "iu":
        raise TypeError(f"Treeplex's infosets must hold integers, not {table.dtype}")
    table = table.reshape(-1, 3).astype(np.int64)
    table.flags.writeable = False
    return table


def _require(holds: np.ndarray, fault: str) -> None:
    if not holds.all():
        raise ValueError(f"Row {np.argmin(holds)} of Treeplex's infosets {fault}")


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["parents", "owners"], meta_fields=["depth"]
)
@dataclasses.dataclass(frozen=True)
class Plans(Geometry):
    """The plans on a tree. Vectors over *actions* leave out the empty sequence."""

    parents: Array  # of each information set
    owners: Array  # the information set of each action
    depth: int

    @classmethod
    def on(cls, tree: Tree) -> "Plans":
        return cls(jnp.asarray(tree.parents, jnp.int32), jnp.asarray(tree.owners), tree.depth)

    def _settled(self, update: Callable[[T], T], start: T) -> T:
        return lax.fori_loop(0, self.depth, lambda _, v: varying(update(v)), varying(start))

    def _sums(self, actions: Array) -> Array:
        zeros = jnp.zeros_like(actions, shape=self.parents.shape)
        return zeros.at[self.owners].add(actions, wrap_negative_indices=False)

    def _least(self, actions: Array) -> Array:
        ceiling = jnp.full_like(actions, jnp.inf, shape=self.parents.shape)
        return ceiling.at[self.owners].min(actions, wrap_negative_indices=False)

    def _with_children(self, sequences: Array, infosets: Array) -> Array:
        return sequences.at[self.parents].add(infosets, wrap_negative_indices=False)

    def _flow(self, shares: Array, offsets: Array | float = 0.0) -> Array:
        """The vector in which each action is its offset plus its share of its parent."""
        above, one = take(self.parents, self.owners), jnp.ones_like(shares, shape=1)
        return self._settled(
            lambda z: jnp.concatenate([one, offsets + shares * take(z, above)]),
            jnp.ones_like(shares, shape=shares.size + 1),
        )

    def _shares(self, weights: Array) -> Array:
        """In proportion to each action's weight, or even if they are all zero."""
        weights = jnp.where(take(self._sums(weights), self.owners) > 0, weights, 1)
        return weights / take(self._sums(weights), self.owners)

    def _costs_to_go(self, g: Array) -> Array:
        """The least cost of each sequence and all that follows it."""
        return self._settled(lambda costs: self._with_children(g, self._least(costs[1:])), g)

    def _regrets(self, costs: Array) -> Array:
        return costs[1:] - take(self._least(costs[1:]), self.owners)

    @jax.jit
    def support(self, z: Array, g: Array) -> tuple[Array, Array]:
        best = self._regrets(self._costs_to_go(g)) == 0
        return self._flow(self._shares(best.astype(g.dtype))), jnp.zeros_like(g)

    @jax.jit
    def rescale(self, z: Array) -> Array:
        return self._flow(self._shares(jnp.maximum(z[1:], 0)))

    def restore(self, z: Array) -> Array:
        return jnp.maximum(self.rescale(z), tiny(z))

    def _centre(self, like: Array) -> Array:
        """The analytic centre, at which each action's share is that of the sequences below it."""
        ones = jnp.ones_like(like)
        return self.rescale(
            self._settled(lambda n: self._with_children(ones, self._sums(n[1:])), ones)
        )

    def inward(self, z: Array, fraction: Scalar, length: Array) -> Array:
        return self.restore((1 - fraction) * z + fraction * self._centre(z))

    def diameter(self) -> Array:
        """A bound: twice the most actions that one pure plan takes, under the root."""
        return jnp.sqrt(2.0 * (-self._costs_to_go(-jnp.ones(self.owners.size + 1))[0] - 1))

    def enclosure(self, infinite: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(infinite), jnp.ones_like(infinite)

    def duals(self, z: Array, g: Array) -> list[Array]:
        """They pass part of an action's regret down, so that all below it stays at zero too."""
        costs = self._costs_to_go(g)
        regrets = jnp.pad(self._regrets(costs), (1, 0))
        sharing = self._with_children(jnp.ones_like(g), jnp.ones_like(g, shape=self.parents.size))

        def passed_down(passed: Array) -> Array:
            return take(
                (regrets + jnp.pad(take(passed, self.owners), (1, 0))) / sharing, self.parents
            )

        passed = self._settled(passed_down, jnp.zeros_like(g, shape=self.parents.size))
        return [jnp.concatenate([-costs[:1], passed - self._least(costs[1:])])]

    @jax.jit
    def project(self, v: Array) -> Array:
        """Newton's method on the marginal cost of each sequence, which is piecewise linear.

        On a face that cost is `base + slope · z`, and an information set's actions share one price.
        """

        def prices(used: Array, base: Array, slope: Array) -> tuple[Array, Array, Array]:
            """Each information set's price, as a line in its parent; and the actions in play."""
            used |= self._regrets(base) == 0
            ease = used / slope[1:]
            steepness = 1 / self._sums(ease)
            return steepness * self._sums(ease * base[1:]), steepness, used

        def on_face(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            count, used, _, _ = carry

            def marginal(line: tuple[Array, Array]) -> tuple[Array, Array]:
                level, steepness, _ = prices(used, *line)
                return self._with_children(-v, level), self._with_children(ones, steepness)

            base, slope = self._settled(marginal, (-v, ones))
            level, steepness, _ = prices(used, base, slope)
            shares = take(steepness, self.owners) / slope[1:]
            offsets = (take(level, self.owners) - base[1:]) / slope[1:]
            above = take(self.parents, self.owners)
            z = self._settled(
                lambda z: z.at[1:].set(jnp.maximum(offsets + shares * take(z, above), 0)), ones
            )
            now = (z[1:] > 0) & (take(z, above) > 0)
            return count + 1, now, z, jnp.any(now != used)

        ones = jnp.ones_like(v)
        start = jnp.int32(0), jnp.ones(self.owners.size, bool), v, jnp.array(True)
        return self.rescale(loop(lambda c: c[3] & (c[0] < INNER_ITERATIONS), on_face, start)[2])
