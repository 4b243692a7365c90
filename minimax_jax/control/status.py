"""The one place that turns what a solve has found into its status."""

import enum

import jax.numpy as jnp
from jax import Array

from ..solution import Status


class Finding(enum.IntFlag):
    """A solve runs until it has one. Its final checks may add more."""

    EMPTY = enum.auto()  # a set is, by its parameters alone
    SEPARATED = enum.auto()  # the duals prove the sets empty
    OPTIMAL = enum.auto()  # the best point meets the tolerance
    RUNAWAY = enum.auto()  # no solution is within reach, and the iterates go outwards
    NONFINITE = enum.auto()
    STALLED = enum.auto()
    EXHAUSTED = enum.auto()  # the steps ran out, or the user interrupted
    NONCONVEX = enum.auto()
    UNMONOTONE = enum.auto()  # without a value; it explains a failure, and voids no success
    UNSOUND = enum.auto()  # the lowering does not hold near the best point


_CLAIMS = Finding.SEPARATED | Finding.OPTIMAL | Finding.RUNAWAY  # these rest on a certificate

# The first row counts that has one of its findings, and none of its exceptions.
_RULES = (
    (Finding.EMPTY, 0, Status.INFEASIBLE),
    (Finding.SEPARATED, Finding.OPTIMAL | Finding.UNSOUND, Status.INFEASIBLE),
    (Finding.NONCONVEX, 0, Status.NOT_CONVEX_CONCAVE),
    (Finding.OPTIMAL, Finding.UNSOUND, Status.CONVERGED),
    (Finding.RUNAWAY, Finding.UNSOUND | Finding.UNMONOTONE, Status.UNBOUNDED),
    (Finding.NONFINITE, 0, Status.NONFINITE),
    (Finding.STALLED | _CLAIMS, 0, Status.STALLED),
)


def noted(conditions: dict[Finding, Array | bool]) -> Array:
    """The findings whose conditions hold, as bits."""
    return sum((jnp.int32(holds) * int(found) for found, holds in conditions.items()), jnp.int32(0))


def assess(findings: Array) -> Array:
    status = jnp.int32(Status.MAX_STEPS)
    for needed, excepted, verdict in reversed(_RULES):
        holds = (findings & int(needed) != 0) & (findings & int(excepted) == 0)
        status = jnp.where(holds, int(verdict), status)
    return status
