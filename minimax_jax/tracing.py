"""Turn a user's function into a pytree: a static program and the arrays that it reads.

Closed-over arrays become ordinary inputs, so they can be batched and differentiated like `args`,
and two closures with the same code share one compiled solver.
"""

import dataclasses
import functools
import types
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal

from .closures import Bindings
from .layout import PyTree
from .numerics import varying


class Program:
    """A jaxpr that compares equal to any other with the same equations."""

    def __init__(self, jaxpr: Jaxpr, output: PyTree) -> None:
        self.jaxpr = jaxpr
        self.output = output
        self._key = (jax.tree.structure(output), *_fingerprint(jaxpr))
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)


def _fingerprint(jaxpr: Jaxpr) -> Iterator[Hashable]:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    yield tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    for equation in jaxpr.eqns:
        parameters = tuple((k, v if _is_hashable(v) else id(v)) for k, v in equation.params.items())
        yield equation.primitive, parameters, *map(name, [*equation.invars, *equation.outvars])
    yield tuple(map(name, jaxpr.outvars))


def _is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["closed_over", "data"], meta_fields=["program"]
)
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of the variables alone, with everything else that it reads as leaves."""

    program: Program
    closed_over: list[Any]
    data: list[Any]

    def __call__(self, *variables: PyTree) -> PyTree:
        inputs = [*jax.tree.leaves(variables), *self.data]
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, self.closed_over, *inputs)
        return jax.tree.unflatten(jax.tree.structure(self.program.output), outputs)


def _is_data(leaf: object) -> bool:
    numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OSU"
    return numeric or isinstance(leaf, Array) or type(leaf) in (int, float, complex)


_traces: weakref.WeakKeyDictionary[Any, dict[Hashable, Any]] = weakref.WeakKeyDictionary()


def _remembered(function: Any) -> dict[Hashable, Any]:
    owner = function.__self__ if isinstance(function, types.MethodType) else function
    try:
        return _traces.setdefault(owner, {})
    except TypeError:  # unhashable, or without weak references: traced on every call
        return {}


def trace(function: Callable[..., PyTree], variables: tuple[PyTree, ...], args: PyTree) -> Traced:
    """Trace `function(*variables, *args)` at abstract `variables`.

    A trace is reused until something that the function reads changes; reusing it blindly, as `jit`
    does, would certify the answer to the previous problem.
    """
    leaves, structure = jax.tree.flatten(args)
    data = varying([leaf for leaf in leaves if _is_data(leaf)])
    kinds = tuple(jax.typeof(leaf) if _is_data(leaf) else leaf for leaf in leaves)
    shapes, variable_structure = jax.tree.flatten(variables)
    context = jax.sharding.get_abstract_mesh(), jax.dtypes.canonicalize_dtype(float)
    code = getattr(function, "__func__", None)
    key = (code, structure, kinds, variable_structure, tuple(map(jax.typeof, shapes)), context)
    remembered = _remembered(function) if _is_hashable(key) else None
    static = [leaf for leaf in leaves if not _is_data(leaf)]

    if remembered is not None and key in remembered:
        snapshot, program, closed_over = remembered[key]
        if snapshot.same_as(Bindings(function, *static)):
            return Traced(program, closed_over, data)

    def call(variables: tuple[PyTree, ...], data: list[Any]) -> PyTree:
        supply = iter(data)
        filled = [next(supply) if _is_data(leaf) else leaf for leaf in leaves]
        return function(*variables, *jax.tree.unflatten(structure, filled))

    with jax.default_matmul_precision("highest"):
        closed, output = jax.make_jaxpr(call, return_shape=True)(variables, data)
    program, closed_over = Program(closed.jaxpr, output), list(closed.consts)
    snapshot = Bindings(function, *static)  # after tracing, which may itself advance a counter
    held = [*closed_over, *snapshot.values]
    if remembered is not None and not any(isinstance(value, jax.core.Tracer) for value in held):
        remembered[key] = snapshot, program, closed_over
    return Traced(program, closed_over, data)
