"""Read what a program makes of eigenvalues and singular values as sums of the largest ones.

A function of the whole spectrum, such as its entropy, is smooth and keeps the `eigh` that it has.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..trace.graph import Composite, Graph, Step, Value, between
from ..trace.primitives import Kind
from .facts import LARGEST_EIGENVALUE, LARGEST_EIGENVALUES, POSITIVE_EIGENVALUES, Facts, is_affine
from .pencils import tabulated
from .picks import direction, replayed, trail
from .rules import MOST_ARGUMENTS
from .sorting import by_sorts, run_ends, weights_on
from .switches import Switches

Results = Sequence[Value] | None


def _is_spectrum(value: Value) -> bool:
    step = value.made_by("eigh", "svd")
    if step is None or value is not step.results[step.name == "eigh"]:
        return False
    whole = step.params.get("subset_by_index") is None and math.prod(value.shape) > 0
    return whole and step.params.get("sort_eigenvalues", True)


def _real(matrices: Array) -> Array:
    """A real matrix with each value of a complex one twice."""
    if not jnp.iscomplexobj(matrices):
        return matrices
    return jnp.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])


def _mirrored(lower: bool, matrices: Array) -> Array:
    """As `eigh` reads it."""
    below = np.tri(matrices.shape[-1], dtype=bool)[(None,) * (matrices.ndim - 2)]
    return jnp.where(below if lower else below.mT, matrices, matrices.mT.conj())


def _dilation(matrices: Array) -> Array:
    """Its positive eigenvalues are the singular values."""
    (rows, columns), batch = matrices.shape[-2:], [(0, 0)] * (matrices.ndim - 2)
    corner = jnp.pad(matrices, [*batch, (0, columns), (rows, 0)])
    return corner + corner.mT


def _eigenvalues(matrices: Array) -> Array:
    return jnp.linalg.eigvalsh(matrices, symmetrize_input=False)


def _sum_of_largest(count: int, matrices: Array) -> Array:
    return _eigenvalues(matrices)[..., -count:].sum(-1)


def _sum_of_positive(matrices: Array) -> Array:
    return jnp.maximum(_eigenvalues(matrices), 0).sum(-1)


class _Spectrum(NamedTuple):
    matrix: Value  # real, and symmetric unless the values are `singular`
    singular: bool
    copies: int  # of each value

    @property
    def size(self) -> int:
        return min(self.matrix.shape[-2:]) // self.copies


class _Reader:
    """Gives each reader of a spectrum a copy of its own, in rising order."""

    def __init__(self, graph: Graph, at: Step) -> None:
        self._graph, self._at = graph, at

    def emit(self, function: Callable[..., Any], *operands: Value) -> Value:
        return self._graph.emit(self._at, function, *operands)[0]

    def _spectrum(self, source: Step, singular: bool) -> _Spectrum:
        matrix, given = source.operands[0], source.operands[0]
        half = matrix.made_by("div")
        terms = half and half.operands[1].number and half.operands[0].made_by("add")
        mirror = terms and terms.operands[1].made_by("transpose")
        last = list(range(len(matrix.shape)))
        last[-2:] = last[:-3:-1]
        symmetric = mirror and mirror.operands[0] is terms.operands[0]  # type: ignore[union-attr]
        symmetric = symmetric and given.is_real and list(mirror.params["permutation"]) == last  # type: ignore[union-attr]
        if source.name == "eigh" and not symmetric:
            matrix = self.emit(functools.partial(_mirrored, source.params["lower"]), matrix)
        return _Spectrum(self.emit(_real, matrix), singular, 1 if given.is_real else 2)

    def _copy(self, source: Step, singular: bool) -> Value:
        spectrum = self._spectrum(source, singular)

        def rising(matrices: Array) -> Array:
            values = jnp.linalg.svdvals(matrices)[..., ::-1] if singular else _eigenvalues(matrices)
            return values[..., :: spectrum.copies]

        marked = Composite("spectrum", rising, Kind.NONSMOOTH, spectrum[1:])
        return self._graph.call(source, marked, spectrum.matrix)[0]

    def flipped(self, value: Value, order: int = -1) -> Value:
        return value if order > 0 else self.emit(lambda v: jnp.flip(v, -1), value)

    def rising(self, value: Value) -> tuple[Value, int] | None:
        """Its entries in that order, and 1 or −1 if they stand in that one or the reverse."""
        if (step := value.step) is None or not value.players:
            return None
        if _is_spectrum(value):
            return self._copy(step, step.name == "svd"), -1 if step.name == "svd" else 1
        first = step.moving[0]
        if step.name == "abs" and _is_spectrum(first) and first.step:
            return self._copy(first.step, True), 0
        last = len(value.shape) - 1
        reverses = step.name == "rev" and tuple(step.params["dimensions"]) == (last,)
        casts = step.kind is Kind.CAST and value.is_real
        if not (reverses or casts or direction(step)) or not (inner := self.rising(first)):
            return None
        if reverses:
            return inner[0], -inner[1]
        way, moved = direction(step) or 1, replayed(self._graph, self._at, [step], inner[0])
        return self.flipped(moved, way), way * inner[1]

    def _clipped_sums(self, clip: Step) -> Value | None:
        """Σ max(αλ + β, c) is the sum of the positive eigenvalues of αM + (β − c)I, and n·c."""
        if len(clip.moving) > 1 or any(v.shape for v in clip.operands if not v.players):
            return None
        root, steps = trail(clip.moving[0], _is_shift)
        if not (_is_spectrum(root) and root.step and root.step.name == "eigh"):
            return None
        spectrum, sign = self._spectrum(root.step, False), 1 if clip.name == "max" else -1
        (floor,), (shift, data) = {*clip.operands} - {*clip.moving}, between([root], clip.moving)

        def moved(matrices: Array, floor: Array, *data: Array) -> Array:
            zeros = jnp.zeros(root.shape, root.aval.dtype)
            at_zero, at_one = (shift(zeros + k, *data)[0][..., :1, None] for k in (0, 1))
            unit = jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=zeros.dtype), matrices.shape)
            return sign * ((at_one - at_zero) * matrices + (at_zero - floor) * unit)

        matrix = self.emit(moved, spectrum.matrix, floor, *data)
        (total,) = self._graph.call(root.step, _POSITIVE, matrix)
        return self.emit(lambda v, c: sign * v / spectrum.copies + spectrum.size * c, total, floor)

    def read(self, step: Step, is_switch: bool) -> Value | None:
        first, last = step.moving[0], len(step.moving[0].shape) - 1
        if step.name == "sort" and len(step.operands) == 1 and step.params["dimension"] == last:
            return found[0] if (found := self.rising(first)) else None
        reduces = step.name in ("reduce_max", "reduce_min", "reduce_sum")
        if reduces and last in step.params["axes"]:
            others = tuple(k for k in step.params["axes"] if k != last)
            if step.name == "reduce_sum" and (clip := first.made_by("max", "min")):
                sums = self._clipped_sums(clip)
                return sums and self.emit(lambda v: v.sum(others), sums)
            if step.name == "reduce_sum" and (found := self.rising(first)):
                return replayed(self._graph, self._at, [step], found[0])
            if is_switch and (found := self.rising(first)):
                end, extreme = (-1, jnp.max) if step.name == "reduce_max" else (0, jnp.min)
                ends = self.emit(lambda v: v[..., end], found[0])
                return self.emit(lambda v: extreme(v, others), ends) if others else ends
        return self._part(step)

    def _part(self, step: Step) -> Value | None:
        """Fewer entries than the spectrum has, as picks and sums give."""
        if not _is_linear_in_one(step) or _size(step.result) >= max(_size(step.moving[0]), 2):
            return None
        root, steps = trail(step.moving[0], _keeps_all)
        if not (_is_spectrum(root) and (found := self.rising(root))):
            return None
        return replayed(self._graph, self._at, [*steps, step], self.flipped(*found))

    def bounded(self, output: Value) -> Value | None:
        """The rows of a constraint that bounds all values alike. The largest implies the rest."""
        if not (found := self.rising(output)) or not found[1]:
            return None
        place = np.arange(output.shape[-1]) == output.shape[-1] - 1
        place = place[:: found[1]].reshape(*[1] * (len(output.shape) - 1), -1)
        return self.emit(lambda v: jnp.where(place, v[..., -1:], -1), found[0])


_POSITIVE = Composite(POSITIVE_EIGENVALUES, _sum_of_positive, Kind.NONSMOOTH)


def _size(value: Value) -> int:
    return math.prod(value.shape)


def _is_linear_in_one(step: Step) -> bool:
    return is_affine(step) and len(step.moving) == len(step.results) == 1 and not step.composite


def _keeps_all(step: Step) -> bool:
    return _is_linear_in_one(step) and _size(step.result) == _size(step.moving[0])


def _is_shift(step: Step) -> bool:
    scalars = not any(v.shape for v in step.operands if not v.players)
    return _keeps_all(step) and step.kind in Kind.TERM | Kind.SCALE | Kind.NEGATE and scalars


class _Sums:
    """One atom for each cut through a matrix's spectrum, so that all weights on it meet."""

    def __init__(self) -> None:
        self._atoms: dict[tuple[_Spectrum, int, int], Value] = {}

    def _atom(self, graph: Graph, at: Step, spectrum: _Spectrum, sign: int, count: int) -> Value:
        """The sum of the `count` largest values, or with the sign −1 of the smallest."""
        if (key := (spectrum, sign, count)) not in self._atoms:
            form = _dilation if spectrum.singular else jnp.positive if sign > 0 else jnp.negative
            (matrix,), copies = graph.emit(at, form, spectrum.matrix), spectrum.copies
            matrix = tabulated(graph, at, matrix)
            if count == 1:
                name, copies = LARGEST_EIGENVALUE, 1
            else:
                name = POSITIVE_EIGENVALUES if count == spectrum.size else LARGEST_EIGENVALUES
            function = functools.partial(_sum_of_largest, count * copies)
            atom = Composite(name, function, Kind.NONSMOOTH, (count * copies, spectrum.singular))
            self._atoms[key] = graph.emit(
                at, lambda v: v / (sign * copies), *graph.call(at, atom, matrix)
            )[0]
        return self._atoms[key]

    def entries(self, graph: Graph, step: Step, weights: np.ndarray) -> Results:
        """Within a run of equal weights only the values' sum counts, so each may be the mean."""
        spectrum = _Spectrum(step.operands[0], *step.composite.detail)  # type: ignore[misc, union-attr]
        size, weights = spectrum.size, weights.reshape(-1, spectrum.size).T
        cuts = [0, *run_ends(weights), size]
        each = sum(spectrum.matrix.shape[-2:]) * _size(spectrum.matrix)
        if (len(cuts) - 3) * each > MOST_ARGUMENTS * size:
            return None
        atom = functools.partial(self._atom, graph, step, spectrum)

        def above(cut: int) -> list[tuple[int, Value | None]]:
            """The sum of the values from there on, as signed terms. None stands for the trace."""
            if cut == size:
                return []
            if spectrum.singular or 2 * cut > size:
                return [(1, atom(1, size - cut))]
            return [(1, None), *([(-1, atom(-1, cut))] if cut else [])]

        def run(start: int, stop: int) -> Value:
            used = weights[start].any()
            terms = [*above(start), *((-sign, v) for sign, v in above(stop))] if used else []
            traces = sum(sign for sign, v in terms if v is None)
            atoms = [(sign, v) for sign, v in terms if v is not None]

            def mean(matrices: Array, *sums: Array) -> Array:
                parts = [v if sign > 0 else -v for (sign, _), v in zip(atoms, sums, strict=True)]
                parts += [jnp.trace(matrices, 0, -2, -1) / spectrum.copies] if traces else []
                shape = (*matrices.shape[:-2], stop - start)
                if not parts:
                    return jnp.zeros(shape, matrices.dtype)
                return jnp.broadcast_to(sum(parts[1:], parts[0])[..., None] / (stop - start), shape)

            return graph.emit(step, mean, spectrum.matrix, *(v for _, v in atoms))[0]

        means = itertools.starmap(run, itertools.pairwise(cuts))
        runs = graph.emit(step, lambda *v: jnp.concatenate(v, -1), *means)
        # The runs' lengths come from the constants too, so they must show in the graph's signature.
        shown = tuple(cuts), tuple(bool(weights[cut].any()) for cut in cuts[:-1])
        return graph.call(step, Composite("runs", lambda v: v, Kind.CAST, shown), *runs)


def by_eigenvalues(graph: Graph, facts: Facts) -> Graph:
    if not any(step.name in ("eigh", "svd") for step in Switches(graph, facts)):
        return graph
    graph = by_sorts(graph)
    switches, uses = Switches(graph, facts), graph.uses()

    def separate(new: Graph, step: Step, old: Step) -> Results:
        reader = _Reader(new, step)
        found = reader.read(step, old in switches)
        results = [found] if found else list(step.results)
        for k, (value, was) in enumerate(zip(results, old.results, strict=False)):
            if was.shape and uses[was] == [None]:
                results[k] = reader.bounded(value) or value
        return results

    graph, sums = graph.rewritten(separate), _Sums()
    weights = {step: weights_on(graph, step) for step in graph.steps if step.name == "spectrum"}
    return graph.rewritten(
        lambda new, step, old: sums.entries(new, step, weights[old]) if old in weights else None
    )
