"""What the steps that lead to a value show of it, whatever the data are."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp

from ..trace.constants import scan_counts
from ..trace.graph import Graph, Step, Value, ancestors, exponent
from ..trace.primitives import Kind, is_aligned_broadcast, jax_function
from ..unstable import jaxprs_in_params

PRODUCTS = Kind.SCALE | Kind.CONTRACTS
LINEAR = Kind.COPIES | Kind.TERM | Kind.POOLS | PRODUCTS
POLYHEDRAL = "abs", "max", "min", "reduce_max", "reduce_min", "cummax", "cummin", "largest"
NORMS = "norm", "hypot"
LARGEST_EIGENVALUE, LARGEST_EIGENVALUES = "largest eigenvalue", "largest eigenvalues"
POSITIVE_EIGENVALUES = "positive eigenvalues"
SPECTRAL = LARGEST_EIGENVALUE, LARGEST_EIGENVALUES, POSITIVE_EIGENVALUES
COPIES_ITS_OPERAND = "copy", "name", "pvary"
# JAX's own. Their branches only keep values in range, or say what lies outside the domain.
_SOFT_MAXIMA = "logsumexp", "_logsumexp_impl", "softmax", "log_softmax"
SMOOTH_FUNCTIONS = *_SOFT_MAXIMA, "entr", "rel_entr", "kl_div"

_ENTRYWISE = Kind.ANALYTIC | Kind.COMPARE | Kind.LOGIC | Kind.TERM | Kind.NEGATE | Kind.SCALE
_NAMED = "abs", "max", "min", "sign", "select_n", "stop_gradient", "shielded", "logaddexp"
_KEEPS_SIGN = Kind.REARRANGES | Kind.ADD | Kind.SCALE | Kind.SUM | Kind.MATMUL


class Fact(NamedTuple):
    base: Value  # the earliest value of which it is an entrywise function
    bent: bool = False  # neither piecewise affine nor made of norms, as far as can be seen
    curved: bool = False  # not surely piecewise affine
    direct: bool = False  # each entry is affine in one entry of the variable
    positive: bool = False  # surely not negative


def is_linear(step: Step) -> bool:
    """In each of its moving operands, with the others held."""
    if not all(v.is_of(jnp.inexact) for v in (*step.moving, *step.results)):
        return False
    if step.kind is Kind.LINEAR_MAP:
        return step.moving == [step.operands[-1]]
    return step.kind in LINEAR | Kind.COMPLEX and not (
        step.name == "div" and step.operands[1].players
    )


def is_affine(step: Step) -> bool:
    """In all of its moving operands at once."""
    return is_linear(step) and (step.kind not in PRODUCTS or len(step.moving) == 1)


def is_homogeneous(step: Step) -> bool:
    """Whether it is affine and adds no constant."""
    terms = () if step.kind in PRODUCTS | Kind.LINEAR_MAP else step.operands
    return is_affine(step) and all(
        v.players or v.number == 0 for v in terms if v.is_of(jnp.inexact)
    )


def is_norm(step: Step) -> bool:
    return step.name in NORMS or (step.name == "abs" and not step.operands[0].is_real)


def dependencies_of_a_scan(step: Step) -> list[frozenset[int]]:
    """For each of its carries, the operands on which it ever depends."""
    (fixed, carried), (body,) = scan_counts(step.equation), jaxprs_in_params(step.params)
    reads = [v.players for v in Graph(body, range(len(step.operands))).outputs[:carried]]
    while True:
        more = [
            own.union(*(reads[k - fixed] for k in own if fixed <= k < fixed + carried))
            for own in reads
        ]
        if more == reads:
            return reads
        reads = more


def bodies_of(step: Step) -> Iterator[Graph]:
    """The programs that a step calls, with one player who sets whatever may move."""
    moving = [bool(v.players) for v in step.operands]
    if step.name == "scan":
        for k, reads in enumerate(dependencies_of_a_scan(step), scan_counts(step.equation)[0]):
            moving[k] |= any(step.operands[i].players for i in reads)
    for body in jaxprs_in_params(step.params):
        known = step.name != "while" and len(body.invars) <= len(moving)
        own = moving[len(moving) - len(body.invars) :] if known else [True] * len(body.invars)
        yield Graph(body, [0 if moves else None for moves in own])


class Facts(dict[Value, Fact]):
    """Worked out when they are first asked for."""

    def __missing__(self, value: Value) -> Fact:
        if value.step is None:
            return Fact(value, direct=True, positive=value.number is not None and value.number >= 0)
        for step in ancestors([value], lambda v: v not in self):
            self.update({result: self._of(step, result) for result in step.results})
        return self[value]

    def is_sharp_root(self, step: Step) -> bool:
        """Whether it is the root of something that may touch zero as a square does."""
        power = exponent(step)
        if not (step.name == "cbrt" or 0 < (power or 0) < 1) or not self[step.operands[0]].bent:
            return False
        total = step.operands[0].made_by("add")
        terms = total.operands if total else ()
        return not (any(v.number for v in terms) and all(self[v].positive for v in terms))

    def is_entrywise(self, step: Step) -> bool:
        values = (*step.operands, *step.results)
        if len(step.results) != 1 or any(v.is_of(jnp.complexfloating) for v in values):
            return False
        if step.composite:
            return step.name in _NAMED
        if jax_function(step.site) in SMOOTH_FUNCTIONS or self.is_sharp_root(step):
            return False
        if step.name == "convert_element_type":  # rounding to integers has too many pieces
            return step.result.is_real or not step.operands[0].is_real
        named = step.name in (*_NAMED, *COPIES_ITS_OPERAND)
        return named or step.kind in _ENTRYWISE or is_aligned_broadcast(step.equation)

    def _is_positive(self, step: Step) -> bool:
        signs, power = [self[v].positive for v in step.operands], exponent(step)
        if not step.result.is_real or step.result.number is not None:
            return step.result.is_real and (step.result.number or 0) >= 0
        if (
            step.name in ("abs", "exp", "cosh", "sqrt", "positive curve", *NORMS)
            or (power or 1) % 2 == 0
        ):
            return True
        if step.name in SPECTRAL:  # of a dilation, they are singular values
            return step.name == POSITIVE_EIGENVALUES or step.composite.detail[1]  # type: ignore[index, no-any-return, union-attr]
        if step.name in ("max", "logaddexp"):
            return any(signs)
        if power is not None:
            return signs[0]
        named = step.name in ("min", "reduce_max", "reduce_min", "concatenate", "stack")
        return (named or step.kind in _KEEPS_SIGN) and all(signs)

    def _bends(self, step: Step) -> tuple[bool, bool]:
        """Whether the step itself makes its results bent, and curved."""
        if is_norm(step) or step.name in SPECTRAL:
            return False, True
        if is_affine(step) or step.name in (*POLYHEDRAL, "straight rest"):
            return False, False
        if step.name == "scan":
            inner = [Facts()[v] for body in bodies_of(step) for v in body.outputs]
            return False, any(fact.curved for fact in inner)
        # These are affine more often than not, and a kink of what they return is worth lifting.
        return step.kind not in Kind.LOOP | Kind.LINEAR_MAP, True

    def is_straight(self, step: Step) -> bool:
        """Whether it is piecewise affine in its operands."""
        return not self._bends(step)[1]

    def _of(self, step: Step, result: Value) -> Fact:
        known, positive = [self[v] for v in step.moving], self._is_positive(step)
        if not known:
            return Fact(result, direct=True, positive=positive)
        bases, (bends, curves) = {fact.base for fact in known}, self._bends(step)
        single = step.kind in Kind.COPIES
        single |= len(known) == 1 and step.kind in Kind.TERM | Kind.SCALE
        return Fact(
            bases.pop() if len(bases) == 1 and self.is_entrywise(step) else result,
            bends or any(fact.bent for fact in known),
            curves or any(fact.curved for fact in known),
            single and not bends and all(fact.direct for fact in known),
            positive,
        )
