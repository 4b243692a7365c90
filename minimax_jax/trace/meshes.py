"""Accept arrays on a mesh with `Explicit` axes, which is what `jax.make_mesh` builds by default.

A solve does not state the sharding of each intermediate array, so it runs with those axes set to
`Auto`, and its result is replicated over them.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax import Array

P = ParamSpec("P")
T = TypeVar("T")


def _explicit_mesh(values: list[Any]) -> Any:
    """The mesh of the first array among `values` that has `Explicit` axes, or None."""
    arrays = (value for value in values if isinstance(value, Array))
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def on_any_mesh(function: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(function)
    def wrapped(*args: P.args, **options: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten((args, options))
        mesh = _explicit_mesh(leaves)
        if mesh is None:
            return function(*args, **options)

        def of_arrays(arrays: dict[int, Array]) -> T:
            filled = [arrays.get(i, leaf) for i, leaf in enumerate(leaves)]
            args, options = jax.tree.unflatten(structure, filled)
            return function(*args, **options)

        arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, Array)}
        automatic = jax.sharding.auto_axes(of_arrays, axes=mesh.explicit_axes, out_sharding=jax.P())
        with contextlib.suppress(ValueError), jax.sharding.use_abstract_mesh(mesh):
            return automatic(arrays)
        # Arrays that a function closes over cannot be converted, and JAX refuses to mix the two
        # kinds. Any other error is raised again here.
        return function(*args, **options)

    return wrapped
