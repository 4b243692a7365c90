"""The status for each combination of findings."""

import jax.numpy as jnp
import numpy as np
import pytest

from minimax_jax import Status
from minimax_jax.control.status import Finding, assess, noted

EVERY = np.arange(2 ** len(Finding))


def with_any(findings):
    return EVERY & int(findings) != 0


@pytest.mark.parametrize(
    ("findings", "status"),
    [
        (Finding.EXHAUSTED, Status.MAX_STEPS),
        (Finding.OPTIMAL | Finding.EXHAUSTED | Finding.STALLED, Status.CONVERGED),
        (Finding.OPTIMAL | Finding.SEPARATED, Status.CONVERGED),
        (Finding.OPTIMAL | Finding.NONCONVEX, Status.NOT_CONVEX_CONCAVE),
        (Finding.OPTIMAL | Finding.UNSOUND, Status.STALLED),
        (Finding.STALLED | Finding.EXHAUSTED, Status.STALLED),
        (Finding.STALLED | Finding.RUNAWAY, Status.UNBOUNDED),
        (Finding.NONFINITE | Finding.RUNAWAY, Status.UNBOUNDED),
        (Finding.NONFINITE | Finding.STALLED, Status.NONFINITE),
        (Finding.SEPARATED | Finding.RUNAWAY, Status.INFEASIBLE),
        (Finding.EMPTY | Finding.NONFINITE, Status.INFEASIBLE),
    ],
)
def test_precedence(findings, status):
    assert assess(noted({found: found in findings for found in Finding})) == status


def test_no_claim_is_made_without_its_certificate():
    statuses, unsound = np.asarray(assess(jnp.asarray(EVERY))), with_any(Finding.UNSOUND)
    void = unsound | with_any(Finding.NONCONVEX | Finding.EMPTY)
    assert np.array_equal(statuses == Status.CONVERGED, with_any(Finding.OPTIMAL) & ~void)
    assert (with_any(Finding.RUNAWAY) & ~void)[statuses == Status.UNBOUNDED].all()
    proved = with_any(Finding.EMPTY) | (with_any(Finding.SEPARATED) & ~unsound)
    assert proved[statuses == Status.INFEASIBLE].all()
