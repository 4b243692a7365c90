"""The relative accuracies that the solver works to, as powers of the machine epsilon ε."""

from typing import NamedTuple

from jax import Array

from .numerics import epsilon


class Accuracy(NamedTuple):
    rounding: float  # what a few operations lose; a smaller difference means nothing
    target: float  # the default backward error, which Newton steps reach on ill-conditioned data
    acceptable: float  # enough once progress has stopped, and the best width for a difference
    value: float  # for the value, whose terms cancel, so a little looser than `acceptable`
    floor: float  # beside its kind, a smaller entry counts as this large: target · floor = ε
    point: float  # for the point, which near a minimum has half the digits of the value
    far: float  # nothing is sought this many times farther out than the problem's own scale


def accuracy(like: Array) -> Accuracy:
    eps = epsilon(like)
    return Accuracy(8 * eps, eps**0.7, eps**0.5, eps**0.45, eps**0.3, eps**0.25, eps**-0.4)


def sizes(z: Array) -> Array:
    """What a relative change of each entry refers to; an entry at zero has a size too."""
    return abs(z) + accuracy(z).floor
