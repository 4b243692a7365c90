"""The user's f as a function of the flat vector z = (x, y), with its derivatives."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..atoms.lowering import Kinked, Planes
from ..numerics import Scalar, T, join
from ..reductions import one_pass
from ..trace.layout import Layout, PyTree
from ..trace.program import Traced
from ..trace.structure import Structure, analyse
from ..trace.units import at_unit


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["function", "planes", "factor"],
    meta_fields=["layouts", "lifts"],
)
@dataclasses.dataclass(frozen=True)
class Objective:
    """f and its derivatives. Player 0 is x and player 1 is y.

    The jitted methods are traced once, however many loops call them.
    """

    function: Traced
    layouts: tuple[Layout, Layout]
    lifts: bool = False  # whether the method can work with `planes` that stand in for kinks
    planes: Planes = None
    factor: Array | None = None  # a power of two, by which f is amplified

    def amplified(self, tree: T) -> T:
        """From the user's units of f to the solver's."""
        return tree if self.factor is None else jax.tree.map(lambda v: v * self.factor, tree)

    def restored(self, tree: T) -> T:
        return tree if self.factor is None else jax.tree.map(lambda v: v / self.factor, tree)

    @property
    def kinked(self) -> Kinked:
        return Kinked(self.function, self.layouts, self.factor)

    @property
    def lifted(self) -> bool:
        return self.lifts and bool(self.kinked.lifting.kinks)

    def on(self, planes: Planes) -> "Objective":
        return dataclasses.replace(self, planes=planes)

    @property
    def size(self) -> int:
        return self.spans[1].stop

    @property
    def spans(self) -> tuple[slice, slice]:
        x_size, y_size = (layout.size for layout in self.layouts)
        return slice(0, x_size), slice(x_size, x_size + y_size)

    def per_player(self, of_x: Scalar, of_y: Scalar) -> Array:
        """The vector with one value in x's entries and another in y's."""
        dtype, in_x = self.layouts[0].dtype, jnp.arange(self.size) < self.layouts[0].size
        return jnp.where(in_x, jnp.asarray(of_x, dtype), jnp.asarray(of_y, dtype))

    def split(self, v: Array) -> list[Array]:
        """The parts of v, for each player that has entries."""
        return [v[span] for span in self.spans if span.stop > span.start]

    def largest_per_player(self, v: Array) -> Array:
        """The vector with the largest size among each player's entries of v."""
        peaks = one_pass(maxima=self.split(jnp.abs(v)))
        return self.per_player(peaks[0], peaks[-1])

    @property
    def signs(self) -> Array:
        """The factors that turn the gradient into the monotone field F = (∇ₓf, −∇ᵧf)."""
        return self.per_player(1.0, -1.0)

    def flatten(self, x: PyTree, y: PyTree) -> Array:
        return jnp.concatenate([self.layouts[0].flatten(x), self.layouts[1].flatten(y)])

    def unflatten(self, z: Array) -> tuple[PyTree, PyTree]:
        x, y = (layout.unflatten(z[s]) for layout, s in zip(self.layouts, self.spans, strict=True))
        return x, y

    def _scalar(self, x: PyTree, y: PyTree) -> Array:
        """In the user's units. The factor comes last, so that a batch can share the rest."""
        dtype = self.layouts[0].dtype
        if not self.lifted:
            return jnp.asarray(self.function(x, y), dtype)
        kinked = Kinked(self.function, self.layouts)
        planes = self.planes and [p._replace(weight=self.restored(p.weight)) for p in self.planes]
        return kinked.lagrangian(kinked.on_planes([x, y], planes), jnp.ones(1, dtype), planes)

    def value(self, z: Array) -> Array:
        return self.amplified(self._scalar(*self.unflatten(z)))

    @jax.jit
    def _value_and_gradient(self, x: PyTree, y: PyTree) -> tuple[Array, tuple[PyTree, PyTree]]:
        return self.amplified(jax.value_and_grad(self._scalar, (0, 1))(x, y))

    def _gradient(self, x: PyTree, y: PyTree) -> tuple[PyTree, PyTree]:
        return self._value_and_gradient(x, y)[1]

    def _flat_parts(self, pair: tuple[PyTree, PyTree]) -> tuple[Array, Array]:
        return self.layouts[0].flatten(pair[0]), self.layouts[1].flatten(pair[1])

    @jax.jit
    def value_and_field(self, z: Array) -> tuple[Array, Array]:
        value, gradient = self._value_and_gradient(*self.unflatten(z))
        x_part, y_part = self._flat_parts(gradient)
        return value, join([x_part, -y_part], z)

    @jax.jit
    def hessian_product(self, z: Array, direction: Array) -> Array:
        result = jax.jvp(self._gradient, self.unflatten(z), self.unflatten(direction))[1]
        return self.flatten(*result)

    @functools.partial(jax.jit, static_argnums=1)
    def block_product(
        self, player: int, z: Array, direction: Array, response: Array | None = None
    ) -> tuple[Array, Array]:
        """The x and y parts of the Hessian's product with a direction of one player.

        The other one stays put, or moves along `response`.
        """
        pair, moves = self.unflatten(z), {player: direction, 1 - player: response}
        tangents = {k: self.layouts[k].unflatten(v) for k, v in moves.items() if v is not None}

        def gradient(moving: dict[int, PyTree]) -> tuple[PyTree, PyTree]:
            return self._gradient(moving.get(0, pair[0]), moving.get(1, pair[1]))

        return self._flat_parts(
            jax.jvp(gradient, ({k: pair[k] for k in tangents},), (tangents,))[1]
        )

    @functools.partial(jax.jit, static_argnums=1)
    def column(self, player: int | None, z: Array, unit: Array, response: Array | None) -> Any:
        """`block_product`, or for no player `hessian_product`, with a unit vector."""
        if player is None:
            return at_unit(lambda v: self.hessian_product(z, v), unit)
        return at_unit(lambda v: self.block_product(player, z, v, response), unit)

    def structure(self) -> Structure:
        point = [layout.abstract() for layout in self.layouts]
        structure = analyse(self._gradient, *point)
        if not self.lifted:
            return structure

        def with_stiff_kinks(x: PyTree, y: PyTree) -> Array:
            output, pieces, _ = self.kinked.on_planes([x, y], None)
            return output[0] + sum(jnp.sum(t**2) for t in pieces)

        costs = analyse(jax.grad(with_stiff_kinks, (0, 1)), *point)
        return structure._replace(widest=costs.widest, work=costs.work, heaviest=costs.heaviest)
