"""The relative accuracies that the solver works to, as powers of the machine epsilon ε."""

from typing import NamedTuple

from jax import Array

from .numerics import epsilon
from .settings import FAR_POWER, NOISE, ROUNDING, TARGET_POWER, VALUE_POWER


class Accuracy(NamedTuple):
    rounding: float  # a smaller difference means nothing
    noise: float  # the same after a linear solve
    target: float  # the default backward error
    resolved: float  # what can be told apart beside something that is `far` times as large
    acceptable: float  # enough once progress has stopped, and the best width for a difference
    value: float  # the same for the value
    floor: float  # beside its kind, a smaller entry counts as this large: target · floor = ε
    point: float  # for the point, which near a minimum has half the digits of the value
    far: float  # nothing is sought this many times farther out than the problem's own scale


def accuracy(like: Array) -> Accuracy:
    eps = epsilon(like)
    target, far = eps**TARGET_POWER, eps**-FAR_POWER
    return Accuracy(
        rounding=ROUNDING * eps,
        noise=NOISE * eps,
        target=target,
        resolved=eps * far,
        acceptable=eps**0.5,
        value=eps**VALUE_POWER,
        floor=eps / target,
        point=eps**0.25,
        far=far,
    )


def sizes(z: Array) -> Array:
    """What a relative change of each entry refers to; an entry at zero has a size too."""
    return abs(z) + accuracy(z).floor
