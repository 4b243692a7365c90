"""Check what the user passed, and bring it into a form that can cross `jit`."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .atoms.expression import level_count
from .atoms.lowering import lower_saddle_function, trace_atoms
from .atoms.remarks import unlifted
from .model.builder import Builder
from .model.operator import Operator
from .model.problem import Problem
from .model.recover import Recover
from .model.variable import Variable
from .sets.base import fit_sets, lower_sets
from .trace.layout import Layout, PyTree, with_arrays
from .trace.program import Traced, trace


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["function", "sets"],
    meta_fields=["layouts", "lifts", "lowering"],
)
@dataclasses.dataclass(frozen=True)
class Inputs:
    """Everything that determines the solution, and so everything that it is differentiated by."""

    function: Traced
    sets: tuple[PyTree, PyTree]
    layouts: tuple[Layout, Layout]
    lifts: bool = False  # whether the method can work with auxiliary variables in f
    lowering: Callable[[Builder, Traced, Sequence[Variable], bool], Operator] = (
        lower_saddle_function
    )

    @property
    def hidden(self) -> tuple[int, ...]:
        """How many entries the lowering adds to each player's variable."""
        if not self.lifts:
            return 0, 0
        return tuple(
            level_count(self.function, player) + sum(level_count(g, 0) for g in _functions(sets))
            for player, sets in enumerate(self.sets)
        )

    def lower(self) -> tuple[Problem, Recover]:
        builder, readers = Builder(self.layouts, self.hidden), []
        variables = builder.variables
        operator = self.lowering(builder, self.function, variables, self.lifts)
        for name, sets, variable in zip("xy", self.sets, variables, strict=True):
            try:
                readers.append(lower_sets(sets, builder, variable) if variable.size else None)
            except ValueError as error:
                raise ValueError(f"{name}_set does not fit {name}0: {error}") from None
        return builder.finish(operator, readers)

    def flatten(self, pair: tuple[PyTree, PyTree]) -> Array:
        """With zeros for the hidden entries."""
        parts = (layout.flatten(tree) for layout, tree in zip(self.layouts, pair, strict=True))
        return jnp.concatenate(
            [jnp.pad(v, (0, n)) if n else v for v, n in zip(parts, self.hidden, strict=True)]
        )

    def unflatten(self, z: Array) -> tuple[PyTree, PyTree]:
        x, y = Builder(self.layouts, self.hidden).variables
        return x.tree(z), y.tree(z)

    def unlifted(self) -> list[str]:
        """The kinks that are left as they are written."""
        of_sets = (name for g in _functions(self.sets) for name in unlifted(g, True))
        own = (name for f in _functions(self.function) for name in unlifted(f, self.lifts))
        return [*own, *of_sets]


def _functions(tree: PyTree) -> list[Traced]:
    """Those whose kinks are looked for."""
    leaves = jax.tree.leaves(tree, lambda node: isinstance(node, Traced))
    return [leaf for leaf in leaves if isinstance(leaf, Traced) and leaf.program.analyse]


def _working_dtype(*leaves: Any) -> Any:
    """The promoted floating type, and at least float32. Integers do not take part."""
    floats = [leaf for leaf in leaves if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)]
    return np.dtype(jnp.promote_types(jnp.result_type(*floats, 1.0), jnp.float32))


def _check_call(f: Any, name: str, args: Any) -> None:
    if not callable(f):
        raise TypeError(f"{name} must be a function, not {type(f).__name__}")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, not {type(args).__name__}: write args=(data,)")


def _trace_scalar(
    f: Callable[..., Array], name: str, variables: tuple[PyTree, ...], args: Any
) -> Traced:
    traced = trace_atoms(f, variables, args)
    output = traced.program.output
    if not isinstance(output, jax.ShapeDtypeStruct) or output.shape != ():
        shape = jax.tree.map(lambda leaf: leaf.shape, output)
        raise ValueError(
            f"{name} must return a scalar, but it returned shape {shape}; did you mean to sum?"
        )
    if jnp.issubdtype(output.dtype, jnp.complexfloating) or output.dtype == bool:
        raise TypeError(f"{name} must return a real number, but it returned {output.dtype}")
    return traced


def prepare(
    f: Callable[..., Array],
    starts: dict[str, PyTree],
    args: Any,
    sets: tuple[PyTree, PyTree],
    name: str = "f",
    labels: str = "xy",
    tracer: Callable[..., Traced] = _trace_scalar,
) -> tuple[Inputs, tuple[PyTree, PyTree]]:
    """The inputs and the pair of starts. `starts` maps argument names to one or two variables.

    Errors call f by its `name`, and the sets by their `labels`. The `tracer` checks f's result.
    """
    _check_call(f, name, args)
    variables = [with_arrays(start, label) for label, start in starts.items()]
    dtype = _working_dtype(*jax.tree.leaves(variables))
    while True:  # a second time if f's data are more precise than the starts
        layouts = [Layout.of(variable, dtype) for variable in variables]
        traced = tracer(f, name, tuple(layout.abstract() for layout in layouts), tuple(args))
        promoted = _working_dtype(np.zeros((), dtype), *jax.tree.leaves(traced.program.output))
        if promoted == dtype:
            break
        dtype = promoted
    for label, layout in zip(starts, layouts, strict=True):
        if not layout.size:
            raise ValueError(f"{label} must have at least one entry")
    x, y = variables[0], variables[1] if len(variables) > 1 else None
    x_set, x_layout = fit_sets(sets[0], layouts[0], labels[0])
    y_set, y_layout = fit_sets(sets[1], Layout.of(y, dtype), labels[1])
    return Inputs(traced, (x_set, y_set), (x_layout, y_layout)), (x, y)


def check_scalar(value: Any, name: str, *, integer: bool = False, positive: bool = False) -> None:
    """Check a number that may be traced, in which case only its shape and type are known."""
    kinds = (jnp.integer,) if integer else (jnp.integer, jnp.floating)
    numeric = (
        isinstance(value, numbers.Real | Array | np.ndarray) and getattr(value, "shape", ()) == ()
    )
    if not numeric or not any(jnp.issubdtype(jnp.result_type(value), kind) for kind in kinds):
        raise TypeError(
            f"{name} must be {'an integer' if integer else 'a real number'}, not {value!r}"
        )
    if not isinstance(value, jax.core.Tracer):
        number = np.asarray(value)
        if not (number > 0 if positive else number >= 0):
            raise ValueError(
                f"{name} must be {'positive' if positive else 'zero or positive'}, not {value}"
            )


def abstract_output(
    function: Callable[..., Array], name: str, start: PyTree, start_name: str, args: Any
) -> jax.ShapeDtypeStruct:
    """The shape and floating type of the array `function(start, *args)`."""
    _check_call(function, name, args)
    start = with_arrays(start, start_name)
    layout = Layout.of(start, _working_dtype(*jax.tree.leaves(start)))
    output = trace(function, (layout.abstract(),), tuple(args)).program.output
    if not isinstance(output, jax.ShapeDtypeStruct):
        raise TypeError(f"{name} must return one array, not {jax.tree.structure(output)}")
    return jax.ShapeDtypeStruct(output.shape, _working_dtype(np.zeros((), layout.dtype), output))
